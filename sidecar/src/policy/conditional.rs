//! Conditional requests, both those answered from the cache and those that validate it (RFC 9110 13, RFC 9111 4.3).

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::coding;
use super::fields::{date, members};
use super::head::Head;

/// Whether the header is one of the two conditions that a cache judges.
pub fn is_condition(name: &HeaderName) -> bool {
    matches!(*name, IF_NONE_MATCH | IF_MODIFIED_SINCE)
}

/// Whether the client already has this response.
pub fn is_not_modified(request: &HeaderMap, head: &Head) -> bool {
    if !head.status.is_success() {
        return false;
    }
    if request.contains_key(IF_NONE_MATCH) {
        return held_etag(request, head).is_some() || members(request, IF_NONE_MATCH).any(|etag| etag == b"*");
    }
    let since = request.get(IF_MODIFIED_SINCE).and_then(date);
    since.is_some_and(|since| head.last_modified().unwrap_or_else(|| head.date()) <= since)
}

/// The tag under which the client has this response, in whichever of our codings.
pub fn held_etag<'a>(request: &'a HeaderMap, head: &Head) -> Option<&'a [u8]> {
    let stored = opaque(head.headers.get(ETAG)?.as_bytes());
    members(request, IF_NONE_MATCH).find(|etag| opaque(&coding::origin_etag(etag)) == stored)
}

/// An entity tag for weak comparison.
fn opaque(etag: &[u8]) -> &[u8] {
    etag.strip_prefix(b"W/").unwrap_or(etag)
}

/// The conditions with which the application can be asked whether `stored` is still current.
fn conditions(stored: &Head) -> impl Iterator<Item = (HeaderName, &HeaderValue)> {
    // `Last-Modified` counts whole seconds. If the fetch may have begun within that second, another edit can have followed
    // under the same date, and the application would answer 304 for a page that has changed (RFC 9110 8.8.2.2).
    let began = stored.date().saturating_sub(stored.timing.received.saturating_sub(stored.timing.requested));
    let may_hide_an_edit = stored.last_modified().is_some_and(|at| began < at + 1000);
    let etag = stored.headers.get(ETAG).map(|etag| (IF_NONE_MATCH, etag));
    let modified = stored.headers.get(LAST_MODIFIED).filter(|_| !may_hide_an_edit);
    etag.into_iter().chain(modified.map(|date| (IF_MODIFIED_SINCE, date)))
}

/// Whether a 304 could prove that `stored` is still current.
pub fn can_validate(stored: &Head) -> bool {
    conditions(stored).next().is_some()
}

/// Replaces the client's conditions with those that validate `stored`, or with none.
pub fn set_validators(request: &mut HeaderMap, stored: Option<&Head>) {
    request.remove(IF_NONE_MATCH);
    request.remove(IF_MODIFIED_SINCE);
    request.extend(stored.into_iter().flat_map(conditions).map(|(name, value)| (name, value.clone())));
}

/// Whether a 304 with these fields is about `stored`. Servers that compress often leave their suffix off its tag.
pub fn confirms(not_modified: &HeaderMap, stored: &Head) -> bool {
    let stem = |etag: &HeaderValue| opaque(etag.as_bytes()).strip_suffix(b"\"").map(<[u8]>::to_vec);
    match (not_modified.get(ETAG).and_then(stem), stored.headers.get(ETAG).and_then(stem)) {
        (Some(new), Some(old)) => matches!(old.strip_prefix(&new[..]), Some(b"" | b"-gzip" | b"-br" | b"-zstd")),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{head, headers};

    #[test]
    fn a_client_s_conditions_are_judged_in_order() {
        let stored = "etag: W/\"a,b\"\nlast-modified: Sun, 09 Sep 2001 01:00:00 GMT";
        for (status, request, expected) in [
            (200, "if-none-match: \"x\", \"a,b\"", true),
            (200, "if-none-match: *", true),
            (404, "if-none-match: *", false),
            (200, "if-none-match: \"x\"\nif-modified-since: Sun, 09 Sep 2001 01:00:00 GMT", false),
            (200, "if-modified-since: Sun, 09 Sep 2001 01:00:00 GMT", true),
            (200, "if-modified-since: Sun, 09 Sep 2001 00:59:59 GMT", false),
            (200, "if-modified-since: yesterday", false),
        ] {
            assert_eq!(is_not_modified(&headers(request), &head(status, stored)), expected, "{request}");
        }
    }

    #[test]
    fn a_date_from_the_second_in_which_the_fetch_began_does_not_validate() {
        for (modified, fetch_took, expected) in [
            ("01:46:40", 0, "if-none-match: \"v\""),
            ("01:46:41", 0, "if-none-match: \"v\""),
            ("01:46:38", 1500, "if-none-match: \"v\""),
            ("01:46:38", 500, "if-none-match: \"v\"\nif-modified-since: Sun, 09 Sep 2001 01:46:38 GMT"),
        ] {
            let mut stored = head(200, &format!("etag: \"v\"\nlast-modified: Sun, 09 Sep 2001 {modified} GMT"));
            stored.timing.requested -= fetch_took;
            let mut request = headers("if-modified-since: Sun, 09 Sep 2001 01:00:00 GMT");
            set_validators(&mut request, Some(&stored));
            assert_eq!(request, headers(expected), "{modified} {fetch_took}");
        }
    }

    #[test]
    fn a_304_for_another_tag_confirms_nothing() {
        let stored = head(200, "etag: \"1-gzip\"");
        for (update, expected) in
            [("", true), ("etag: W/\"1-gzip\"", true), ("etag: \"1\"", true), ("etag: \"2\"", false)]
        {
            assert_eq!(confirms(&headers(update), &stored), expected, "{update}");
        }
    }
}
