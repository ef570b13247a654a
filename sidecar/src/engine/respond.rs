//! Turns stored entries, and origin responses on their way into the store, into responses.

use futures_util::stream::try_unfold;
use http::header::{AGE, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Method, Response, StatusCode, request};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};

use super::partial;
use crate::body::{self, Body};
use crate::clock;
use crate::policy::conditional::is_not_modified;
use crate::policy::range;
use crate::store::{BlobReader, Entry, Fill, Opened};

pub fn text(status: StatusCode, message: &str) -> Response<Body> {
    let mut response = Response::new(body::full(format!("{message}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

pub fn stored(request: &request::Parts, entry: &Entry, content: Opened) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.headers_mut() = entry.head.headers.clone();
    response.headers_mut().insert(AGE, (entry.head.age(clock::now()) / 1000).into());
    if is_not_modified(&request.headers, &entry.head) {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        for name in [CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_TYPE] {
            response.headers_mut().remove(name);
        }
        return response;
    }
    let len = entry.content.size();
    if request.method == Method::GET
        && let Some(ranges) = range::requested(&request.headers, &entry.head, len)
    {
        return partial::response(response.into_parts().0.headers, content, len, &ranges);
    }
    *response.status_mut() = entry.head.status;
    if entry.head.status != StatusCode::NO_CONTENT {
        response.headers_mut().insert(CONTENT_LENGTH, len.into());
    }
    if request.method != Method::HEAD {
        let next = |mut reader: BlobReader| async { Ok(reader.next().await?.map(|data| (Frame::data(data), reader))) };
        *response.body_mut() = match content {
            Opened::Memory(bytes) => body::full(bytes),
            Opened::Disk(reader) => body::streamed(try_unfold(reader, next)),
        };
    }
    response
}

/// Passes `origin` on while writing it to `fill`. The entry is published before the last byte is passed on, so whoever
/// has read the response can count on a hit. A body that breaks off, or ends in trailers, is not stored.
pub async fn filling(origin: Body, fill: Fill) -> Body {
    if origin.is_end_stream() {
        fill.finish().await;
        return origin;
    }
    body::streamed(try_unfold((origin, Some(fill)), |(mut origin, mut fill): (Body, Option<Fill>)| async move {
        let frame = origin.frame().await.transpose()?;
        if let Some(frame) = &frame {
            fill = match fill.zip(frame.data_ref()) {
                Some((fill, data)) => fill.write(data).await,
                None => None,
            };
        }
        if let Some(fill) = fill.take_if(|_| frame.is_none() || origin.is_end_stream()) {
            fill.finish().await;
        }
        Ok(frame.map(|frame| (frame, (origin, fill))))
    }))
}
