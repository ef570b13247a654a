//! Cache directives: `Cache-Control` (RFC 9111 5.2, RFC 5861), `CDN-Cache-Control` (RFC 9213) and `Surrogate-Control`.

use std::borrow::Cow;

use http::header::{CACHE_CONTROL, EXPIRES, PRAGMA};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::fields::{delta_seconds, members, split_list, split_once, unquote};
use crate::clock::Millis;

const CDN: &str = "cdn-cache-control";
const SURROGATE: &str = "surrogate-control";

/// Whether the field of this name, in lower case, has directives that are aimed at caches like this one.
pub fn is_targeted(name: &[u8]) -> bool {
    name == CDN.as_bytes() || name == SURROGATE.as_bytes()
}

/// The directives of a request or of a response. Of a repeated one the first counts; an invalid span is zero.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directives {
    pub max_age: Option<Millis>,
    pub s_maxage: Option<Millis>,
    pub max_stale: Option<Millis>,
    pub min_fresh: Option<Millis>,
    pub stale_while_revalidate: Option<Millis>,
    pub stale_if_error: Option<Millis>,
    pub no_store: bool,
    pub no_cache: bool,
    /// The fields of a qualified `no-cache`, which are not stored.
    pub no_cache_fields: Vec<HeaderName>,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
    pub no_transform: bool,
    /// They come from a field aimed at this cache, so `Expires` does not count.
    pub targeted: bool,
}

impl Directives {
    pub fn of_request(headers: &HeaderMap) -> Self {
        // Most requests have neither field, and one scan of their few names costs less than the lookups.
        if !headers.keys().any(|name| matches!(*name, CACHE_CONTROL | PRAGMA)) {
            return Self::default();
        }
        let mut directives = Self::parse(members(headers, CACHE_CONTROL));
        if !headers.contains_key(CACHE_CONTROL) {
            directives.no_cache = members(headers, PRAGMA).any(|member| member.eq_ignore_ascii_case(b"no-cache"));
        }
        directives
    }

    /// The directives that bind this cache: a targeted field if there is one, else `Cache-Control`. Its `private` and
    /// `no-store` hold either way, since middleware adds them to personal pages without knowing of the other fields.
    ///
    /// An application that gives no lifetime, and tells some other cache not to keep the response, means `no-cache`.
    pub fn of_response(headers: &HeaderMap) -> Self {
        let mut directives = Self::standard(headers);
        if directives.no_store || directives.private {
            return directives;
        }
        // Shopware says this of a page that it made for another visitor's context than the request's key names.
        directives.no_store =
            headers.iter().any(|(name, value)| name.as_str() == "sw-dynamic-cache-bypass" && value == "1");
        let is_silent = directives.max_age.or(directives.s_maxage).is_none() && !directives.public;
        directives.no_cache |= is_silent && !headers.contains_key(EXPIRES) && headers.iter().any(declines_caching);
        directives
    }

    /// The directives of a response's `Cache-Control` alone, which are those that a browser heeds.
    pub fn untargeted(headers: &HeaderMap) -> Self {
        Self::of_lines(headers.get_all(CACHE_CONTROL).iter().map(HeaderValue::as_bytes))
    }

    /// The same as [`Self::untargeted`], from the values of the `Cache-Control` lines.
    pub fn of_lines<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Self {
        Self::parse(lines.flat_map(split_list))
    }

    fn standard(headers: &HeaderMap) -> Self {
        let general = Self::untargeted(headers);
        let has_targeted = headers.keys().any(|name| is_targeted(name.as_ref()));
        let targeted = has_targeted.then(|| Self::cdn(headers).or_else(|| Self::surrogate(headers)));
        let Some(targeted) = targeted.flatten() else { return general };
        Self {
            private: targeted.private || general.private,
            no_store: targeted.no_store || general.no_store,
            no_transform: targeted.no_transform || general.no_transform,
            targeted: true,
            ..targeted
        }
    }

    fn parse<'a>(list: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut directives = Self::default();
        for member in list {
            let (name, argument) = split_once(member, b'=');
            directives.set(name, argument.map(unquote));
        }
        directives
    }

    fn set(&mut self, name: &[u8], argument: Option<&[u8]>) {
        let span = |slot: &mut Option<Millis>| {
            slot.get_or_insert(argument.and_then(delta_seconds).unwrap_or(0));
        };
        let is_lowercase = !name.iter().any(u8::is_ascii_uppercase);
        let name = if is_lowercase { Cow::Borrowed(name) } else { Cow::Owned(name.to_ascii_lowercase()) };
        match &*name {
            b"max-age" => span(&mut self.max_age),
            b"s-maxage" => span(&mut self.s_maxage),
            b"max-stale" if argument.is_none() => self.max_stale = Some(Millis::MAX),
            b"max-stale" => span(&mut self.max_stale),
            b"min-fresh" => span(&mut self.min_fresh),
            b"stale-while-revalidate" => span(&mut self.stale_while_revalidate),
            b"stale-if-error" => span(&mut self.stale_if_error),
            b"no-cache" => match argument.and_then(field_names) {
                Some(names) => self.no_cache_fields.extend(names),
                None => self.no_cache = true,
            },
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"no-transform" => self.no_transform = true,
            b"only-if-cached" => self.only_if_cached = true,
            other => self.set_prohibitions(other),
        }
        if let Some(run_on) = argument.filter(|argument| argument.first().is_some_and(u8::is_ascii_digit)) {
            self.set_prohibitions(run_on);
        }
    }

    /// Heeds `private` and `no-store` in `text`, even where a semicolon or a space stands for the comma.
    fn set_prohibitions(&mut self, text: &[u8]) {
        for word in text.split(|byte| matches!(byte, b';' | b' ')) {
            self.private |= word.eq_ignore_ascii_case(b"private");
            self.no_store |= word.eq_ignore_ascii_case(b"no-store");
        }
    }

    /// A structured dictionary; one that is empty or malformed is ignored (RFC 9213 2.1).
    fn cdn(headers: &HeaderMap) -> Option<Self> {
        let lines: Vec<_> = headers.get_all(CDN).iter().map(|line| line.as_bytes()).collect();
        let dictionary: sfv::Dictionary = sfv::Parser::new(&lines.join(&b","[..])).parse().ok()?;
        let mut directives = Self::default();
        for (name, member) in &dictionary {
            let sfv::ListEntry::Item(item) = member else { continue };
            let name = name.as_str().as_bytes();
            match &item.bare_item {
                sfv::BareItem::Boolean(false) => {}
                sfv::BareItem::Integer(seconds) => directives.set(name, Some(seconds.to_string().as_bytes())),
                _ => directives.set(name, None),
            }
        }
        (!dictionary.is_empty()).then_some(directives)
    }

    /// `max-age` and `no-store`, unless aimed at a named device.
    fn surrogate(headers: &HeaderMap) -> Option<Self> {
        let for_anyone = members(headers, SURROGATE).filter(|member| !member.contains(&b';'));
        let Self { max_age, no_store, .. } = Self::parse(for_anyone.map(|member| split_once(member, b'+').0));
        (max_age.is_some() || no_store).then(|| Self { max_age, no_store, ..Self::default() })
    }

    /// Whether a stale response must be validated before any use (RFC 9111 4.2.4).
    pub fn forbids_stale(&self) -> bool {
        self.no_cache || self.must_revalidate || self.proxy_revalidate
    }

    /// Whether a response to `Authorization` may be shared (RFC 9111 3.5).
    pub fn allows_authorized(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }
}

/// Whether a response's header line tells some other kind of cache not to keep the response.
fn declines_caching((name, value): (&HeaderName, &HeaderValue)) -> bool {
    let says = |words: &[&str]| {
        let mut given = value.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        given.any(|given| words.iter().any(|word| given.eq_ignore_ascii_case(word.as_bytes())))
    };
    match name.as_str() {
        "pragma" => says(&["no-cache"]),
        // Tavern, nginx and FOSHttpCache read seconds from these.
        "x-cachetime" | "x-accel-expires" | "x-reverse-proxy-ttl" => says(&["0", "-1"]),
        // Akamai's, and the likes of `X-LiteSpeed-Cache-Control` and `Cloudflare-CDN-Cache-Control`.
        name if name == "edge-control" || name.ends_with("-cache-control") => {
            says(&["no-store", "no-cache", "private", "max-age=0", "s-maxage=0", "bypass-cache"])
        }
        _ => false,
    }
}

fn field_names(list: &[u8]) -> Option<Vec<HeaderName>> {
    list.split(|byte| *byte == b',').map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::fixtures::headers;

    fn response(lines: &str) -> Directives {
        Directives::of_response(&headers(lines))
    }

    #[test]
    fn max_age_is_read_with_care() {
        for (value, expected) in [
            ("MaX-aGe=005", Some(5000)),
            ("max-age=\"5\"", Some(5000)),
            ("max-age=5, max-age=9", Some(5000)),
            ("x=\"a, max-age=9\", max-age=5", Some(5000)),
            ("max-age=99999999999999999999999", Some(1000 << 31)),
            ("max-age=-5", Some(0)),
            ("max-age='5'", Some(0)),
            ("xmax-age=5", None),
        ] {
            assert_eq!(response(&format!("cache-control: {value}")).max_age, expected, "{value}");
        }
    }

    #[test]
    fn private_is_heeded_however_it_is_written() {
        for value in ["Private", "private=\"x\"", "private; max-age=5", "max-age=5; private", "a=\"b, private"] {
            assert!(response(&format!("cache-control: {value}")).private, "{value}");
        }
        assert!(!response("cache-control: x=\"private\", non-private").private);
    }

    #[test]
    fn a_targeted_field_replaces_cache_control_but_for_private_and_no_store() {
        let cdn =
            response("cache-control: no-cache, max-age=1\ncdn-cache-control: max-age=9\nsurrogate-control: max-age=5");
        assert_eq!((cdn.max_age, cdn.no_cache), (Some(9000), false));
        assert_eq!(response("cache-control: max-age=1\nsurrogate-control: max-age=5+60").max_age, Some(5000));
        assert_eq!(response("cache-control: max-age=1\nsurrogate-control: max-age=5;edge").max_age, Some(1000));
        assert_eq!(response("cache-control: max-age=1\ncdn-cache-control: max-age=9, &&").max_age, Some(1000));
        assert!(response("cache-control: private\ncdn-cache-control: max-age=9").private);
        assert!(response("cache-control: no-store\nsurrogate-control: max-age=9").no_store);
    }

    #[test]
    fn a_refusal_aimed_at_another_cache_counts_where_the_application_says_nothing_else() {
        for lines in [
            "pragma: No-Cache",
            "pragma: no-cache\ncache-control: must-revalidate",
            "x-cachetime: 0",
            "x-accel-expires: 0",
            "x-reverse-proxy-ttl: 0",
            "x-litespeed-cache-control: no-cache, esi=on",
            "cloudflare-cdn-cache-control: no-store",
            "edge-control: bypass-cache",
        ] {
            assert!(response(lines).no_cache, "{lines}");
            for word in ["cache-control: max-age=5", "cache-control: public", "expires: 0"] {
                assert!(!response(&format!("{lines}\n{word}")).no_cache, "{lines} / {word}");
            }
        }
        assert!(!response("pragma: cache\nx-cachetime: 60\nx-litespeed-cache-control: public").no_cache);
    }

    #[test]
    fn pragma_counts_only_without_cache_control() {
        assert!(Directives::of_request(&headers("pragma: no-cache")).no_cache);
        assert!(!Directives::of_request(&headers("pragma: no-cache\ncache-control: max-stale")).no_cache);
    }

    proptest! {
        #![proptest_config(crate::policy::fixtures::seeded())]

        #[test]
        fn nothing_before_it_hides_a_final_no_store(noise in "[a-z=\",;\\\\ 0-9-]{0,40}") {
            let line = format!("cache-control: {noise}, no-store");
            prop_assert!(response(&line).no_store);
        }
    }
}
