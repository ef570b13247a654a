//! wait0's stats and invalidation.

pub mod invalidate;
pub mod stats;

use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use http::header::ALLOW;
use http::{HeaderValue, StatusCode};

pub use self::stats::Snapshot;
use super::{Api, error};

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

pub fn only(method: &'static str) -> Response {
    let mut response = error(StatusCode::METHOD_NOT_ALLOWED, "method not allowed");
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(method));
    response
}
