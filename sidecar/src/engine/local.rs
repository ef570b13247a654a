//! Responses that Pannier writes by itself, without the application.

use std::fmt::Display;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use pannier_crds::url::Upstream;

use crate::body::{self, Body};
use crate::origin::OriginError;
use crate::overload::Exhausted;
use crate::refusal;

/// A response whose body is one line of text.
pub fn text(status: StatusCode, message: &str) -> Response<Body> {
    let mut response = Response::new(body::full(format!("{message}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

/// The answer to a request that Pannier refuses. The reason is in its body, and is also logged.
pub fn refusal(status: StatusCode, why: impl Display) -> Response<Body> {
    refusal::log(status, &why);
    text(status, &format!("pannier: {why}"))
}

/// The 502 or 504 for a request that the application did not answer. Only the log has the address and the details.
pub(super) fn unreachable(upstream: &Upstream, error: OriginError) -> Response<Body> {
    if let Some(exhausted) = Exhausted::behind(&error) {
        return exhausted.response();
    }
    let status = error.status();
    let response = text(status, &format!("pannier: {error}"));
    refusal::log(status, format_args!("{upstream}: {:#}", anyhow::Error::new(error)));
    response
}
