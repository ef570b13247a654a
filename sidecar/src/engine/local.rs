//! Responses that Pannier writes by itself, without the application.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use pannier_crds::url::Upstream;

use crate::body::{self, Body};
use crate::origin::OriginError;

/// A response whose body is one line of text.
pub fn text(status: StatusCode, message: &str) -> Response<Body> {
    let mut response = Response::new(body::full(format!("{message}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

/// Logs why the application did not answer, and returns the 502 or 504 for the client.
pub(super) fn unreachable(upstream: &Upstream, error: OriginError) -> Response<Body> {
    let response = text(error.status(), "pannier: the application did not answer");
    tracing::warn!(%upstream, "{:#}", anyhow::Error::new(error));
    response
}
