//! The real binary, seen only through its ports, files, log and exit status.

mod advice;
mod all_replicas;
mod api;
mod borrowing;
mod caching;
mod cdn;
mod clients;
mod collapsing;
mod commands;
mod compression;
mod connections;
mod esi;
mod faults;
mod files;
mod formats;
mod ignoring;
mod instant;
mod keys;
mod leaks;
mod leniency;
mod lifetimes;
mod limits;
mod logs;
mod manual;
mod overload;
mod pod;
mod poisoning;
mod popular;
mod presets;
mod privacy;
mod promises;
mod proxying;
mod purging;
mod ranges;
mod refreshing;
mod relaying;
mod replicas;
mod routes;
mod segments;
mod signing_in;
mod storage;
mod syncing;
mod tls;
mod transparency;
mod tutorial;
mod warmup;
mod writes;

use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;

const MIB: usize = 1 << 20;
const FRESH: &str = "cache-control: max-age=600";
/// Stale on arrival, and stored for its validator.
const STALE: &str = "cache-control: max-age=600\nage: 700\netag: \"v\"";

async fn start(script: &str, flags: &str) -> (Origin, Sidecar) {
    let origin = Origin::start(script).await;
    let sidecar = Sidecar::start(&origin, flags).await;
    (origin, sidecar)
}

async fn start_with_route(script: &str, spec: &str) -> (Origin, Sidecar) {
    let origin = Origin::start(script).await;
    let sidecar = Sidecar::with_route(&origin, spec).await;
    (origin, sidecar)
}

/// With [`api::TOKENS`], and one route.
async fn start_with_tokens(script: &str, spec: &str, flags: &str) -> (Origin, Sidecar) {
    let origin = Origin::start(script).await;
    let sidecar = api::launch(&origin, "", spec, flags).await;
    (origin, sidecar)
}

/// Waits until a request with these headers is a hit, without ever causing a fetch.
async fn until_stored(cache: &Sidecar, target: &str, headers: &str) {
    let headers = format!("cache-control: only-if-cached\n{headers}");
    let is_stored = async || cache.proxy.get(target, &headers).await.starts_with("hit");
    pannier_tests::eventually(&format!("{target} in the cache"), is_stored).await;
}
