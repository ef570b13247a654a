//! The first phase: a request's rule, whether the request bypasses the cache, what the rule ignores of it, and its key.
//!
//! Every request comes in through [`admit`], be it from the fast path, from hyper, from a peer or from the scheduler.
//! So no two of them can disagree about a key. Nothing here does I/O.

use std::sync::Arc;

use http::header::HOST;
use http::request;
use pannier_crds::route::Esi;
use pannier_crds::url::{Upstream, Url};

use super::request::{CacheRequest, Carries, Role};
use crate::config::{Routes, Rule};
use crate::policy::clean::Cleaned;
use crate::policy::esi;
use crate::policy::request::{Bypass, RequestFacts};
use crate::policy::target::Verbatim;

/// The requests are on the heap, since every future that takes one on would otherwise copy it. A cacheable request is
/// shared with its fetch, which may outlive it.
#[derive(Clone)]
pub enum Admission {
    Cacheable(Arc<CacheRequest>),
    Bypassed(Box<Bypassed>),
}

/// A request that goes to the application without a look at the cache.
#[derive(Clone)]
pub struct Bypassed {
    pub why: Bypass,
    /// The request's rule, unless no route covers its host.
    pub rule: Option<Arc<Rule>>,
    pub upstream: Upstream,
    pub message: request::Parts,
}

impl Admission {
    /// The request's rule, if that has pages assembled from fragments.
    pub fn esi_rule(&self) -> Option<&Arc<Rule>> {
        let rule = match self {
            Self::Cacheable(request) => Some(&request.rule),
            Self::Bypassed(bypassed) => bypassed.rule.as_ref(),
        };
        rule.filter(|rule| rule.spec.esi != Esi::Off)
    }
}

/// Decides how the cache treats `message`, whose normal form is `url`.
pub fn admit(routes: &Routes, url: &Url, mut message: request::Parts, has_body: bool, role: Role) -> Admission {
    let Some(rule) = routes.rule(url).cloned() else {
        let upstream = routes.defaults.upstream.clone();
        return Admission::Bypassed(Box::new(Bypassed { why: Bypass::NoRoute, rule: None, upstream, message }));
    };
    let is_from_peer = matches!(role, Role::Peer { .. });
    let host = message.headers.contains_key(HOST).then_some(url.host.as_str());
    let is_for_pod = matches!(role, Role::Visitor(_)) && routes.defaults.pod_names.include(host);
    // A peer has set the host already, and its copy must be made for that host.
    if !is_from_peer {
        rule.site.set_host(&mut message.headers);
    }
    // The announcement selects a variant, so a page that was stored with ESI tags is not found once ESI is turned off.
    if rule.spec.esi != Esi::Off {
        esi::announce(&mut message.headers);
    }
    if let Some(why) = rule.bypass.check(&message, url, has_body, &rule.cleaner.cookies) {
        return bypassed(why, rule, message);
    }
    if matches!(&role, Role::Visitor(caller) if caller.is_signed_in()) {
        return bypassed(Bypass::Connection, rule, message);
    }
    // The key would be the one that visitors use, under which a peer's copy may be stored.
    if is_for_pod && rule.site.ignore_host {
        return bypassed(Bypass::Pod, rule, message);
    }

    drop_bare_question_mark(&mut message);
    let page = rule.keying.key(url);
    let keyed_query = if url.query.is_empty() { "" } else { page.query() };
    let clean_target = clean_target(&message, url, keyed_query);
    let Some(Cleaned { withheld, has_unknown_cookies, copy }) =
        rule.cleaner.clean(&mut message, clean_target.as_deref())
    else {
        return bypassed(Bypass::Url, rule, message);
    };
    let spelling = spelling(&message, &url.path, keyed_query);
    let dimension = match &role {
        Role::Refresh(refreshing) => refreshing.dimension,
        _ => rule.site.classify(&message.headers),
    };
    let key = page.in_dimension(dimension).of_copy(copy);

    let mut facts = RequestFacts::new(&message.headers, &rule.spec, &rule.cleaner, has_unknown_cookies);
    if is_for_pod {
        facts = facts.for_pod();
    }
    // A peer stores what it gets, so it must get the body in the application's own coding.
    facts.directives.no_transform |= is_from_peer;
    // Under any other rule, unknown cookies make the request personal, and only the application's word shares its page.
    let has_tolerated_cookies = has_unknown_cookies && rule.cleaner.cookies.tolerates_unknown();
    let carries = if has_tolerated_cookies { Carries::UnknownCookies } else { Carries::Nothing };
    let request = CacheRequest { role, rule, message, withheld, carries, key, facts, spelling, slice: None };
    Admission::Cacheable(Arc::new(request))
}

fn bypassed(why: Bypass, rule: Arc<Rule>, message: request::Parts) -> Admission {
    Admission::Bypassed(Box::new(Bypassed { why, upstream: rule.site.upstream.clone(), rule: Some(rule), message }))
}

/// `/a?` is stored as `/a`, so the application is asked for `/a`. Its redirect from one to the other would be a loop.
fn drop_bare_question_mark(message: &mut request::Parts) {
    if message.uri.query() == Some("")
        && let Ok(path) = message.uri.path().parse()
    {
        message.uri = path;
    }
}

/// The target with which the page is fetched for the store, if that is not the request's own.
///
/// Every difference that the key leaves out either selects a variant, or is kept from the fetch that is stored. Otherwise
/// an application that redirects `/%61` to `/a` would have that redirect stored as `/a`. The differences that are kept from
/// the fetch are parameters outside the key, their order, and the case of escapes.
fn clean_target(message: &request::Parts, url: &Url, keyed_query: &str) -> Option<String> {
    if is_spelled_as(message, &url.path, keyed_query) {
        return None;
    }
    let path = message.uri.path();
    let query = message.uri.query();
    let is_normal_path = path.eq_ignore_ascii_case(&url.path);
    let is_normal_query = query.unwrap_or_default().eq_ignore_ascii_case(&url.query);
    let is_variant = !(is_normal_path && is_normal_query) && keyed_query == url.query;
    let path = if is_normal_path { &url.path } else { path };
    (!is_variant).then(|| if keyed_query.is_empty() { path.to_owned() } else { format!("{path}?{keyed_query}") })
}

/// The cleaned request's target as the client spelled it. It is empty if that is the normal `path` and `query`.
fn spelling(message: &request::Parts, path: &str, query: &str) -> String {
    if let Some(verbatim) = Verbatim::of(message) {
        return format!("verbatim {}", verbatim.sent.escape_ascii());
    }
    if is_spelled_as(message, path, query) {
        return String::new();
    }
    format!("{}?{}", message.uri.path(), message.uri.query().unwrap_or_default())
}

fn is_spelled_as(message: &request::Parts, path: &str, query: &str) -> bool {
    // Two empty strings are not compared, because glibc's `memcmp` is slow with their dangling pointers.
    message.uri.path() == path && message.uri.query().map_or(query.is_empty(), |spelled| spelled == query)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixtures::{admission, cacheable, routes, visitor};
    use crate::engine::request::Refreshing;
    use crate::policy::head::Cause;
    use crate::policy::recipe::Recipe;

    const MOBILE: &str = "{dimensions: [{id: 2, name: mobile, userAgents: ['*Mobile*']}]}";

    fn refresh_in(dimension: u32) -> Role {
        Role::Refresh(Arc::new(Refreshing { cause: Cause::Warmup, recipe: Recipe::Unrepeatable, dimension }))
    }

    #[test]
    fn a_visitor_a_peer_and_a_refresh_get_the_same_key_and_the_same_bypass() {
        let routes = routes("{hosts: [shop.test], rules: [{bypassCookies: [session], query: {ignore: [utm]}}]}");
        let expected = routes.key(&Url::parse("http://shop.test/a?id=1").unwrap());
        for role in [visitor(), Role::Peer { asked_at: 0 }, refresh_in(0)] {
            assert_eq!(cacheable(&routes, "/a?utm=x&id=1", "", role.clone()).key, expected);
            for (headers, expected) in [("cookie: session=1", Bypass::Cookie), ("host: other.test", Bypass::NoRoute)] {
                let admission = admission(&routes, "/a", headers, role.clone());
                assert!(matches!(admission, Admission::Bypassed(bypassed) if bypassed.why == expected), "{headers}");
            }
        }
    }

    #[test]
    fn a_visitor_is_classified_by_its_user_agent_and_a_refresh_by_its_job() {
        let routes = routes(MOBILE);
        assert_eq!(cacheable(&routes, "/", "user-agent: Mobile", visitor()).key.dimension(), 2);
        assert_eq!(cacheable(&routes, "/", "user-agent: Mobile", refresh_in(0)).key.dimension(), 0);
        assert_eq!(cacheable(&routes, "/", "", refresh_in(2)).key.dimension(), 2);
    }

    #[test]
    fn a_route_that_ignores_the_host_replaces_it_except_for_a_peer() {
        let routes = routes("{ignoreHost: true}");
        assert_eq!(cacheable(&routes, "/", "", visitor()).message.headers[HOST], "app");
        assert_eq!(cacheable(&routes, "/", "", Role::Peer { asked_at: 0 }).message.headers[HOST], "shop.test");
    }

    #[test]
    fn a_difference_that_selects_no_variant_is_kept_from_the_stored_fetch() {
        let request = cacheable(&routes("{}"), "/a%2f?b=%2f", "", visitor());
        assert_eq!(request.message.uri, "/a%2F?b=%2F");
        assert!(!request.is_clean() && request.as_sent().message.uri == "/a%2f?b=%2f");
        assert_eq!(cacheable(&routes("{}"), "/a?", "", visitor()).message.uri, "/a");
        assert!(cacheable(&routes("{}"), "/%61%2f?b=%2f", "", visitor()).is_clean());
    }

    #[test]
    fn only_the_keyed_part_of_an_unusual_spelling_selects_a_variant() {
        let routes = routes("{rules: [{query: {ignore: [utm]}}]}");
        for (target, expected) in
            [("/a%2f?b=%2f", ""), ("/%61?b=1", "/%61?b=1"), ("/a?utm=%61", ""), ("/%61?utm=1&b=1", "/%61?b=1")]
        {
            assert_eq!(cacheable(&routes, target, "", visitor()).spelling, expected, "{target}");
        }
    }
}
