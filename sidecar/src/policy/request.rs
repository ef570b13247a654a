//! What a request asks of the cache, and whether it may use the cache at all.

use std::borrow::Cow;

use http::header::{ACCEPT, AUTHORIZATION, COOKIE, IF_MATCH, IF_UNMODIFIED_SINCE, UPGRADE};
use http::{HeaderMap, Method};
use pannier_crds::route::Rule;
use pannier_crds::url::Url;

use super::cache_control::Directives;
use super::fields::{is_event_stream, members, split_once, wildcard_matches};
use super::key::MAX_TARGET;

/// Headers that say who is asking, from API clients and from authenticating proxies. One that ends in `-` is a prefix.
const CREDENTIALS: [&str; 32] = [
    "api-key",
    "apikey",
    "cf-access-",
    "ocp-apim-subscription-key",
    "private-token",
    "remote-email",
    "remote-user",
    "ssl-client-",
    "tailscale-user-",
    "x-access-token",
    "x-amzn-oidc-",
    "x-api-key",
    "x-api-token",
    "x-apikey",
    "x-auth-",
    "x-authentik-",
    "x-authenticated-",
    "x-authorization",
    "x-consumer-",
    "x-forwarded-access-token",
    "x-forwarded-client-cert",
    "x-forwarded-email",
    "x-forwarded-preferred-username",
    "x-forwarded-user",
    "x-goog-",
    "x-ms-client-principal",
    "x-pomerium-",
    "x-remote-user",
    "x-session-",
    "x-user",
    "x-user-",
    "x-webauth-",
];

/// A bit for each first letter among those.
const INITIALS: u128 = {
    let (mut bits, mut index) = (0, 0);
    while index < CREDENTIALS.len() {
        (bits, index) = (bits | 1 << CREDENTIALS[index].as_bytes()[0], index + 1);
    }
    bits
};

/// Why a request goes to the application without a look at the cache.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bypass {
    NoRoute,
    Rule,
    Cookie,
    Header,
    Method,
    /// An upgrade or an event stream.
    Stream,
    /// A GET with a body, or with a precondition that only the origin can judge.
    Request,
    /// Too long, or with dot segments, which rules and the application could read differently.
    Url,
}

impl Bypass {
    /// The reason as `Cache-Status`, spans and `explain` give it.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoRoute => "no-route",
            Self::Rule => "rule",
            Self::Cookie => "cookie",
            Self::Header => "header",
            Self::Method => "method",
            Self::Stream => "stream",
            Self::Request => "request",
            Self::Url => "url",
        }
    }
}

pub fn bypass(method: &Method, url: &Url, headers: &HeaderMap, has_body: bool, rule: &Rule) -> Option<Bypass> {
    let is_listed = |name: &str| rule.bypass_cookies.iter().any(|pattern| wildcard_matches(pattern, name));
    if rule.bypass {
        Some(Bypass::Rule)
    } else if method != Method::GET && method != Method::HEAD {
        Some(Bypass::Method)
    } else if !rule.bypass_cookies.is_empty() && has_cookie(headers, is_listed) {
        Some(Bypass::Cookie)
    } else if rule.bypass_headers.iter().any(|name| headers.contains_key(name)) {
        Some(Bypass::Header)
    } else if headers.contains_key(UPGRADE) || members(headers, ACCEPT).any(is_event_stream) {
        Some(Bypass::Stream)
    } else if has_body || [IF_MATCH, IF_UNMODIFIED_SINCE].iter().any(|name| headers.contains_key(name)) {
        Some(Bypass::Request)
    } else if url.path.len() + url.query.len() > MAX_TARGET || url.path.split('/').any(|s| s == "." || s == "..") {
        Some(Bypass::Url)
    } else {
        None
    }
}

/// Splits as leniently as any application might, so that no spelling of a session cookie gets past.
fn has_cookie(headers: &HeaderMap, is_listed: impl Fn(&str) -> bool) -> bool {
    let pairs = headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|byte| b";, \t".contains(byte)));
    let mut names = pairs.map(|pair| String::from_utf8_lossy(split_once(pair, b'=').0));
    names.any(|name| !name.is_empty() && is_listed(&pannier_crds::url::normalize(&name)))
}

/// The facts about a request that decide what it may be served and what of its response may be stored.
#[derive(Clone, Debug)]
pub struct RequestFacts {
    pub directives: Directives,
    /// Whether the request has `Authorization`.
    pub is_authorized: bool,
    /// Whether the request may identify a person. Only the application's own word then lets it share a response
    /// (promise 3).
    pub is_personal: bool,
}

impl RequestFacts {
    pub fn new(headers: &HeaderMap, rule: &Rule) -> Self {
        let mut directives = Directives::of_request(headers);
        if rule.ignore_client_no_cache {
            directives = Directives { no_cache: false, max_age: None, min_fresh: None, ..directives };
        }
        let is_authorized = headers.contains_key(AUTHORIZATION);
        let cookies_matter = rule.bypass_cookies.is_empty() && headers.contains_key(COOKIE);
        let is_personal = is_authorized || cookies_matter || headers.keys().any(|name| is_credential(name.as_str()));
        Self { directives, is_authorized, is_personal }
    }

    /// The same client, had it asked for nothing in particular.
    pub fn without_directives(&self) -> Self {
        Self { directives: Directives::default(), ..*self }
    }

    /// Whether the client accepts no response but one to its own request.
    pub fn wants_origin(&self) -> bool {
        self.directives.no_cache || self.directives.max_age == Some(0)
    }
}

fn is_credential(name: &str) -> bool {
    // Every request has this one.
    if name == "x-forwarded-for" || name.bytes().next().is_none_or(|first| INITIALS >> (first % 128) & 1 == 0) {
        return false;
    }
    // CGI-style servers read `_` as `-`.
    let name = if name.contains('_') { name.replace('_', "-").into() } else { Cow::Borrowed(name) };
    let matches = |known: &&str| if known.ends_with('-') { name.starts_with(known) } else { name == *known };
    CREDENTIALS.iter().any(matches)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{facts, headers};

    #[test]
    fn a_listed_cookie_bypasses_however_it_is_sent() {
        let rule = Rule { bypass_cookies: vec!["session".into(), "wp_*".into()], ..Rule::default() };
        let url = Url::parse("http://a/").unwrap();
        let bypassed = |lines| bypass(&Method::GET, &url, &headers(lines), false, &rule) == Some(Bypass::Cookie);
        for lines in ["cookie: a=é;session=1", "cookie: a=1\ncookie: wp_x=", "cookie: a=1, %73ession =1"] {
            assert!(bypassed(lines), "{lines}");
        }
        assert!(!bypassed("cookie: a=session; sessions=1"));
    }

    #[test]
    fn credentials_are_personal_and_cookies_unless_the_rule_names_those_that_matter() {
        let naming = Rule { bypass_cookies: vec!["session".into()], ..Rule::default() };
        for lines in ["X-API-Key: 1", "x_auth_token: 1", "X-Auth-Request-User: ann", "Authorization: x"] {
            assert!(facts(lines, &naming).is_personal, "{lines}");
        }
        assert!(CREDENTIALS.into_iter().all(is_credential));
        assert!(facts("cookie: theme=dark", &Rule::default()).is_personal);
        assert!(!facts("cookie: theme=dark\nuser-agent: x", &naming).is_personal);
    }
}
