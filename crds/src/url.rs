//! The one normal form of a URL, shared by lookups, rules and purges so that they cannot disagree.

use std::borrow::Cow;
use std::fmt::{self, Write};

use http::uri::{Authority, Scheme};

/// The longest name that DNS allows.
const MAX_PLAIN_HOST: usize = 253;

/// A URL without its scheme, port and fragment. No part holds a space.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Url {
    pub host: String,
    pub path: String,
    /// Without the `?`.
    pub query: String,
}

impl Url {
    /// From a request's `Host` and target.
    pub fn new(authority: &str, path: &str, query: &str) -> Result<Self, String> {
        let host = plain_host(authority).map(normal_host).or_else(|| parsed_host(authority));
        Ok(Self {
            host: host.ok_or_else(|| format!("{authority:?} is not a host"))?,
            path: if path.is_empty() { "/".into() } else { normalize_path(path).into_owned() },
            query: normalize_query(query).into_owned(),
        })
    }

    /// From an absolute URL as a person would type it.
    pub fn parse(text: &str) -> Result<Self, String> {
        Location::parse(text).map(|location| location.url)
    }

    /// The path and the query.
    pub fn target(&self) -> String {
        if self.query.is_empty() { self.path.clone() } else { format!("{}?{}", self.path, self.query) }
    }
}

/// The host of an authority that is only a name or an IPv4 address, and perhaps a port. Nearly every request has such an
/// authority, and this is several times quicker than [`parsed_host`].
fn plain_host(authority: &str) -> Option<&str> {
    let is_in_host = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-');
    let (host, port) = authority.split_at(authority.bytes().take_while(is_in_host).count());
    let is_port = |digits: &str| digits.parse::<u16>().is_ok();
    let has_plain_end = port.is_empty() || port.strip_prefix(':').is_some_and(is_port);
    (has_plain_end && (1..=MAX_PLAIN_HOST).contains(&host.len())).then_some(host)
}

/// The host of any authority, in its normal form.
fn parsed_host(authority: &str) -> Option<String> {
    let parsed = ascii_host(authority).parse::<Authority>().ok()?;
    Some(parsed.host()).filter(|host| !host.is_empty() && !authority.contains('@')).map(normal_host)
}

fn normal_host(host: &str) -> String {
    host.trim_end_matches('.').to_ascii_lowercase()
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", self.host, self.target())
    }
}

/// Where visitors see a site.
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Address {
    pub is_https: bool,
    /// With the port, unless that is the scheme's own.
    pub authority: String,
    pub host: String,
}

impl Address {
    /// Without a scheme, a public name is taken to be `https`; an IP address, a name without a dot or one with a port is not.
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        let (scheme, authority) = text.split_once("://").unwrap_or(("", &text));
        let authority = &*ascii_host(authority.strip_suffix('/').unwrap_or(authority));
        let host = Url::new(authority, "", "")?.host;
        let is_https = match scheme {
            "" => authority == host && host.contains('.') && host.parse::<std::net::Ipv4Addr>().is_err(),
            "http" | "https" => scheme == "https",
            _ => return Err(format!("{text:?} is neither http nor https")),
        };
        let authority = authority.strip_suffix(if is_https { ":443" } else { ":80" }).unwrap_or(authority).to_owned();
        Ok(Self { is_https, authority, host })
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    /// `reference` is a URL, or a path on this site.
    pub fn locate(&self, reference: &str) -> Result<Location, String> {
        match reference.trim() {
            rest if rest.starts_with("//") => Location::parse(&format!("{}:{rest}", self.scheme())),
            path if path.starts_with('/') => Location::parse(&format!("{self}{path}")),
            url => Location::parse(url),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}", self.scheme(), self.authority)
    }
}

/// A whole URL.
#[derive(Clone, Debug, PartialEq)]
pub struct Location {
    pub address: Address,
    pub url: Url,
}

impl Location {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text
            .trim()
            .split_once("://")
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https"))
            .ok_or_else(|| format!("{text:?} is not a full URL; write it like https://shop.example.com/page"))?;
        let rest = rest.split_once('#').map_or(rest, |(before, _)| before);
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        Ok(Self {
            url: Url::new(authority, path, query)?,
            address: Address::parse(&format!("{scheme}://{authority}"))?,
        })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", self.address, self.url.target())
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
    Ok(normalize_path(text).into_owned())
}

/// An international name as browsers send it (UTS 46), with its port if it has one. An invalid one stays as it is.
pub fn ascii_host(authority: &str) -> Cow<'_, str> {
    if authority.is_ascii() {
        return authority.into();
    }
    let (host, port) = authority.split_at(authority.find(':').unwrap_or(authority.len()));
    idna::domain_to_ascii(host).map_or(authority.into(), |host| (host + port).into())
}

/// Gives equivalent spellings one form (RFC 3986 6.2.2): unreserved characters plain, the other escapes in upper
/// case, and whatever a browser would escape escaped. Reserved characters keep their spelling, which has meaning.
pub fn normalize(text: &str) -> Cow<'_, str> {
    escape(text, |_| false)
}

/// Browsers escape a few more characters in a path, and another in a query.
fn normalize_path(text: &str) -> Cow<'_, str> {
    escape(text, |byte| matches!(byte, b'^' | b'{' | b'|' | b'}'))
}

pub fn normalize_query(text: &str) -> Cow<'_, str> {
    escape(text, |byte| byte == b'\'')
}

fn escape(text: &str, also: impl Fn(u8) -> bool) -> Cow<'_, str> {
    let is_never_plain = |byte: u8| !byte.is_ascii_graphic() || matches!(byte, b'%' | b'"' | b'<' | b'>' | b'`');
    let needs_escape = |byte: u8| is_never_plain(byte) || also(byte);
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

/// Where an application listens: `http://host[:port]`, or the same with `https`.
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

    pub fn port(&self) -> u16 {
        self.authority.port_u16().unwrap_or(if self.scheme == Scheme::HTTPS { 443 } else { 80 })
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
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
        let sent = Url::new("xn--bcher-kva.example", "/%7Ba%7Cb%7D", "q=it%27s").unwrap();
        assert_eq!(Url::parse("http://BÜCHER.example:8080/{a|b}?q=it's").unwrap(), sent);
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
        fn the_quick_reading_of_a_host_agrees_with_the_full_one(authority in "[aZ1.-]{0,4}[:@_é]?[+0-9]{0,6}") {
            if let Some(host) = plain_host(&authority) {
                prop_assert_eq!(Some(normal_host(host)), parsed_host(&authority));
            }
        }

        #[test]
        fn normalizing_is_idempotent_and_leaves_no_space(text in "[%0-9a-fA-F /é~]{0,24}") {
            let once = normalize(&text);
            prop_assert_eq!(&normalize(&once), &once);
            prop_assert!(once.bytes().all(|byte| byte.is_ascii_graphic()));
        }
    }
}
