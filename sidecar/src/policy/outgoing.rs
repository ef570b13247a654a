//! What a route changes in the header of each response that goes to a visitor.

use http::header::{CACHE_CONTROL, EXPIRES, PRAGMA, VARY};
use http::{HeaderMap, HeaderValue, StatusCode};
use pannier_crds::cdn_tags;
use pannier_crds::route::{Cdn, Rule};

use super::cache_control::Directives;
use super::cdn::{self, TagHeader};
use super::fields::{add_member, members, split_once};
use super::head::sets_cookie;
use super::tags;
use crate::clock::{Millis, millis};

/// Every setting of a route or a rule that alters an outgoing header. Header lines that were prepared for the fast path
/// are used again only while this value stays the same, so a new setting of that kind belongs here.
#[derive(Debug, Eq, PartialEq)]
pub struct HeaderChanges {
    /// Whether the tags that a CDN in front could use are removed too.
    strips_all_tags: bool,
    /// The request headers that select a dimension or a keyed copy, which caches downstream must know about.
    vary: Vec<HeaderValue>,
    browser_ttl: Option<Millis>,
    /// The tag header of the route's CDN, if the route has a CDN.
    cdn_tags: Option<TagHeader>,
}

/// What the changes depend on in one response, apart from its header.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    /// The request's path, in normal form.
    pub path: &'a str,
    pub status: StatusCode,
    /// The page's lifetime, if the page is in the cache.
    pub lifetime: Option<Millis>,
    /// Whether the response comes from the cache with no freshness left.
    pub is_stale: bool,
}

impl HeaderChanges {
    pub fn new(rule: &Rule, strips_all_tags: bool, has_dimensions: bool, cdn: Option<&Cdn>) -> Self {
        let keyed = [
            ("User-Agent", has_dimensions),
            ("Cookie", !rule.cookies.key.is_empty()),
            ("Accept-Language", !rule.languages.is_empty()),
        ];
        let keyed = keyed.into_iter().filter(|(_, is_keyed)| *is_keyed).map(|(name, _)| HeaderValue::from_static(name));
        let vary = keyed.chain(rule.headers.key.iter().cloned().map(HeaderValue::from)).collect();
        Self { strips_all_tags, vary, browser_ttl: rule.browser_ttl.map(millis), cdn_tags: cdn.map(TagHeader::new) }
    }

    /// The names that [`Self::apply`] adds to `Vary`.
    pub fn vary(&self) -> &[HeaderValue] {
        &self.vary
    }

    /// Whether [`Self::apply`] has a use for a page's lifetime.
    pub fn needs_lifetime(&self) -> bool {
        self.browser_ttl.is_some()
    }

    /// Whether the route has a CDN. Every response then gets tags for it, and a stale response is marked as such.
    pub fn has_cdn(&self) -> bool {
        self.cdn_tags.is_some()
    }

    /// Tags an assembled page for the route's CDN. The other changes then move the tag to the CDN's header.
    pub fn tag_as_assembled(&self, headers: &mut HeaderMap) {
        if self.cdn_tags.is_some() {
            headers.append("xkey", HeaderValue::from_static(cdn_tags::ASSEMBLED));
        }
    }

    /// For the response to a request that could use the cache.
    pub fn apply(&self, headers: &mut HeaderMap, outgoing: Outgoing) {
        let Outgoing { path, status, lifetime, is_stale } = outgoing;
        self.change_tags(headers, path, status);
        for name in &self.vary {
            add_member(headers, VARY, name.clone());
        }
        if let Some(browser_ttl) = self.browser_ttl {
            // A response that sets a cookie is for this one visitor, whatever became of the rest of it.
            let lifetime = lifetime.filter(|_| !sets_cookie(headers));
            tell_browsers(headers, browser_ttl, lifetime);
        }
        if is_stale && self.has_cdn() {
            cdn::forbid_storing(headers);
        }
    }

    /// The only change to the response to a request that bypassed the cache. A CDN may store that response too.
    pub fn change_tags(&self, headers: &mut HeaderMap, path: &str, status: StatusCode) {
        let for_cdn = self.cdn_tags.as_ref().and_then(|it| Some((&it.name, it.value(path, status, headers)?)));
        tags::strip(headers, self.strips_all_tags);
        if let Some((name, value)) = for_cdn {
            headers.insert(name, value);
        }
    }
}

/// Sets `max-age` to `browser_ttl`, and `s-maxage` to the page's `lifetime`. A response that has no lifetime in this cache
/// may be one visitor's own, so its `max-age` is only ever lowered, and shared caches are promised nothing new.
fn tell_browsers(headers: &mut HeaderMap, browser_ttl: Millis, lifetime: Option<Millis>) {
    let given = Directives::of_response(headers);
    let lifetime = lifetime.filter(|lifetime| *lifetime > 0 || !given.no_cache);
    if lifetime.is_none() && (given.private || given.no_store || given.no_cache) {
        return;
    }
    let max_age = if lifetime.is_some() { browser_ttl } else { browser_ttl.min(given.max_age.unwrap_or(0)) };
    let is_replaced = |directive: &[u8]| {
        let (name, argument) = split_once(directive, b'=');
        match &name.to_ascii_lowercase()[..] {
            // With either of the last two, a browser would show its own copy for longer than `max-age`.
            b"max-age" | b"immutable" | b"stale-while-revalidate" => true,
            b"s-maxage" => lifetime.is_some(),
            b"no-cache" => lifetime.is_some() && argument.is_none(),
            _ => false,
        }
    };
    let mut ages = format!("max-age={}", max_age / 1000);
    ages.extend(lifetime.map(|lifetime| format!(", s-maxage={}", lifetime / 1000)));
    let kept = members(headers, CACHE_CONTROL).filter(|directive| !is_replaced(directive));
    if let Ok(line) = HeaderValue::from_bytes(&kept.chain([ages.as_bytes()]).collect::<Vec<_>>().join(&b", "[..])) {
        headers.insert(CACHE_CONTROL, line);
        headers.remove(EXPIRES);
        headers.remove(PRAGMA);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{headers, rule};

    const UNSTORED: Outgoing = Outgoing { path: "/", status: StatusCode::OK, lifetime: None, is_stale: false };

    #[test]
    fn browsers_are_told_their_own_lifetime_and_shared_caches_the_real_one_only_of_a_shared_page() {
        let changes = HeaderChanges::new(&rule("{browserTTL: 1m}"), false, false, None);
        for (given, lifetime, expected) in [
            ("", Some(600_000), "max-age=60, s-maxage=600"),
            ("public, MAX-AGE=9, immutable", Some(9000), "public, max-age=60, s-maxage=9"),
            (
                "s-maxage=900, stale-while-revalidate=5, must-revalidate",
                Some(600_000),
                "must-revalidate, max-age=60, s-maxage=600",
            ),
            ("no-cache, no-cache=\"X-A\"", Some(5000), "no-cache=\"X-A\", max-age=60, s-maxage=5"),
            ("no-cache", Some(0), "no-cache"),
            ("max-age=900", None, "max-age=60"),
            ("max-age=9, s-maxage=900", None, "s-maxage=900, max-age=9"),
            ("", None, "max-age=0"),
            ("private, max-age=900", None, "private, max-age=900"),
            ("max-age=900\nset-cookie: a=1", Some(900_000), "max-age=60"),
        ] {
            let mut response = headers(&format!("cache-control: {given}"));
            changes.apply(&mut response, Outgoing { lifetime, ..UNSTORED });
            assert_eq!(response[CACHE_CONTROL], expected, "{given}");
        }
    }

    #[test]
    fn what_selects_a_copy_is_added_to_vary() {
        let rule = rule("{cookies: {key: [a]}, headers: {key: [X-Tenant], ignore: [X-B]}, languages: [en]}");
        let mut response = headers("vary: cookie");
        HeaderChanges::new(&rule, false, false, None).apply(&mut response, UNSTORED);
        assert_eq!(response[VARY], "cookie, Accept-Language, x-tenant");
    }
}
