//! Which bytes of a stored response a request asks for (RFC 9110 14).

use std::ops::Range;

use http::header::{CONTENT_ENCODING, CONTENT_RANGE, ETAG, IF_RANGE, LAST_MODIFIED, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::fields::{number, split_once};
use super::head::Head;

/// A request for more ranges gets the whole body.
const MAX_RANGES: usize = 64;

/// The ranges to send of a body of `len`: `None` for the whole of it, and none if it has nothing that was asked for.
pub fn requested(request: &HeaderMap, head: &Head, len: u64) -> Option<Vec<Range<u64>>> {
    let mut lines = request.get_all(RANGE).iter();
    let line = lines.next().filter(|_| lines.next().is_none() && head.status == StatusCode::OK && len > 0)?;
    if request.get(IF_RANGE).is_some_and(|wanted| strong_validators(head).all(|validator| validator != wanted)) {
        return None;
    }
    parse(line.as_bytes(), len)
}

/// Those that change whenever a byte of the body does (RFC 9110 8.8.1, 8.8.2.2).
pub fn strong_validators(head: &Head) -> impl Iterator<Item = &HeaderValue> {
    let etag = head.headers.get(ETAG).filter(|etag| etag.as_bytes().starts_with(b"\""));
    let had_settled = head.last_modified().is_some_and(|at| at + 1000 <= head.date());
    etag.into_iter().chain(head.headers.get(LAST_MODIFIED).filter(|_| had_settled))
}

/// Whether nothing in `other` says that it is another version of the body than `head`'s.
pub fn agrees(head: &Head, other: &HeaderMap) -> bool {
    [ETAG, LAST_MODIFIED].iter().all(|name| other.get(name).is_none_or(|value| head.headers.get(name) == Some(value)))
        && head.headers.get(CONTENT_ENCODING) == other.get(CONTENT_ENCODING)
}

/// Whether a strong validator proves that `other` is about the very bytes that `head` is.
pub fn is_same_version(head: &Head, other: &HeaderMap) -> bool {
    let is_there = |validator| [ETAG, LAST_MODIFIED].iter().any(|name| other.get(name) == Some(validator));
    agrees(head, other) && strong_validators(head).next().is_some_and(is_there)
}

/// Where the first of the requested ranges starts, as far as that is known without the body's length.
pub fn first_offset(request: &HeaderMap) -> Option<u64> {
    let first = parse(request.get(RANGE)?.as_bytes(), u64::MAX)?.first()?.start;
    Some(if first > u64::MAX / 2 { 0 } else { first })
}

/// Whether the request is for one range, which lies within one of the body's slices of `size`.
pub fn within_one(request: &HeaderMap, size: u64) -> bool {
    let ranges = request.get(RANGE).and_then(|line| parse(line.as_bytes(), u64::MAX));
    matches!(ranges.as_deref(), Some([only]) if only.end < u64::MAX && only.start / size == (only.end - 1) / size)
}

/// The `Range` that asks for `span`, which is open if it ends at `u64::MAX`.
pub fn field(span: Range<u64>) -> Option<HeaderValue> {
    let last = if span.end == u64::MAX { String::new() } else { span.end.checked_sub(1)?.to_string() };
    format!("bytes={}-{last}", span.start).try_into().ok()
}

/// A `Content-Range`: the bytes that a response holds, and the length of the whole.
pub fn held(response: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (range, len) = split_once(response.get(CONTENT_RANGE)?.as_bytes().strip_prefix(b"bytes ")?, b'/');
    let (first, last) = split_once(range, b'-');
    let (first, last, len) = (number(first)?, number(last?)?, number(len?)?);
    (first <= last && last < len && len <= u64::MAX / 2).then(|| (first..last + 1, len))
}

fn parse(line: &[u8], len: u64) -> Option<Vec<Range<u64>>> {
    let (unit, set) = split_once(line, b'=');
    let set = set.filter(|_| unit.eq_ignore_ascii_case(b"bytes"))?;
    let range = |spec| match split_once(spec, b'-') {
        (b"", suffix) => Some(len.saturating_sub(number(suffix?)?)..len),
        (first, Some(b"")) => Some(number(first)?..len),
        (first, last) => {
            let (first, last) = (number(first)?, number(last?)?);
            (first <= last).then(|| first..last.saturating_add(1).min(len))
        }
    };
    let specs = set.split(|byte| *byte == b',').map(<[u8]>::trim_ascii).filter(|spec| !spec.is_empty());
    let mut ranges: Vec<_> = specs.take(MAX_RANGES + 1).map(range).collect::<Option<_>>()?;
    let is_reasonable = (1..=MAX_RANGES).contains(&ranges.len());
    ranges.retain(|range| !range.is_empty());
    // Overlapping ranges must not make the response larger than the body.
    let total = ranges.iter().fold(0_u64, |total, range| total.saturating_add(range.end - range.start));
    (is_reasonable && total <= len).then_some(ranges)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::fixtures::{head, headers};

    #[test]
    fn ranges_of_ten_bytes() {
        for (line, expected) in [
            ("bytes=0-0", "Some([0..1])"),
            ("Bytes=7-, -2", "Some([7..10, 8..10])"),
            ("bytes=5-99999999999999999999999", "Some([5..10])"),
            ("bytes=-20", "Some([0..10])"),
            ("bytes=10-, 1-1", "Some([1..2])"),
            ("bytes=10-, -0", "Some([])"),
            ("bytes=0-, 0-", "None"),
            ("bytes=5-4", "None"),
            ("bytes=", "None"),
            ("items=0-1", "None"),
        ] {
            assert_eq!(format!("{:?}", parse(line.as_bytes(), 10)), expected, "{line}");
        }
    }

    #[test]
    fn if_range_needs_a_strong_match() {
        let (old, just_now) = ("Sun, 09 Sep 2001 01:00:00 GMT", "Sun, 09 Sep 2001 01:46:40 GMT");
        for (field, stored, sent, expected) in [
            ("etag", "\"a\"", "\"a\"", true),
            ("etag", "\"a\"", "\"b\"", false),
            ("etag", "W/\"a\"", "W/\"a\"", false),
            ("last-modified", old, old, true),
            ("last-modified", just_now, just_now, false),
        ] {
            let request = headers(&format!("range: bytes=0-0\nif-range: {sent}"));
            assert_eq!(
                requested(&request, &head(200, &format!("{field}: {stored}")), 10).is_some(),
                expected,
                "{sent}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::policy::fixtures::seeded())]

        #[test]
        fn ranges_lie_within_the_body(line in "bytes=([0-9]{0,2}-[0-9]{0,21}[, ]{1,2}){0,4}", len in 1..200_u64) {
            let ranges = parse(line.as_bytes(), len).unwrap_or_default();
            prop_assert!(ranges.iter().all(|range| range.start < range.end && range.end <= len));
        }
    }
}
