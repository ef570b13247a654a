//! What `pannier purge`, `explain`, `stats`, `advise` and `warm` call, on a socket that only the sidecar's own user and
//! root may use. They are the same binary as the sidecar, so these routes are no interface.

use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode, Uri};
use pannier_crds::purge::CachePurgeSpec;
use serde_json::json;
use tokio::net::UnixStream;

use super::access::User;
use super::scope::RouteScope;
use super::{Api, advise, all_replicas, error, explain, reach, reply, stats};
use crate::engine::{Order, Refresh};
use crate::policy::head::Cause;
use crate::store::Selection;

pub fn router(api: &Arc<Api>) -> Router {
    let own = UnixStream::pair().and_then(|(socket, _)| socket.peer_cred()).ok().map(|own| own.uid());
    let guard = move |ConnectInfo(User(user)): ConnectInfo<User>, request: Request, next: Next| async move {
        if user.is_some() && [Some(0), own].contains(&user) {
            return next.run(request).await;
        }
        error(StatusCode::FORBIDDEN, "only the user that runs the sidecar, or root, may do this")
    };
    Router::new()
        .route("/purge", post(purge))
        .route(
            "/explain",
            get(async |State(api): State<Arc<Api>>, uri: Uri| explain::here_or_everywhere(&api, &uri).await),
        )
        .route(
            "/advise",
            get(async |State(api): State<Arc<Api>>, uri: Uri| advise::here_or_everywhere(&api, &uri).await),
        )
        .route("/stats", get(stats))
        .route("/warm", post(warm).get(async |State(api): State<Arc<Api>>| Json(api.warmups.all())))
        .layer(from_fn(guard))
        .with_state(Arc::clone(api))
}

async fn purge(State(api): State<Arc<Api>>, headers: HeaderMap, Json(spec): Json<CachePurgeSpec>) -> Response {
    let selection = match Selection::of(&spec) {
        Ok(selection) => selection,
        Err(invalid) => return error(StatusCode::BAD_REQUEST, &invalid.to_string()),
    };
    let refresh = spec.refresh.then_some(Refresh { cause: Cause::Purge, batch: None, fallback: None });
    let order =
        Order { refresh, reach: reach(&headers), ..Order::new(selection, "pannier purge", "a local user".into()) };
    match api.purger.purge(order).await {
        Ok(entries) => reply(StatusCode::OK, json!({"entries": entries, "relayed": api.purger.has_replicas()})),
        Err(fault) => error(fault.status(), &fault.to_string()),
    }
}

async fn stats(State(api): State<Arc<Api>>, uri: Uri) -> Response {
    if all_replicas::is_asked_for(&uri) {
        return reply(StatusCode::OK, stats::of_all_replicas(&api).await);
    }
    reply(StatusCode::OK, stats::of_pod(&api, &RouteScope::All))
}

async fn warm(State(api): State<Arc<Api>>) -> Response {
    if api.services.routing.current().sites().all(|(site, _)| site.warmup.is_none()) {
        return error(StatusCode::BAD_REQUEST, "no route has a warmup; give one its sitemaps, paths or popular pages");
    }
    api.warmups.start_over();
    Json(()).into_response()
}
