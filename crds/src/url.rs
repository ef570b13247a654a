//! The one normal form of a URL, shared by lookups, rules and purges so that they cannot disagree.

use std::borrow::Cow;
use std::fmt::Write;

use http::uri::{Authority, Scheme};

/// A URL without its scheme, port and fragment. No part holds a space.
#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    pub host: String,
    pub path: String,
    /// Without the `?`.
    pub query: String,
}

impl Url {
    /// From a request's `Host` and target.
    pub fn new(authority: &str, path: &str, query: &str) -> Result<Self, String> {
        let parsed = authority.parse::<Authority>().ok().filter(|a| !a.host().is_empty() && !authority.contains('@'));
        let parsed = parsed.ok_or_else(|| format!("{authority:?} is not a host"))?;
        Ok(Self {
            host: parsed.host().trim_end_matches('.').to_ascii_lowercase(),
            path: if path.is_empty() { "/".into() } else { normalize(path).into_owned() },
            query: normalize(query).into_owned(),
        })
    }

    /// From an absolute URL as a person would type it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (_, rest) = text
            .trim()
            .split_once("://")
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https"))
            .ok_or_else(|| format!("{text:?} is not a full URL; write it like https://shop.example.com/page"))?;
        let rest = rest.split_once('#').map_or(rest, |(before, _)| before);
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        Self::new(authority, path, query)
    }
}

/// Parses a path given alone.
pub fn path(text: &str) -> Result<String, String> {
    if !text.starts_with('/') {
        return Err(format!("{text:?} is not a path; start it with /"));
    }
    if text.contains(['?', '#']) {
        return Err(format!("{text:?} is more than a path; leave out the query and the fragment"));
    }
    Ok(normalize(text).into_owned())
}

/// Gives equivalent spellings one form (RFC 3986 6.2.2): unreserved characters plain, the other escapes in upper
/// case, and whatever a browser would escape escaped. Reserved characters keep their spelling, which has meaning.
pub fn normalize(text: &str) -> Cow<'_, str> {
    let needs_escape = |byte: u8| !byte.is_ascii_graphic() || b"%\"<>`".contains(&byte);
    if !text.bytes().any(needs_escape) {
        return Cow::Borrowed(text);
    }
    let mut normal = String::with_capacity(text.len());
    let mut rest = text.as_bytes();
    while let [first, tail @ ..] = rest {
        let (byte, escape) = match escaped_byte(rest) {
            Some(byte) => {
                rest = &rest[3..];
                (byte, !(byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)))
            }
            None => {
                rest = tail;
                (*first, needs_escape(*first))
            }
        };
        if escape {
            let _ = write!(normal, "%{byte:02X}");
        } else {
            normal.push(char::from(byte));
        }
    }
    Cow::Owned(normal)
}

fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    u8::try_from(char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?).ok()
}

/// Where an application listens: `http://host[:port]`.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub scheme: Scheme,
    pub authority: Authority,
}

impl Upstream {
    pub fn parse(text: &str) -> Result<Self, String> {
        let fault = || format!("{text:?} is not an upstream; write it like http://127.0.0.1:3000, with no path");
        let (scheme, rest) = match text.trim().split_once("://") {
            Some(("http", rest)) => (Scheme::HTTP, rest),
            Some(("https", rest)) => (Scheme::HTTPS, rest),
            _ => return Err(fault()),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        // Kubernetes substitutes a pod's IPv6 address without brackets.
        let rest = match rest.rsplit_once(':') {
            Some((ip, port)) if ip.parse::<std::net::Ipv6Addr>().is_ok() => format!("[{ip}]:{port}"),
            _ => rest.to_owned(),
        };
        let authority: Authority = rest.parse().map_err(|_| fault())?;
        let port_is_valid = authority.port_u16().is_some() || authority.host() == rest;
        if authority.host().is_empty() || rest.contains('@') || !port_is_valid {
            return Err(fault());
        }
        Ok(Self { scheme, authority })
    }
}

impl std::fmt::Display for Upstream {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}://{}", self.scheme, self.authority)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_typed_url_equals_the_request_for_it() {
        let requested = Url::new("shop.example.com:8080", "/caf%c3%a9/%7Ea%20b", "q=%2f").unwrap();
        assert_eq!(Url::parse(" HTTPS://Shop.Example.com.:443/café/~a b?q=%2F#top").unwrap(), requested);
        assert_eq!(Url::parse("http://a.com?x").unwrap(), Url::new("a.com", "/", "x").unwrap());
    }

    #[test]
    fn an_escaped_delimiter_stays_distinct() {
        assert_ne!(normalize("/a%2Fb"), normalize("/a/b"));
        assert_ne!(normalize("a=1%26b=2"), normalize("a=1&b=2"));
    }

    #[test]
    fn upstreams() {
        assert_eq!(Upstream::parse("http://fd00::5:3000").unwrap().to_string(), "http://[fd00::5]:3000");
        assert_eq!(Upstream::parse("http://app/").unwrap().to_string(), "http://app");
        for text in ["localhost:3000", "http://a/b", "http://", "http://u@a", "http://a:99999", "ftp://a"] {
            assert!(Upstream::parse(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn normalizing_is_idempotent_and_leaves_no_space(text in "[%0-9a-fA-F /é~]{0,24}") {
            let once = normalize(&text);
            prop_assert_eq!(&normalize(&once), &once);
            prop_assert!(once.bytes().all(|byte| byte.is_ascii_graphic()));
        }
    }
}
