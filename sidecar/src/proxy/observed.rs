//! A request's span and its line in the access log, which both end with the response's body.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Method, Request, Response, Uri};
use hyper::body::{Frame, SizeHint};
use tracing::Span;

use crate::body::Body;
use crate::spans;

/// What nginx logs for a client that left before the response.
const CLIENT_LEFT: u16 = 499;

pub struct Observed {
    pub span: Span,
    line: Option<Line>,
    body: Body,
}

struct Line {
    began: Instant,
    client: IpAddr,
    method: Method,
    host: Option<HeaderValue>,
    target: Uri,
    status: u16,
    cache: Option<HeaderValue>,
    bytes: u64,
}

impl Observed {
    pub fn begin<B>(request: &Request<B>, client: IpAddr, is_logged: bool) -> Self {
        let line = is_logged.then(|| Line {
            began: Instant::now(),
            client,
            method: request.method().clone(),
            host: request.headers().get(HOST).cloned(),
            target: request.uri().clone(),
            status: CLIENT_LEFT,
            cache: None,
            bytes: 0,
        });
        Self { span: spans::proxied(request, client), line, body: Body::default() }
    }

    pub fn follow(mut self, response: Response<Body>) -> Response<Body> {
        spans::record_status(&self.span, Some(response.status()), 500);
        if let Some(line) = &mut self.line {
            line.status = response.status().as_u16();
            line.cache = response.headers().get_all("cache-status").iter().next_back().cloned();
        }
        response.map(|body| {
            self.body = body;
            Body::new(self)
        })
    }
}

impl hyper::body::Body for Observed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { span, line, body } = &mut *self;
        let frame = ready!(span.in_scope(|| Pin::new(body).poll_frame(cx)));
        if let (Some(line), Some(Ok(frame))) = (line, &frame) {
            line.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Observed {
    fn drop(&mut self) {
        let Some(Line { began, client, method, host, target, status, cache, bytes }) = &self.line else { return };
        let [host, cache] = [host, cache].map(|value| value.as_ref().and_then(|value| value.to_str().ok()));
        let (_entered, ms) = (self.span.enter(), began.elapsed().as_micros() as f64 / 1000.0);
        tracing::info!(%client, %method, host, target = target.to_string(), status, bytes, ms, cache, "request");
    }
}
