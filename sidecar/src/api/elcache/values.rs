//! `/cache/{key}`.

use std::io;
use std::ops::Range;

use async_stream::try_stream;
use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::header::{ACCEPT_RANGES, ALLOW, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};
use hyper::body::Frame;

use super::{parameter, text};
use crate::api::Api;
use crate::body;
use crate::engine::partial;
use crate::objects::Fault;
use crate::policy::fields::number;
use crate::policy::key::Key;
use crate::policy::object::{self, is_set};
use crate::policy::range;
use crate::store::{CHUNK, Found, Opened};

const METHODS: &str = "GET, PUT, POST, DELETE, HEAD, OPTIONS";
const HIT: &str = "x-elcache-hit";

pub fn miss() -> Response {
    ([(HIT, "miss")], text(StatusCode::NOT_FOUND, "key not found")).into_response()
}

pub async fn handle(api: &Api, key: &Key, request: Request) -> Result<Response, Fault> {
    match *request.method() {
        Method::GET | Method::HEAD => {
            let (head, query) = (request.method() == Method::HEAD, parameter(&request, "range").map(str::to_owned));
            let fields = request.into_parts().0.headers;
            let Some(found) = api.objects.get(key).await? else { return Ok(miss()) };
            let len = found.body.size();
            let ranges = match query {
                _ if head => None,
                Some(text) => Some(offset_and_length(&text, len)?),
                None if len == 0 && fields.contains_key("range") => Some(Vec::new()),
                None => range::requested(&fields, &found.entry.head, len),
            };
            Ok(read(found, ranges).await)
        }
        Method::PUT | Method::POST => {
            let (head, body) = request.into_parts();
            let to_disk = !is_set(&head.headers, "x-elcache-no-disk");
            if !to_disk && is_set(&head.headers, object::NO_MEMORY) {
                return Err(Fault::Invalid(
                    "with both No-Memory and No-Disk there is nowhere to keep the value".into(),
                ));
            }
            crate::metrics::OBJECT_BYTES_WRITTEN.inc_by(api.objects.put(key, &head.headers, body, to_disk).await?);
            Ok(StatusCode::CREATED.into_response())
        }
        Method::DELETE => {
            Ok(if api.objects.delete(key).await? { StatusCode::NO_CONTENT.into_response() } else { miss() })
        }
        Method::OPTIONS => Ok([(ALLOW, METHODS), (ACCEPT_RANGES, "bytes")].into_response()),
        _ => Ok(([(ALLOW, METHODS)], text(StatusCode::METHOD_NOT_ALLOWED, "method not allowed")).into_response()),
    }
}

/// No range, if it starts past the end.
fn offset_and_length(text: &str, len: u64) -> Result<Vec<Range<u64>>, Fault> {
    let numbers =
        text.split_once('-').and_then(|(offset, count)| number(offset.as_bytes()).zip(number(count.as_bytes())));
    let fault = || Fault::Invalid("range is an offset and a length above zero, such as range=0-100".into());
    let (offset, count) = numbers.filter(|(_, count)| *count > 0).ok_or_else(fault)?;
    Ok((offset < len).then(|| offset..offset.saturating_add(count).min(len)).into_iter().collect())
}

async fn read(Found { entry, body: content, .. }: Found, ranges: Option<Vec<Range<u64>>>) -> Response {
    let len = content.size();
    for part in ranges.clone().unwrap_or_else(|| std::iter::once(0..len).collect()) {
        if !content.has(part).await {
            return miss();
        }
    }
    let mut headers = http::HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    for (name, value) in object::RETURNED.iter().filter_map(|name| Some((*name, entry.head.headers.get(*name)?))) {
        headers.insert(name, value.clone());
    }
    headers.insert(HIT, HeaderValue::from_static(if ranges.is_some() { "partial" } else { "hit" }));
    headers.insert("x-elcache-size", len.into());
    headers.insert("x-elcache-chunks", len.div_ceil(CHUNK).into());
    headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    match ranges.as_deref() {
        Some([]) => (
            [(CONTENT_RANGE, format!("bytes */{len}"))],
            text(StatusCode::RANGE_NOT_SATISFIABLE, "the range is past the end"),
        )
            .into_response(),
        Some(ranges) => partial::response(headers, len, ranges, |part| stream(content.clone(), part)).into_response(),
        None => (headers, [(CONTENT_LENGTH, len)], Body::new(stream(content, 0..len))).into_response(),
    }
}

/// It breaks off where the files turn out to be damaged.
fn stream(content: Opened, mut part: Range<u64>) -> body::Body {
    body::streamed(try_stream! {
        while !part.is_empty() {
            let mut data = content.read(part.start).await.map_err(io::Error::other)?;
            data.truncate(usize::try_from(part.end - part.start).unwrap_or(usize::MAX));
            part.start += data.len() as u64;
            yield Frame::data(data);
        }
    })
}
