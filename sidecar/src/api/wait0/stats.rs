//! `GET /wait0`. Every figure is kept up as things change, so none needs a scan.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::for_stats_reader;
use crate::api::{Api, reply};
use crate::clock;

const TTL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Snapshot(Mutex<Option<(Instant, Value)>>);

pub async fn handle(State(api): State<Arc<Api>>, method: Method, headers: HeaderMap) -> Response {
    for_stats_reader(&api, &method, &headers, async { snapshot(&api) }).await
}

pub fn snapshot(api: &Api) -> Response {
    let mut kept = api.snapshot.0.lock();
    kept.take_if(|(at, _)| at.elapsed() >= TTL);
    reply(StatusCode::OK, kept.get_or_insert_with(|| (Instant::now(), current(api))).1.clone())
}

pub fn current(api: &Api) -> Value {
    let (census, refreshes) = (api.services.store.census(), api.services.activity.refreshes());
    let discovered = api.services.discovery.count();
    let crawled = census.discovered.min(discovered);
    // A page that is listed but not stored counts as an empty entry.
    let (urls, (least, most)) = (census.keys + discovered - crawled, census.extremes.unwrap_or_default());
    let average = |total: u64, count: u64| total.checked_div(count).unwrap_or(0);
    json!({
        "generated_at": clock::rfc3339(clock::now()),
        "snapshot_ttl_seconds": TTL.as_secs(),
        "cache": {
            "urls_total": urls,
            "responses_size_bytes_total": census.bytes,
            "response_size_bytes": {"min": if crawled < discovered { 0 } else { least }, "avg": average(census.bytes, urls), "max": most},
        },
        "memory": {"rss_bytes": resident_bytes().unwrap_or(0), "go_alloc_bytes": allocated_bytes().unwrap_or(0)},
        "refresh_duration_ms": {"min": refreshes.min, "avg": average(refreshes.total, refreshes.count), "max": refreshes.max},
        "sitemap": {
            "discovered_urls": discovered,
            "crawled_urls": crawled,
            "crawl_percentage": crawled as f64 * 100.0 / discovered.max(1) as f64,
        },
        "warmup": api.warmups.all(),
    })
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim_end_matches("kB").trim().parse::<u64>().ok()? * 1024)
}

fn allocated_bytes() -> Option<usize> {
    tikv_jemalloc_ctl::epoch::advance().ok()?;
    tikv_jemalloc_ctl::stats::allocated::read().ok()
}
