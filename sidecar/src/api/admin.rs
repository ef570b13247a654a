//! The admin port, and the Unix socket that serves the same.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use http::StatusCode;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::{Api, dwaar, edgecomet, reply, wait0};

/// `/ready` fails until `ready` fires, and again once `stop` has.
pub fn router(api: &Arc<Api>, ready: CancellationToken, stop: CancellationToken) -> Router {
    let readiness = async move |State(api): State<Arc<Api>>| {
        let (code, status) = match (ready.is_cancelled(), stop.is_cancelled()) {
            (_, true) => (StatusCode::SERVICE_UNAVAILABLE, "stopping"),
            (false, _) if api.warmups.all().is_empty() => (StatusCode::SERVICE_UNAVAILABLE, "starting"),
            (false, _) => (StatusCode::SERVICE_UNAVAILABLE, "warming up"),
            (true, _) => (StatusCode::OK, "ready"),
        };
        reply(code, json!({"status": status}))
    };
    let own = Router::new()
        .route("/health", get(async || reply(StatusCode::OK, json!({"status": "healthy"}))))
        .route("/ready", get(readiness));
    let unknown =
        async |uri: http::Uri| if wait0::owns(uri.path()) { wait0::not_found() } else { edgecomet::not_found() };
    own.merge(dwaar::routes())
        .merge(edgecomet::routes())
        .with_state(Arc::clone(api))
        .merge(api.wait0_router())
        .fallback(unknown)
}
