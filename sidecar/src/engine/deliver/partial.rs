//! Turns a whole stored response into a 206 or a 416 (RFC 9110 15.3.7).

use std::ops::Range;

use futures_util::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use http_body_util::BodyStream;

use crate::body::{self, Body};
use crate::engine::local;

/// `headers` are those of the whole response, whose body has `len` bytes. `read` gives a part of it, and does its work
/// only when that is polled.
pub fn response(
    mut headers: HeaderMap,
    len: u64,
    ranges: &[Range<u64>],
    mut read: impl FnMut(Range<u64>) -> Body,
) -> Response<Body> {
    let mut length: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let content_range = |range: &Range<u64>| format!("bytes {}-{}/{len}", range.start, range.end - 1);
    let body = match ranges {
        [] => {
            let mut response = local::text(StatusCode::RANGE_NOT_SATISFIABLE, "pannier: no such range");
            set(response.headers_mut(), CONTENT_RANGE, format!("bytes */{len}"));
            return response;
        }
        [range] => {
            set(&mut headers, CONTENT_RANGE, content_range(range));
            read(range.clone())
        }
        _ => {
            let boundary = format!("{:032x}", fastrand::u128(..));
            let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
            let content_type = content_type.map(|value| format!("Content-Type: {value}\r\n")).unwrap_or_default();
            set(&mut headers, CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"));
            let mut framing = |text: String| {
                length += text.len() as u64;
                body::full(text)
            };
            let mut parts = Vec::new();
            for range in ranges {
                let head = format!("\r\n--{boundary}\r\n{content_type}Content-Range: {}\r\n\r\n", content_range(range));
                parts.extend([framing(head), read(range.clone())]);
            }
            parts.push(framing(format!("\r\n--{boundary}--\r\n")));
            body::streamed(stream::iter(parts).flat_map(BodyStream::new))
        }
    };
    headers.insert(CONTENT_LENGTH, length.into());
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (StatusCode::PARTIAL_CONTENT, headers);
    response
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: String) {
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(name, value);
    }
}
