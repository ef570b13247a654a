//! Turns a whole stored response into a 206 or a 416 (RFC 9110 15.3.7).

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use bytes::Bytes;
use futures_util::stream::try_unfold;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use hyper::body::Frame;

use super::respond;
use crate::body::{self, Body};
use crate::store::Opened;

/// Text that frames a part, and then a range of the body. Either may be empty.
type Part = (Bytes, Range<u64>);

/// `headers` are those of the whole response, whose body is `content` and has `len` bytes.
pub fn response(mut headers: HeaderMap, content: Opened, len: u64, ranges: &[Range<u64>]) -> Response<Body> {
    let content_range = |range: &Range<u64>| format!("bytes {}-{}/{len}", range.start, range.end - 1);
    let parts: VecDeque<Part> = match ranges {
        [] => {
            let mut response = respond::text(StatusCode::RANGE_NOT_SATISFIABLE, "pannier: no such range");
            set(response.headers_mut(), CONTENT_RANGE, format!("bytes */{len}"));
            return response;
        }
        [range] => {
            set(&mut headers, CONTENT_RANGE, content_range(range));
            [(Bytes::new(), range.clone())].into()
        }
        _ => {
            let boundary = format!("{:032x}", fastrand::u128(..));
            let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
            let content_type = content_type.map(|value| format!("Content-Type: {value}\r\n")).unwrap_or_default();
            set(&mut headers, CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"));
            let part = |range: &Range<u64>| {
                let head = format!("\r\n--{boundary}\r\n{content_type}Content-Range: {}\r\n\r\n", content_range(range));
                (head.into(), range.clone())
            };
            ranges.iter().map(part).chain([(format!("\r\n--{boundary}--\r\n").into(), 0..0)]).collect()
        }
    };
    let length: u64 = parts.iter().map(|(text, range)| text.len() as u64 + (range.end - range.start)).sum();
    headers.insert(CONTENT_LENGTH, length.into());
    let mut response = Response::new(body::streamed(try_unfold((content, parts), |(mut content, mut parts)| async {
        Ok(next(&mut content, &mut parts).await?.map(|data| (Frame::data(data), (content, parts))))
    })));
    (*response.status_mut(), *response.headers_mut()) = (StatusCode::PARTIAL_CONTENT, headers);
    response
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: String) {
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(name, value);
    }
}

async fn next(content: &mut Opened, parts: &mut VecDeque<Part>) -> io::Result<Option<Bytes>> {
    while let Some((text, range)) = parts.front_mut() {
        if !text.is_empty() {
            return Ok(Some(std::mem::take(text)));
        }
        if !range.is_empty() {
            let mut data = match content {
                Opened::Memory(bytes) => bytes.slice(range.start as usize..),
                Opened::Disk(reader) => reader.read_at(range.start).await?,
            };
            data.truncate(usize::try_from(range.end - range.start).unwrap_or(usize::MAX));
            range.start += data.len() as u64;
            return Ok(Some(data));
        }
        parts.pop_front();
    }
    Ok(None)
}
