//! Whether a response may be stored (RFC 9111 3, promise 3).

use http::header::{CONTENT_TYPE, TRAILER};
use http::{HeaderMap, StatusCode};

use super::cache_control::Directives;
use super::fields::is_event_stream;
use super::freshness::{Supplied, is_cacheable_by_default, may_share};
use super::head::{Head, sets_cookie};
use super::request::RequestFacts;
use super::tags::MAX_TAGS;
use crate::clock::Millis;

/// Why a response is not stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    NoStore,
    Private,
    Status,
    VaryAll,
    /// An event stream, or a body with trailers.
    Stream,
    Authorization,
    /// The request has cookies or credentials, and the origin gave no lifetime.
    PersonalRequest,
    /// The request is addressed to the pod itself, and the origin gave no lifetime.
    Pod,
    /// The response sets a cookie, and the origin gave no lifetime.
    SetCookie,
    /// It could never be used; or in Instant mode, it has `no-cache`.
    NoLifetime,
    TooManyTags,
    /// The request is a HEAD, or forbids storing.
    Request,
    /// The response could be shared, but its request had parameters that the key leaves out, or in another order.
    IgnoredQuery,
    /// The response could be shared, but its request had cookies that do not select the copy.
    IgnoredCookie,
    /// The response could be shared, but its request had an ignored header, or an `Accept-Language` that is not reduced.
    IgnoredHeader,
    /// A redirect for a request whose query is not the one in its key. The redirect may pass that query on.
    Redirect,
    /// The response gives a keyed cookie or header another value than its request had.
    KeyChanged,
    /// A purge overtook its fetch.
    Purged,
    NoRoom,
    /// A 206 that is not the slice that was asked for, or whose version cannot be told.
    Partial,
}

impl Refusal {
    /// Whether a clean fetch of the same page is expected to be stored.
    pub fn calls_for_clean_fetch(self) -> bool {
        matches!(self, Self::IgnoredQuery | Self::IgnoredCookie | Self::IgnoredHeader)
    }

    /// The reason as `Cache-Status`, spans and `explain` give it.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::Status => "status",
            Self::VaryAll => "vary",
            Self::Stream => "stream",
            Self::Authorization => "authorization",
            Self::PersonalRequest => "personal-request",
            Self::Pod => "pod",
            Self::SetCookie => "set-cookie",
            Self::NoLifetime => "no-lifetime",
            Self::TooManyTags => "too-many-tags",
            Self::Request => "request",
            Self::IgnoredQuery => "ignored-query",
            Self::IgnoredCookie => "ignored-cookie",
            Self::IgnoredHeader => "ignored-header",
            Self::Redirect => "redirect",
            Self::KeyChanged => "key-changed",
            Self::Purged => "purged",
            Self::NoRoom => "no-room",
            Self::Partial => "partial",
        }
    }
}

/// Whether the response's directives let a shared cache store it.
pub fn is_allowed(directives: &Directives, status: StatusCode) -> Result<(), Refusal> {
    // Beside `must-understand`, `no-store` is only for caches that do not know the status (RFC 9111 5.2.2.3).
    let is_understood = directives.must_understand && status.canonical_reason().is_some();
    // Such a response is stored on its own lifetime, and never on a supplied one.
    let is_lifted = is_understood && directives.max_age.or(directives.s_maxage).is_some();
    match (directives.no_store && !is_lifted, directives.private) {
        (true, _) => Err(Refusal::NoStore),
        (_, true) => Err(Refusal::Private),
        _ => Ok(()),
    }
}

/// `received` is the response's header as it came, of which `head` has kept only what may be shared.
pub fn check(head: &Head, received: &HeaderMap, facts: &RequestFacts, supplied: &Supplied) -> Result<(), Refusal> {
    let directives = &head.directives;
    let origin_lifetime = head.origin_lifetime.filter(|_| !directives.no_cache);
    let may_serve_stale = directives.stale_while_revalidate.is_some()
        || directives.stale_if_error.is_some()
        || supplied.is_instant_for(head, facts);
    let is_stream = received.get(CONTENT_TYPE).is_some_and(|value| is_event_stream(value.as_bytes()));
    is_allowed(directives, head.status)?;
    let refusal = if !is_storable_status(head, supplied) {
        Refusal::Status
    } else if is_stream || received.contains_key(TRAILER) {
        Refusal::Stream
    } else if facts.is_authorized && !directives.allows_authorized() {
        Refusal::Authorization
    } else if !may_share(head, facts) {
        if facts.is_for_pod { Refusal::Pod } else { Refusal::PersonalRequest }
    } else if sets_cookie(received)
        && !supplied.ignores_set_cookie
        && origin_lifetime.is_none_or(|lifetime| lifetime == 0)
    {
        Refusal::SetCookie
    } else if supplied.is_instant && supplied.heeds_no_cache(head, facts)
        || supplied.lifetime(head, facts) == 0 && !head.has_validator() && !may_serve_stale
    {
        Refusal::NoLifetime
    } else if head.tags.len() > MAX_TAGS {
        Refusal::TooManyTags
    } else {
        return Ok(());
    };
    Err(refusal)
}

/// Whether a body that is still arriving looks like a live stream, which a later client must not get from its start:
/// it has no length and no lifetime of its own, and says that it is one or has been going for a while.
pub fn is_live(head: &Head, length: Option<u64>, now: Millis) -> bool {
    if length.is_some() || head.origin_lifetime.is_some() {
        return false;
    }
    let content_type = head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let says_so = head.headers.get("x-accel-buffering").is_some_and(|value| value == "no")
        || ["ndjson", "jsonl", "json-seq", "stream"]
            .iter()
            .any(|word| content_type.contains(word) && !content_type.contains("octet"));
    says_so || now > head.timing.received + 5000
}

fn is_storable_status(head: &Head, supplied: &Supplied) -> bool {
    if supplied.for_status(head.status).is_some() {
        return true;
    }
    if supplied.is_instant {
        return head.status.is_success() && !is_about_the_request(head.status);
    }
    let heuristic = is_cacheable_by_default(head.status);
    let understood = !head.directives.must_understand || head.status.canonical_reason().is_some();
    let marked = head.origin_lifetime.is_some() || head.directives.public;
    (heuristic || marked) && understood && !is_about_the_request(head.status)
}

/// Whether the status answers something in one request that is not in the key, and so says nothing of the page.
pub fn is_about_the_request(status: StatusCode) -> bool {
    matches!(status.as_u16(), 100..200 | 206 | 304 | 408 | 412 | 416 | 417 | 428 | 429 | 431)
}

/// The statuses that `stale-if-error` covers (RFC 5861 4).
pub fn is_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502 | 503 | 504)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use pannier_crds::route::Rule;

    use super::*;
    use crate::policy::fixtures::{facts, head, headers};

    #[test]
    fn what_is_stored() {
        let rule = Rule::default();
        for (status, response, request, expected) in [
            (200, "", "", None),
            (404, "", "", None),
            (302, "", "", Some(Refusal::Status)),
            (302, "cache-control: max-age=5", "", None),
            (206, "cache-control: max-age=5", "", Some(Refusal::Status)),
            (599, "cache-control: max-age=5, must-understand", "", Some(Refusal::Status)),
            (200, "cache-control: max-age=5, no-store, must-understand", "", None),
            (599, "cache-control: max-age=5, no-store, must-understand", "", Some(Refusal::NoStore)),
            (200, "cache-control: no-store, must-understand", "", Some(Refusal::NoStore)),
            (200, "cache-control: max-age=5, no-store", "", Some(Refusal::NoStore)),
            (200, "cache-control: max-age=5, private", "", Some(Refusal::Private)),
            (200, "content-type: Text/Event-Stream; charset=utf-8", "", Some(Refusal::Stream)),
            (200, "cache-control: max-age=5", "authorization: x", Some(Refusal::Authorization)),
            (200, "cache-control: s-maxage=5", "authorization: x", None),
            (200, "cache-control: public", "authorization: x", Some(Refusal::PersonalRequest)),
            (200, "", "cookie: a=1", Some(Refusal::PersonalRequest)),
            (200, "cache-control: max-age=0\netag: \"1\"", "cookie: a=1", Some(Refusal::PersonalRequest)),
            (200, "cache-control: max-age=5", "cookie: a=1", None),
            (200, "set-cookie: a=1", "", Some(Refusal::SetCookie)),
            (200, "set-cookie: a=1\ncache-control: max-age=5", "", None),
            (200, "pragma: no-cache", "", Some(Refusal::NoLifetime)),
            (200, "cache-control: no-cache", "", Some(Refusal::NoLifetime)),
            (200, "cache-control: no-cache\netag: \"1\"", "", None),
        ] {
            let supplied = Supplied::new(&rule, Duration::from_secs(60));
            let result = check(&head(status, response), &headers(response), &facts(request, &rule), &supplied);
            assert_eq!(result.err(), expected, "{status} {response} / {request}");
        }
    }
}
