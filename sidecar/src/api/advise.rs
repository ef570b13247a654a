//! `GET /wait0/advice`: why requests miss, and a route that would hit more.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::any;
use http::{HeaderMap, Method, StatusCode, Uri};
use pannier_crds::route::CacheRouteSpec;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::all_replicas::{self, AllReplicas};
use super::scope::RouteScope;
use super::{Api, error, reply, wait0};
use crate::advice::report::{Advice, Present, advise};
use crate::advice::sampling::UNROUTED;
use crate::advice::{Summary, summarize};
use crate::config::Routes;
use crate::peers::questions::Question;

/// The name of the route that is suggested for the hosts that no route covers.
const NEW_ROUTE: &str = "other-hosts";
/// The most that another replica's summaries may take as JSON, and how long that replica may take to write them.
const MAX_ANSWER: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(5);

/// The summary of each route, by the route's name.
type Summaries = BTreeMap<String, Summary>;

pub fn routes() -> Router<Arc<Api>> {
    let handle = async |State(api): State<Arc<Api>>, method: Method, uri: Uri, headers: HeaderMap| {
        wait0::for_stats_reader(&api, &method, &headers, here_or_everywhere(&api, &uri)).await
    };
    Router::new().route("/wait0/advice", any(handle))
}

/// The advice from this pod's evidence, or from that of every replica if the query says `all-replicas`.
pub async fn here_or_everywhere(api: &Api, uri: &Uri) -> Response {
    let mut summaries = match summaries(api, &RouteScope::All).await {
        Ok(summaries) => summaries,
        Err(refusal) => return *refusal,
    };
    let mut coverage = None;
    if all_replicas::is_asked_for(uri) {
        let question = Question { target: "/advice".into(), max_bytes: MAX_ANSWER, patience: PATIENCE };
        let mut all = all_replicas::gather(api, &question, std::mem::take(&mut summaries)).await;
        summaries = merged(&mut all);
        coverage = Some(all);
    }
    let routes = api.services.routing.current();
    let Some(mut report) = apart(move || report(&routes, summaries)).await.flatten() else { return failed() };
    if let Some(AllReplicas { replicas, unlisted }) = coverage {
        report["replicas"] = json!(replicas);
        report["unlisted"] = json!(unlisted);
    }
    reply(StatusCode::OK, report)
}

/// Gives another replica the summaries of the routes that both are on.
pub async fn answer_replica(api: &Api, scope: &RouteScope) -> Response {
    match summaries(api, scope).await {
        Ok(mut summaries) => {
            summaries.remove(UNROUTED);
            reply(StatusCode::OK, json!(summaries))
        }
        Err(refusal) => *refusal,
    }
}

fn failed() -> Response {
    error(StatusCode::INTERNAL_SERVER_ERROR, "the advice could not be worked out")
}

/// Does work that takes milliseconds on another thread, so that no request waits for it. The work of several callers
/// takes turns, which bounds its memory.
async fn apart<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    static TURN: Semaphore = Semaphore::const_new(1);
    let turn = TURN.acquire().await.ok()?;
    let work_in_turn = move || {
        let _turn = turn;
        work()
    };
    spawn_blocking(work_in_turn).await.ok()
}

/// This pod's summaries, or else the response that says why it has none.
async fn summaries(api: &Api, scope: &RouteScope) -> Result<Summaries, Box<Response>> {
    let (routes, sampler) = (api.services.routing.current(), Arc::clone(api.pipeline.sampler()));
    if sampler.is_off() {
        return Err(error(StatusCode::CONFLICT, "this sidecar samples no traffic, because of --no-advice").into());
    }
    let sites = routes.sites().map(|(site, _)| Arc::clone(site)).filter(|site| scope.includes(&site.route));
    let sites: Vec<_> = sites.collect();
    apart(move || {
        sampler.keep_only(&routes);
        let routed = sites.iter().map(|site| (site.route.clone(), summarize(&sampler.evidence(Some(site)))));
        routed.chain([(UNROUTED.to_owned(), summarize(&sampler.evidence(None)))]).collect()
    })
    .await
    .ok_or_else(|| failed().into())
}

/// Takes the pods' summaries out of their rows, and merges those of each route.
fn merged(all: &mut AllReplicas<Summaries>) -> Summaries {
    let mut merged = Summaries::new();
    for row in &mut all.replicas {
        for (route, summary) in row.answer.take().unwrap_or_default() {
            if row.is_this_pod || row.routes.contains(&route) {
                merged.entry(route).or_default().merge(summary);
            }
        }
    }
    merged
}

/// The advice for the busiest route, with that for the others in `other_routes`.
fn report(routes: &Routes, mut summaries: Summaries) -> Option<Value> {
    let default_ttl = routes.defaults.ttl;
    let unrouted = summaries.remove(UNROUTED).filter(|summary| summary.samples > 0 || routes.sites().next().is_none());
    let mut all: Vec<Advice> = Vec::new();
    for (site, _) in routes.sites() {
        let summary = summaries.remove(&site.route).unwrap_or_default();
        all.push(advise(&summary, &Present { name: &site.route, spec: &site.source, default_ttl })?);
    }
    if let Some(summary) = unrouted {
        all.push(advise(&summary, &Present { name: NEW_ROUTE, spec: &CacheRouteSpec::default(), default_ttl })?);
    }
    if !routes.defaults.is_caching {
        all.iter_mut().for_each(|advice| advice.notes.insert(0, "No route caches anything under --no-cache.".into()));
    }
    // Probes and scrapes have no route, and on a quiet site they outnumber the visitors.
    all.sort_by_key(|advice| (advice.name == NEW_ROUTE, std::cmp::Reverse(advice.requests)));
    let (busiest, others) = all.split_first()?;
    let mut report = json!(busiest);
    report["other_routes"] = json!(others);
    Some(report)
}
