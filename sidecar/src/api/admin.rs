//! The admin port.

use axum::routing::get;
use axum::{Json, Router};
use http::StatusCode;
use serde_json::json;
use tokio_util::sync::CancellationToken;

/// `/ready` fails until `ready` fires, and again once `stop` has.
pub fn router(ready: CancellationToken, stop: CancellationToken) -> Router {
    let readiness = async move || {
        let (code, status) = match (ready.is_cancelled(), stop.is_cancelled()) {
            (_, true) => (StatusCode::SERVICE_UNAVAILABLE, "stopping"),
            (false, _) => (StatusCode::SERVICE_UNAVAILABLE, "starting"),
            (true, _) => (StatusCode::OK, "ready"),
        };
        (code, Json(json!({"status": status})))
    };
    Router::new().route("/health", get(async || Json(json!({"status": "healthy"})))).route("/ready", get(readiness))
}
