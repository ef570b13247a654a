//! The head of a stored response, with what the policy needs of it worked out once.

use bytes::BytesMut;
use http::header::{AGE, CONTENT_LENGTH, DATE, ETAG, EXPIRES, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::cache_control::Directives;
use super::fields::{date, delta_seconds, is_trace, members, split_once};
use super::recipe::Recipe;
use super::vary::Variant;
use super::{coding, tags};
use crate::clock::Millis;

/// Whether a field is for the one client whose request caused it, or is written afresh for each.
fn is_never_stored(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "set-cookie"
            | "set-cookie2"
            | "authentication-info"
            | "proxy-authenticate"
            | "proxy-authentication-info"
            | "proxy-authorization"
            | "content-length"
    )
}

/// Fields that describe the stored bytes, which a 304 therefore cannot change (RFC 9111 3.2).
const TIED_TO_CONTENT: [&str; 4] = ["content-encoding", "content-range", "content-md5", "etag"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timing {
    pub requested: Millis,
    pub received: Millis,
}

/// Why a stored page was fetched again. Records store its position in this list, so a new cause goes at the end.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    /// A request found it stale.
    User,
    /// It is popular, and was about to go stale.
    Ahead,
    Warmup,
    Invalidate,
    Recache,
    Purge,
}

impl Cause {
    pub fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Ahead => "ahead",
            Self::Warmup => "warmup",
            Self::Invalidate => "invalidate",
            Self::Recache => "recache",
            Self::Purge => "purge",
        }
    }
}

/// How a response came to be stored.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Provenance {
    pub recipe: Recipe,
    pub refreshed_by: Option<Cause>,
    /// When the fetch of its body began, if a 304 has renewed it since.
    pub first_requested: Option<Millis>,
    /// A sitemap lists it.
    pub is_discovered: bool,
    /// It set a cookie or answered a personal request, so only the origin's own lifetimes apply (promise 3).
    pub is_origin_timed: bool,
    /// Another replica owns the page and keeps it on disk, so this copy is kept in RAM alone.
    #[serde(skip)]
    pub is_borrowed: bool,
}

#[derive(Clone, Debug)]
pub struct Head {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub timing: Timing,
    pub variant: Variant,
    pub provenance: Provenance,
    /// Sorted.
    pub tags: Vec<Box<str>>,
    pub directives: Directives,
    /// The lifetime that the origin gave, if any (RFC 9111 4.2.1).
    pub origin_lifetime: Option<Millis>,
    /// Its type gains from compression, and nothing forbids that.
    pub is_compressible: bool,
    /// The age on arrival (RFC 9111 4.2.3).
    initial_age: Millis,
}

pub fn sets_cookie(response: &HeaderMap) -> bool {
    response.keys().any(|name| matches!(name.as_str(), "set-cookie" | "set-cookie2"))
}

fn is_trace_line(name: &HeaderName, value: &HeaderValue) -> bool {
    is_trace(name)
        || (name.as_str() == "server-timing" && value.to_str().is_ok_and(|text| text.contains("traceparent")))
}

impl Head {
    pub fn new(status: StatusCode, received: &HeaderMap, timing: Timing, variant: Variant) -> Self {
        Self::with_directives(status, received, Directives::of_response(received), timing, variant)
    }

    /// The same as [`Self::new`], for a caller that has read the response's `directives` already.
    pub fn with_directives(
        status: StatusCode,
        received: &HeaderMap,
        directives: Directives,
        timing: Timing,
        variant: Variant,
    ) -> Self {
        let is_kept = |(name, value): &(&HeaderName, &HeaderValue)| {
            !is_never_stored(name) && !is_trace_line(name, value) && !directives.no_cache_fields.contains(name)
        };
        // The values are copied, since the originals keep the connection's whole read buffer alive.
        let mut kept = Vec::with_capacity(received.len());
        kept.extend(received.iter().filter(is_kept));
        let mut values = BytesMut::with_capacity(kept.iter().map(|(_, value)| value.len()).sum());
        kept.iter().for_each(|(_, value)| values.extend_from_slice(value.as_bytes()));
        let (mut values, mut headers) = (values.freeze(), HeaderMap::with_capacity(kept.len()));
        for (name, value) in kept {
            if let Ok(value) = HeaderValue::from_maybe_shared(values.split_to(value.len())) {
                headers.append(name, value);
            }
        }
        let provenance = Provenance { is_origin_timed: sets_cookie(received), ..Provenance::default() };
        let derived = Self::derived(status, received, directives, timing);
        Self { headers, variant, provenance, tags: tags::of(received), ..derived }
    }

    /// The head that was stored with these parts.
    pub fn restored(
        status: StatusCode,
        headers: HeaderMap,
        timing: Timing,
        variant: Variant,
        tags: Vec<Box<str>>,
        provenance: Provenance,
    ) -> Self {
        let derived = Self::derived(status, &headers, Directives::of_response(&headers), timing);
        Self { headers, variant, provenance, tags, ..derived }
    }

    /// A head that has only what is worked out from the fields, and not the fields themselves.
    fn derived(status: StatusCode, fields: &HeaderMap, directives: Directives, timing: Timing) -> Self {
        let dated = fields.get(DATE).and_then(date);
        let expires = fields.get(EXPIRES).filter(|_| !directives.targeted);
        let until_expiry =
            expires.map(|at| date(at).map_or(0, |at| at.saturating_sub(dated.unwrap_or(timing.received))));
        // `Date` drops the fraction of its second, which is not age.
        let apparent_age = dated.map_or(0, |dated| timing.received.saturating_sub(dated + 999));
        let stated_age = members(fields, AGE).next().and_then(|age| delta_seconds(split_once(age, b';').0));
        let corrected_age = stated_age.unwrap_or(0).saturating_add(timing.received.saturating_sub(timing.requested));
        Self {
            status,
            headers: HeaderMap::new(),
            timing,
            variant: Variant::default(),
            provenance: Provenance::default(),
            tags: Vec::new(),
            origin_lifetime: directives.s_maxage.or(directives.max_age).or(until_expiry),
            is_compressible: status == StatusCode::OK && !directives.no_transform && coding::suits(fields),
            initial_age: apparent_age.max(corrected_age),
            directives,
        }
    }

    pub fn age(&self, now: Millis) -> Millis {
        self.initial_age + now.saturating_sub(self.timing.received)
    }

    /// When the origin made the response.
    pub fn date(&self) -> Millis {
        self.headers.get(DATE).and_then(date).unwrap_or(self.timing.received)
    }

    pub fn last_modified(&self) -> Option<Millis> {
        self.headers.get(LAST_MODIFIED).and_then(date)
    }

    pub fn has_validator(&self) -> bool {
        self.headers.contains_key(ETAG) || self.headers.contains_key(LAST_MODIFIED)
    }

    /// The fields of the response that results from a 304 with the fields `update` (RFC 9111 4.3.4).
    pub fn updated_headers(&self, update: &HeaderMap) -> HeaderMap {
        let mut headers = self.headers.clone();
        headers.remove(AGE);
        for name in update.keys().filter(|name| *name != CONTENT_LENGTH && !TIED_TO_CONTENT.contains(&name.as_str())) {
            headers.remove(name);
            for value in update.get_all(name) {
                headers.append(name, value.clone());
            }
        }
        headers
    }
}

#[cfg(test)]
mod tests {
    use crate::policy::fixtures::{T0, head, headers};

    #[test]
    fn the_origin_s_lifetime_follows_precedence() {
        let expires = "expires: Sun, 09 Sep 2001 01:47:10 GMT";
        for (lines, expected) in [
            (format!("cache-control: max-age=5, s-maxage=9\n{expires}"), Some(9000)),
            (format!("cache-control: max-age=5\n{expires}"), Some(5000)),
            (format!("date: Sun, 09 Sep 2001 01:46:30 GMT\n{expires}"), Some(40_000)),
            (format!("cdn-cache-control: public\n{expires}"), None),
            (expires.into(), Some(30_000)),
            ("expires: 0".into(), Some(0)),
        ] {
            assert_eq!(head(200, &lines).origin_lifetime, expected, "{lines}");
        }
    }

    #[test]
    fn age_counts_upstream_caches_the_date_and_residence() {
        for (lines, expected) in [
            ("", 2000),
            ("age: 30, 0", 32_000),
            ("age: -30", 2000),
            ("age: 99999999999999999999", (1000 << 31) + 2000),
            ("age: 3\ndate: Sun, 09 Sep 2001 01:46:30 GMT", 11_001),
        ] {
            assert_eq!(head(200, lines).age(T0 + 2000), expected, "{lines}");
        }
    }

    #[test]
    fn what_is_for_one_client_is_not_kept() {
        let head = head(200, "set-cookie: a=1\nx-user: ann\nx-kept: 1\ncache-control: no-cache=\"X-User\"");
        assert_eq!(head.headers, headers("x-kept: 1\ncache-control: no-cache=\"X-User\""));
    }

    #[test]
    fn a_304_replaces_fields_but_not_those_of_the_bytes() {
        let stored = head(200, "a: 1\na: 2\nb: 1\nage: 50\ncontent-encoding: gzip");
        let updated = stored.updated_headers(&headers("a: 3\ncontent-encoding: br\ncontent-length: 0"));
        assert_eq!(updated, headers("a: 3\nb: 1\ncontent-encoding: gzip"));
    }
}
