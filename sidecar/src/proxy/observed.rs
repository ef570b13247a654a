//! A request's span and its line in the access log, which both end with the response's body.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::header::{CACHE_STATUS, HOST};
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use hyper::body::{Frame, SizeHint};
use pannier_telemetry::frequent::{self, Value};
use pannier_telemetry::sampling::Sampling;
use tracing::{Instrument, Span};

use super::Visitor;
use crate::body::Body;
use crate::engine::{DirectHit, RelayedHead};
use crate::spans;

/// What nginx logs for a client that left before the response.
const CLIENT_LEFT: u16 = 499;

pub struct Observed {
    /// A request that is not sampled has none until [`Self::ensure_span`].
    pub span: Span,
    /// `None` if tracing is off.
    sampling: Option<Sampling>,
    /// It is boxed, so that a request which is not logged does not carry its size from one future to the next.
    line: Option<Box<Line>>,
    body: Option<Body>,
}

struct Line {
    began: Instant,
    client: Option<HeaderValue>,
    method: Method,
    host: Option<HeaderValue>,
    target: Uri,
    status: u16,
    cache: Option<HeaderValue>,
    bytes: u64,
}

impl Observed {
    /// `None` if the request is neither logged nor traced.
    pub fn begin<B>(request: &Request<B>, visitor: &Visitor, is_logged: bool) -> Option<Self> {
        let sampling = pannier_telemetry::is_tracing().then(|| Sampling::of(request.headers()));
        let line = (is_logged && tracing::event_enabled!(tracing::Level::INFO)).then(|| {
            Box::new(Line {
                began: Instant::now(),
                client: visitor.field.clone(),
                method: request.method().clone(),
                host: request.headers().get(HOST).cloned(),
                target: request.uri().clone(),
                status: CLIENT_LEFT,
                cache: None,
                bytes: 0,
            })
        });
        if sampling.is_none() && line.is_none() {
            return None;
        }
        let mut observed = Self { span: Span::none(), sampling, line, body: None };
        if sampling.is_some_and(|sampling| sampling.may_be_sampled) {
            observed.ensure_span(request, visitor);
        }
        Some(observed)
    }

    pub fn lacks_span(&self) -> bool {
        self.sampling.is_some() && self.span.is_none()
    }

    /// Gives the request a span even if it is not sampled, so that the application is told of that decision.
    pub fn ensure_span<B>(&mut self, request: &Request<B>, visitor: &Visitor) {
        if let Some(sampling) = self.sampling.filter(|_| self.lacks_span()) {
            self.span = spans::proxied(request, visitor.address);
            sampling.start(&self.span);
        }
    }

    /// Ends the observation of a direct hit, whose body has been written unless the client has left.
    pub fn end_with(mut self, hit: &DirectHit, is_written: bool) {
        if !self.span.is_none() {
            spans::record_status(&self.span, Some(hit.status()), 500);
        }
        if let Some(mut line) = self.line.take() {
            line.status = hit.status().as_u16();
            line.bytes = if is_written { hit.body_length() } else { 0 };
            self.log(&line, Some(hit.cache_status()));
        }
    }

    /// Has the observation end with the response's body.
    pub fn follow(self, response: Response<Body>) -> Response<Body> {
        let status = response.status();
        let cache_status = response.headers().get_all(CACHE_STATUS).iter().next_back().cloned();
        response.map(|body| self.follow_body(status, cache_status, body))
    }

    /// The same as [`Self::follow`], for a relayed response.
    pub fn follow_relayed(self, head: &RelayedHead, body: Body) -> Body {
        self.follow_body(head.status, HeaderValue::from_bytes(head.cache_status()).ok(), body)
    }

    fn follow_body(mut self, status: StatusCode, cache_status: Option<HeaderValue>, body: Body) -> Body {
        spans::record_status(&self.span, Some(status), 500);
        if let Some(line) = &mut self.line {
            line.status = status.as_u16();
            line.cache = cache_status;
        }
        self.body = Some(body);
        Body::new(self)
    }

    fn log(&self, line: &Line, cache: Option<&str>) {
        let absolute = line.target.authority().map(|_| line.target.to_string());
        let target = absolute.as_deref().or(line.target.path_and_query().map(PathAndQuery::as_str));
        let fields = [
            ("client", text(&line.client).map_or(Value::Absent, Value::Word)),
            ("method", Value::Word(line.method.as_str())),
            ("host", text(&line.host).map_or(Value::Absent, Value::Text)),
            ("target", target.map_or(Value::Absent, Value::Text)),
            ("status", Value::Number(line.status.into())),
            ("bytes", Value::Number(line.bytes)),
            ("ms", Value::Thousandths(line.began.elapsed().as_micros() as u64)),
            ("cache", cache.map_or(Value::Absent, Value::Text)),
        ];
        frequent::log("request", &fields, self.sampling.and_then(|sampling| sampling.ids(&self.span)));
    }
}

/// Waits for a response within the request's span, and has the observation end with that response's body.
pub async fn watching(
    observed: Option<Observed>,
    answer: Pin<&mut impl Future<Output = Response<Body>>>,
) -> Response<Body> {
    let Some(observed) = observed else { return answer.await };
    let response = answer.instrument(observed.span.clone()).await;
    observed.follow(response)
}

fn text(value: &Option<HeaderValue>) -> Option<&str> {
    value.as_ref()?.to_str().ok()
}

impl hyper::body::Body for Observed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { span, line, body: Some(body), .. } = &mut *self else { return Poll::Ready(None) };
        let frame = ready!(span.in_scope(|| Pin::new(body).poll_frame(cx)));
        if let (Some(line), Some(Ok(frame))) = (line, &frame) {
            line.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or_else(SizeHint::default, Body::size_hint)
    }
}

impl Drop for Observed {
    fn drop(&mut self) {
        if let Some(line) = &self.line {
            self.log(line, text(&line.cache));
        }
    }
}
