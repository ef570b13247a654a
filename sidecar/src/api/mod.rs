//! Pannier's own HTTP APIs. Each is a thin translation onto the engine, and keeps the error shape that its clients know.

mod access;
pub mod admin;
mod advise;
mod all_replicas;
mod cms;
pub mod control;
mod dashboard;
mod dwaar;
mod edgecomet;
mod elcache;
mod explain;
mod limit;
pub mod methods;
mod metrics;
pub mod peer_port;
mod popular;
pub mod probes;
mod questions;
mod scope;
pub mod server;
mod spare;
mod stats;
mod tavern;
mod wait0;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use http::{HeaderMap, HeaderName, Request, StatusCode};
use pannier_crds::flags::{Networks, PlainPurge};
use serde_json::Value;
use tracing::Instrument;

pub use self::access::{Peer, User};
use crate::config::tokens::{Secret, Token};
use crate::config::wait0::Invalidation;
use crate::engine::{Engine, Pipeline, Purger, Reach, Services};
use crate::objects::Objects;
use crate::warmup::Board;
use crate::{refusal, spans};

/// The bytes of `--memory` and `--disk`.
#[derive(Clone, Copy)]
pub struct Budgets {
    pub memory: u64,
    pub disk: u64,
}

pub struct Settings {
    pub budgets: Budgets,
    pub purge_allow: Networks,
    pub purge_header: HeaderName,
    pub plain_purge: PlainPurge,
    pub purge_rate_limit: u32,
    pub dwaar_token: Option<Secret>,
    pub scheduler_control: bool,
    pub invalidation: Invalidation,
    /// Of `USER:PASSWORD`.
    pub dashboard_login: Option<Secret>,
    pub dashboard_rate_limit: u32,
    pub trusted_proxies: Networks,
}

pub struct Api {
    services: Services,
    purger: Arc<Purger>,
    /// Answers the requests for pages that come on the peer port.
    pipeline: Arc<Pipeline>,
    objects: Arc<Objects>,
    warmups: Arc<Board>,
    settings: Settings,
    pub tokens: ArcSwap<Vec<Token>>,
    started: Instant,
    snapshot: wait0::Snapshot,
    dashboard: dashboard::Dashboard,
    dwaar_limit: limit::Limit<()>,
}

impl Api {
    pub fn start(
        services: Services,
        engine: &Engine,
        objects: Arc<Objects>,
        warmups: Arc<Board>,
        settings: Settings,
        tokens: Vec<Token>,
    ) -> Arc<Self> {
        let dashboard = dashboard::Dashboard::start(&services, &settings);
        let (tokens, dwaar_limit) = (ArcSwap::from_pointee(tokens), limit::Limit::new(settings.purge_rate_limit));
        Arc::new(Self {
            services,
            purger: Arc::clone(&engine.purger),
            pipeline: Arc::clone(&engine.pipeline),
            objects,
            warmups,
            settings,
            tokens,
            started: Instant::now(),
            snapshot: Default::default(),
            dashboard,
            dwaar_limit,
        })
    }

    /// `/wait0` and all under it, which both ports serve.
    pub fn wait0_router(self: &Arc<Self>) -> Router {
        wait0::routes()
            .merge(explain::routes())
            .merge(advise::routes())
            .merge(dashboard::routes(self))
            .fallback(async || wait0::not_found())
            .with_state(Arc::clone(self))
    }
}

/// Every purge over HTTP is relayed. With `Pannier-Wait: all`, its answer waits for every replica.
fn reach(headers: &HeaderMap) -> Reach {
    if headers.get("pannier-wait").is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"all")) {
        Reach::Awaited
    } else {
        Reach::Relayed
    }
}

async fn traced<B, F: Future<Output = Response>>(
    request: Request<B>,
    answer: impl FnOnce(Request<B>) -> F,
) -> Response {
    let span = spans::own(&request);
    let response = answer(request).instrument(span.clone()).await;
    spans::record_status(&span, Some(response.status()), 500);
    response
}

fn reply(status: StatusCode, body: Value) -> Response {
    (status, [("cache-control", "no-store")], Json(body)).into_response()
}

/// Logs an API's error. A 404 is left out, because it is also the ordinary answer for a value or a page that is not stored.
fn log_refusal(status: StatusCode, why: impl Display) {
    if status.as_u16() >= 400 && status != StatusCode::NOT_FOUND {
        refusal::log(status, format_args!("API call refused: {why}"));
    }
}

/// The shape that wait0 and Dwaar share.
fn error(status: StatusCode, message: &str) -> Response {
    log_refusal(status, message);
    reply(status, serde_json::json!({"error": message}))
}
