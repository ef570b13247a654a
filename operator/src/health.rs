//! Serves the operator's probe and its metrics, over plain HTTP. Every replica serves both, whether or not it leads.

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::get;
use pannier_telemetry::metrics::{CONTENT_TYPE, text};
use tokio::net::TcpListener;

use crate::cluster::{Cluster, update_gauges};
use crate::metrics;

/// Serves for as long as the process runs. `cluster` is set once this replica leads.
pub async fn serve(listener: TcpListener, cluster: Arc<OnceLock<Arc<Cluster>>>) {
    let router = Router::new().route("/health", get(async || "ok")).route("/metrics", get(scrape));
    let _ = axum::serve(listener, router.with_state(cluster)).await;
}

async fn scrape(State(cluster): State<Arc<OnceLock<Arc<Cluster>>>>) -> impl IntoResponse {
    let cluster = cluster.get();
    metrics::LEADER.set(cluster.is_some().into());
    if let Some(cluster) = cluster {
        update_gauges(cluster);
    }
    ([("content-type", CONTENT_TYPE)], text())
}
