//! Which of a URL's stored responses a request may have (RFC 9111 4.1).
//!
//! Besides what `Vary` names, every response varies on the request's [context](super::context). A client that sends a
//! false one spoils only its own variant.

use std::cell::RefCell;

use http::header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, CONTENT_ENCODING, USER_AGENT, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::coding::Coding;
use super::context::{self, Canonical};
use super::fields::{is_same_name, is_trace, members};

/// The most variants kept for one URL; the oldest gives way.
pub const MAX_VARIANTS: usize = 32;

/// Stands in a variant's names for `Accept-Encoding` word for word, where the codings that we know do not settle it.
const EXACT_ENCODING: HeaderName = HeaderName::from_static("pannier-exact-encoding");

/// Stands for header values, which may be credentials and so are not stored themselves.
pub type Digest = [u8; 16];

pub fn digest(bytes: &[u8]) -> Digest {
    let mut digest = Digest::default();
    digest.copy_from_slice(&blake3::hash(bytes).as_bytes()[..size_of::<Digest>()]);
    digest
}

thread_local! {
    /// The text of the last request whose digest this thread made, and that digest.
    static LAST_DIGESTED: RefCell<Option<(Vec<u8>, Digest)>> = const { RefCell::new(None) };
}

/// The same as [`digest`]. Most of a site's requests have the same text, and comparing costs far less than hashing.
fn digest_of_request(text: Vec<u8>) -> Digest {
    LAST_DIGESTED.with_borrow_mut(|last| match last {
        Some((last_text, last_digest)) if *last_text == text => *last_digest,
        _ => {
            let new_digest = digest(&text);
            *last = Some((text, new_digest));
            new_digest
        }
    })
}

/// The requests that one stored response answers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Variant {
    /// The names in the response's `Vary`, sorted.
    pub names: Vec<HeaderName>,
    pub canonical: Option<Canonical>,
    /// The coding that the application gave the body. The response suits every request that accepts this coding.
    pub coding: Option<Coding>,
    pub digest: Digest,
}

impl Variant {
    /// Whether a request has the same digests for both.
    fn is_selected_like(&self, other: &Self) -> bool {
        self.names == other.names && self.canonical == other.canonical && self.coding == other.coding
    }

    /// Whether the two responses name the same fields. One without a coding suits any `Accept-Encoding`.
    pub fn varies_like(&self, other: &Self) -> bool {
        let counts = |name: &&HeaderName| **name != ACCEPT_ENCODING;
        self.names.iter().filter(counts).eq(other.names.iter().filter(counts))
    }
}

/// What selects among variants in one request.
#[derive(Clone, Copy)]
pub struct VariantSelector<'a> {
    pub headers: &'a HeaderMap,
    /// The path and the query.
    pub target: &'a str,
    /// The target as it was spelled, if that is not its normal form; an application may route the two differently.
    /// It does not start with `/` if it stands for a target that a `Uri` cannot hold.
    pub spelling: &'a str,
    /// The key has the request's dimension, which stands for its `User-Agent`.
    pub is_classified: bool,
}

impl<'a> VariantSelector<'a> {
    pub fn of(headers: &'a HeaderMap) -> Self {
        Self { headers, target: "/", spelling: "", is_classified: false }
    }

    /// The variant that `response` is, or `None` if no other request can match it.
    pub fn variant(self, response: &HeaderMap) -> Option<Variant> {
        let name = |member: &[u8]| HeaderName::from_bytes(member).ok().filter(|_| member != b"*");
        let mut names: Vec<_> = members(response, VARY).map(name).collect::<Option<_>>()?;
        // An encoded body is for those who asked as this client did, even if the origin forgot to say so.
        for coding in members(response, CONTENT_ENCODING) {
            names.push(if Coding::named(coding).is_some() { ACCEPT_ENCODING } else { EXACT_ENCODING });
        }
        names.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        names.retain(|name| !is_trace(name) && (!self.is_classified || name != USER_AGENT));
        // An application that does not compress for a client that takes gzip is not going to for another client.
        if !response.contains_key(CONTENT_ENCODING) && self.accepts(Coding::Gzip) {
            names.retain(|name| name != ACCEPT_ENCODING);
        }
        Some(self.with(names, None, Coding::of_response(response)))
    }

    /// The variant that `response` is when Pannier asked for it by itself, with no `Accept-Encoding`.
    pub fn own_variant(self, response: &HeaderMap, canonical: Option<Canonical>) -> Option<Variant> {
        let Variant { mut names, coding, .. } = self.variant(response)?;
        names.retain(|name| name != ACCEPT_ENCODING || response.contains_key(CONTENT_ENCODING));
        Some(self.with(names, canonical, coding))
    }

    fn with(self, names: Vec<HeaderName>, canonical: Option<Canonical>, coding: Option<Coding>) -> Variant {
        let variant = Variant { names, canonical, coding, digest: Digest::default() };
        let digest =
            self.digest_by_coding(&variant).unwrap_or_else(|| self.digest(&variant.names, variant.canonical.as_ref()));
        Variant { digest, ..variant }
    }

    pub fn matches(self, variant: &Variant) -> bool {
        self.choose([variant], |variant| variant).is_some()
    }

    /// The first of `candidates` that this request matches.
    pub fn choose<T>(self, candidates: impl IntoIterator<Item = T>, variant: impl Fn(&T) -> &Variant) -> Option<T> {
        // Most of a page's variants vary alike, and then this request's digests for the last one serve again.
        let mut last: Option<(T, Option<Digest>, Digest)> = None;
        for candidate in candidates {
            let wanted = variant(&candidate);
            let known = last.as_ref().filter(|(other, ..)| variant(other).is_selected_like(wanted));
            let by_coding = known.map_or_else(|| self.digest_by_coding(wanted), |(_, by_coding, _)| *by_coding);
            if by_coding == Some(wanted.digest) {
                return Some(candidate);
            }
            let exact =
                known.map_or_else(|| self.digest(&wanted.names, wanted.canonical.as_ref()), |(.., exact)| *exact);
            if exact == wanted.digest {
                return Some(candidate);
            }
            last = Some((candidate, by_coding, exact));
        }
        None
    }

    fn accepts(self, coding: Coding) -> bool {
        Coding::weights(self.headers)[coding as usize] > 0
    }

    /// Stands for what this request has in the headers `names`, and for its context apart from what `canonical` implies.
    pub fn digest(self, names: &[HeaderName], canonical: Option<&Canonical>) -> Digest {
        self.digest_accepting(names, canonical, || Coding::weights(self.headers).map(|weight| weight > 0))
    }

    /// The digest that this request would have if it accepted only the variant's coding. It is `None` if the variant has
    /// no coding, or if the request does not accept that coding.
    fn digest_by_coding(self, variant: &Variant) -> Option<Digest> {
        let coding = variant.coding.filter(|coding| self.accepts(*coding))?;
        Some(self.digest_accepting(&variant.names, variant.canonical.as_ref(), || Coding::ALL.map(|it| it == coding)))
    }

    /// `accepted` says for each of [`Coding::ALL`] whether the request counts as accepting it.
    fn digest_accepting(
        self,
        names: &[HeaderName],
        canonical: Option<&Canonical>,
        accepted: impl Fn() -> [bool; 3],
    ) -> Digest {
        // No value holds a line break, so lines keep the parts apart.
        let mut text = Vec::with_capacity(128);
        text.extend(self.spelling.as_bytes());
        if let Some(Canonical { scheme, host }) = canonical {
            [b"\n ", scheme.as_bytes(), b" ", host.as_bytes()].iter().for_each(|part| text.extend(*part));
        }
        let lines = context::lines(self.headers).into_iter();
        let is_implied = |line| {
            canonical.is_some_and(|canonical| canonical.implies(line) || context::repeats_target(line, self.target))
        };
        for (name, value) in lines.filter(|line| !is_implied(*line)) {
            text.push(b'\n');
            text.extend(name.as_bytes());
            text.push(b'=');
            text.extend(value);
        }
        for name in names {
            text.push(b'\n');
            text.extend(name.as_str().as_bytes());
            if name == ACCEPT_ENCODING {
                text.extend(accepted().map(|is_accepted| b'0' + u8::from(is_accepted)));
            } else if name == EXACT_ENCODING {
                text.extend(self.normal_value(&ACCEPT_ENCODING));
            } else if self.headers.contains_key(name) {
                text.push(b':');
                text.extend(self.normal_value(name));
            }
        }
        for (name, value) in self.ambiguous_lines(names) {
            text.extend([b"\n?", name.as_str().as_bytes(), b"=", value.as_bytes()].into_iter().flatten());
        }
        digest_of_request(text)
    }

    /// The header lines that an application may read in place of those that select a variant or a dimension. CGI-style
    /// servers read `_` as `-`, and a dimension is chosen by the first `User-Agent` alone.
    fn ambiguous_lines(self, names: &[HeaderName]) -> Vec<(&'a HeaderName, &'a HeaderValue)> {
        if names.is_empty() && !self.is_classified {
            return Vec::new();
        }
        let has_two_agents = self.is_classified && self.headers.get_all(USER_AGENT).iter().nth(1).is_some();
        let is_alias = |name: &HeaderName| {
            let selects = |selecting: &HeaderName| selecting != name && is_same_name(selecting, name);
            name.as_str().contains('_') && (names.iter().any(selects) || (self.is_classified && selects(&USER_AGENT)))
        };
        self.headers.iter().filter(|(name, _)| is_alias(name) || (has_two_agents && *name == USER_AGENT)).collect()
    }

    fn normal_value(self, name: &HeaderName) -> Vec<u8> {
        let members = members(self.headers, name);
        if name != ACCEPT_ENCODING && name != ACCEPT_LANGUAGE {
            return members.collect::<Vec<_>>().join(&b',');
        }
        let compact = |member: &[u8]| {
            let mut member = member.to_ascii_lowercase();
            member.retain(|byte| !byte.is_ascii_whitespace());
            let full_weight = [&b";q=1"[..], b";q=1.0"].iter().find_map(|weight| member.strip_suffix(*weight));
            full_weight.unwrap_or(&member).to_vec()
        };
        let mut members: Vec<_> = members.map(compact).collect();
        // Among languages of equal weight, applications take the first.
        if name == ACCEPT_ENCODING {
            members.sort_unstable();
        }
        members.join(&b',')
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::headers;

    fn share(vary: &str, first: &str, second: &str) -> bool {
        let response = headers(&format!("vary: {vary}"));
        let variant = VariantSelector::of(&headers(first)).variant(&response);
        variant.is_some_and(|variant| VariantSelector::of(&headers(second)).matches(&variant))
    }

    #[test]
    fn equivalent_requests_share() {
        for (vary, first, second) in [
            ("A", "a: 1\nb: 1", "a: 1\nb: 2"),
            ("a", "a: 1, 2", "a: 1\na: 2"),
            ("accept-encoding", "accept-encoding: gzip, br", "accept-encoding: BR;q=1,gzip"),
            ("accept-language", "accept-language: en, de; q=0.5", "accept-language: EN,de;q=0.5"),
            ("", "forwarded: for=1.1.1.1;proto=https", "forwarded: for=2.2.2.2;proto=https"),
            ("", "forwarded: for=\"[::1]:80\", for=_a;by=unknown", ""),
            ("", "host: a.test\nx-forwarded-for: 1.1.1.1", "host: a.test"),
        ] {
            assert!(share(vary, first, second), "{first} / {second}");
        }
    }

    #[test]
    fn a_page_that_pannier_fetched_answers_visitors_however_they_are_forwarded() {
        let own = headers("host: a.test\nx-forwarded-proto: https");
        let canonical = Canonical { scheme: "https".into(), host: "a.test".into() };
        let variant =
            VariantSelector::of(&own).own_variant(&headers("vary: accept-encoding"), Some(canonical)).unwrap();
        for (request, expected) in [
            ("host: a.test:6180\naccept-encoding: gzip, br", true),
            (
                "x-forwarded-host: A.test\nx-forwarded-port: 443\nx-forwarded-proto: https\nx-forwarded-scheme: https",
                true,
            ),
            ("forwarded: for=1.1.1.1;host=\"a.test:443\";proto=https", true),
            ("x-forwarded-proto: http", false),
            ("x-forwarded-host: a.test.other", false),
            ("x-forwarded-prefix: /shop", false),
            ("x-forwarded-uri: /", true),
            ("x-forwarded-uri: /other", false),
        ] {
            assert_eq!(VariantSelector::of(&headers(request)).matches(&variant), expected, "{request}");
        }
    }

    #[test]
    fn a_response_suits_every_request_that_accepts_its_coding() {
        let request = |accepted: &str| headers(&format!("accept-encoding: {accepted}"));
        for (coding, first, second, expected) in [
            ("gzip", "gzip, br", "gzip, br, zstd", true),
            ("gzip", "gzip, br, zstd", "gzip", true),
            ("br", "gzip, br", "gzip, br;q=0", false),
            ("gzip", "gzip", "identity", false),
            ("gzip", "identity", "identity", true),
            ("gzip, br", "gzip, br", "gzip", false),
            ("", "gzip, br", "identity", true),
            ("", "identity", "gzip", false),
        ] {
            let coding_line = if coding.is_empty() { String::new() } else { format!("\ncontent-encoding: {coding}") };
            let response = headers(&format!("vary: accept-encoding{coding_line}"));
            let variant = VariantSelector::of(&request(first)).variant(&response).unwrap();
            assert_eq!(
                VariantSelector::of(&request(second)).matches(&variant),
                expected,
                "{coding}: {first} / {second}"
            );
        }
    }

    #[test]
    fn a_variant_that_an_earlier_release_stored_under_all_accepted_codings_is_still_found() {
        let request = headers("accept-encoding: gzip, br");
        let request = VariantSelector::of(&request);
        let names = vec![ACCEPT_ENCODING];
        let digest = request.digest(&names, None);
        assert!(request.matches(&Variant { names, canonical: None, coding: Some(Coding::Gzip), digest }));
    }

    #[test]
    fn different_requests_do_not() {
        for (vary, first, second) in [
            ("a", "a: 1", "a: 2"),
            ("a", "a:", ""),
            ("a, b", "a: 1", "b: 1"),
            ("a, *", "", ""),
            ("accept-language", "accept-language: en, de", "accept-language: de, en"),
            ("", "x-forwarded-host: evil.test", ""),
            ("", "x-script-name: /other", ""),
            ("", "x_forwarded_host: evil.test", ""),
            ("", "forwarded: for=1.1.1.1;host=evil.test", "forwarded: for=1.1.1.1"),
            ("", "host: a.test:1", "host: a.test"),
            ("", "host: A.test", "host: a.test"),
            ("", "forwarded: for=_host=evil.test", "forwarded: for=_a"),
            ("", "forwarded: by=\"1.1.1.1 proto=http\"", ""),
            ("", "forwarded: for=1.1.1.1, for=2.2.2.2;proto=https", "forwarded: for=2.2.2.2;proto=https"),
            ("", "surrogate-capability: a=ESI/1.0", ""),
            ("x-tenant", "x_tenant: evil", ""),
        ] {
            assert!(!share(vary, first, second), "{first} / {second}");
        }
    }
}
