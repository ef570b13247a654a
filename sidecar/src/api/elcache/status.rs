//! `/stats` and `/cluster`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{ConnectInfo, State};
use axum::response::Response;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method, Request, StatusCode};
use http_body_util::BodyExt;
use pannier_crds::sync::Member;
use serde_json::json;

use super::denial;
use crate::api::{Api, Peer, reply};
use crate::body::Body;
use crate::config::tokens::Scope;
use crate::metrics::*;
use crate::policy::fields::number;

const PATIENCE: Duration = Duration::from_secs(1);

/// The bytes that values take in memory and on disk, each with the most that they may.
pub fn usage(api: &Api) -> [(u64, u64); 2] {
    api.services.store.object_usage()
}

/// Takes note of the answer to a request for a value.
pub fn count(method: &Method, response: &Response, began: Instant) {
    let millis = began.elapsed().as_secs_f64() * 1000.0;
    let outcome = match (method, response.status()) {
        (&Method::PUT | &Method::POST, _) => return OBJECT_PUT_MS.observe(millis),
        (&Method::GET, StatusCode::OK) => &OBJECT_HITS,
        (&Method::GET, StatusCode::PARTIAL_CONTENT) => &OBJECT_PARTIAL_HITS,
        (&Method::GET, StatusCode::NOT_FOUND) => &OBJECT_MISSES,
        _ => return,
    };
    outcome.inc();
    OBJECT_GET_MS.observe(millis);
    let length = response.headers().get(CONTENT_LENGTH).filter(|_| response.status().is_success());
    OBJECT_BYTES_READ.inc_by(length.and_then(|length| number(length.as_bytes())).unwrap_or(0));
}

pub async fn stats(State(api): State<Arc<Api>>, ConnectInfo(peer): ConnectInfo<Peer>, headers: HeaderMap) -> Response {
    let store = &api.services.store;
    let (census, [memory, disk]) = (store.object_census(), usage(&api));
    let [hits, partial_hits, misses] = [&OBJECT_HITS, &OBJECT_PARTIAL_HITS, &OBJECT_MISSES].map(|count| count.get());
    let stats = json!({
        "hits": hits,
        "misses": misses,
        "partial_hits": partial_hits,
        "bytes_read": OBJECT_BYTES_READ.get(),
        "bytes_written": OBJECT_BYTES_WRITTEN.get(),
        "evictions": store.object_evictions(),
        "entry_count": census.keys,
        "size_bytes": census.bytes,
        "capacity_bytes": memory.1 + disk.1,
        "hit_rate_percent": (hits + partial_hits) as f64 * 100.0 / (hits + partial_hits + misses).max(1) as f64,
    });
    denial(&api, peer, &headers, Scope::StatsRead).unwrap_or_else(|| reply(StatusCode::OK, stats))
}

pub async fn cluster(
    State(api): State<Arc<Api>>,
    ConnectInfo(peer): ConnectInfo<Peer>,
    headers: HeaderMap,
) -> Response {
    if let Some(denial) = denial(&api, peer, &headers, Scope::StatsRead) {
        return denial;
    }
    let Some((route, mut members)) = api.services.peers.object_group() else {
        return reply(StatusCode::OK, json!({"mode": "standalone"}));
    };
    members.retain(|member| member.takes_objects);
    let usages = futures_util::future::join_all(members.iter().map(|member| usage_of(&api, &route, member))).await;
    let total = |part: fn(&[(u64, u64); 2]) -> u64| usages.iter().flatten().map(part).sum::<u64>();
    let node =
        |(member, usage): (&Member, &Option<_>)| json!({"address": member.address.ip(), "active": usage.is_some()});
    let cluster = json!({
        "mode": "cluster",
        "total_nodes": members.len(),
        "active_nodes": usages.iter().flatten().count(),
        "total_memory_capacity": total(|[memory, _]| memory.1),
        "total_disk_capacity": total(|[_, disk]| disk.1),
        "total_memory_used": total(|[memory, _]| memory.0),
        "total_disk_used": total(|[_, disk]| disk.0),
        "nodes": members.iter().zip(&usages).map(node).collect::<Vec<_>>(),
    });
    reply(StatusCode::OK, cluster)
}

async fn usage_of(api: &Api, route: &str, member: &Member) -> Option<[(u64, u64); 2]> {
    if api.services.peers.is_us(member) {
        return Some(usage(api));
    }
    let sent =
        api.services.peers.send(member, route, "usage", Request::new(()).into_parts().0, Body::default(), PATIENCE);
    serde_json::from_slice(&sent.await.ok()?.collect().await.ok()?.to_bytes()).ok()
}
