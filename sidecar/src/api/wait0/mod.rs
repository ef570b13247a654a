//! wait0's stats and invalidation.

pub mod invalidate;
pub mod stats;

use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use http::header::ALLOW;
use http::{HeaderMap, HeaderValue, Method, StatusCode};

pub use self::stats::Snapshot;
use super::{Api, error};
use crate::config::tokens::Scope;

pub fn owns(path: &str) -> bool {
    path.strip_prefix("/wait0").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

pub fn routes() -> Router<Arc<Api>> {
    Router::new()
        .route("/wait0", any(stats::handle))
        .route("/wait0/", any(stats::handle))
        .route("/wait0/invalidate", any(invalidate::handle))
}

pub fn not_found() -> Response {
    (StatusCode::NOT_FOUND, "404 page not found\n").into_response()
}

/// Gives the `answer` to a GET whose token may read statistics, and refuses any other request.
pub async fn for_stats_reader(
    api: &Api,
    method: &Method,
    headers: &HeaderMap,
    answer: impl Future<Output = Response>,
) -> Response {
    match api.authorize_bearer(headers, Scope::StatsRead) {
        _ if method != Method::GET => only("GET"),
        Ok(_) => answer.await,
        Err(denied) => denied.response(),
    }
}

pub fn only(method: &'static str) -> Response {
    let mut response = error(StatusCode::METHOD_NOT_ALLOWED, "method not allowed");
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(method));
    response
}
