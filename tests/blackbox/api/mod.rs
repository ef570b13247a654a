//! The APIs, each against what its own clients expect.

mod cms;
mod dashboard;
mod dwaar;
mod edgecomet;
mod elcache;
mod sparse;
mod tavern;
mod tokens;
mod wait0;
mod wait0_file;

use pannier_tests::client::Reply;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;
use serde_json::Value;

pub const TOKENS: &str = "- {id: reader, token: read-secret, scopes: [stats:read]}\n\
                          - {id: writer, token: write-secret, scopes: [invalidation:write]}";
pub const READER: &str = "authorization: Bearer read-secret";
pub const WRITER: &str = "authorization: Bearer write-secret\ncontent-type: application/json";
pub const DASHBOARD: &str = "WAIT0_DASHBOARD_USERNAME=ops WAIT0_DASHBOARD_PASSWORD=pass:word";
pub const LOGIN: &str = "authorization: Basic b3BzOnBhc3M6d29yZA==";

pub async fn launch(origin: &Origin, variables: &str, spec: &str, flags: &str) -> Sidecar {
    let route = format!("kind: CacheRoute\nspec: {spec}\n");
    let flags = format!("--routes routes.yaml --tokens tokens.yaml {flags}");
    Sidecar::with(origin, variables, &[("routes.yaml", &route), ("tokens.yaml", TOKENS)], &flags).await
}

/// Calls one of EdgeComet's routes.
pub async fn internal(cache: &Sidecar, route: &str, body: &Value) -> Reply {
    cache.admin.post(&format!("/internal/{route}"), "x-internal-auth: write-secret", &body.to_string()).await
}

pub async fn status(cache: &Sidecar) -> Value {
    cache.admin.send("GET", "/status", "x-internal-auth: read-secret").await.json()
}

pub async fn queues_drain(cache: &Sidecar) {
    pannier_tests::eventually("empty queues", async || status(cache).await["internal_queue"]["size"] == 0).await;
}

pub async fn stats(cache: &Sidecar) -> Value {
    cache.proxy.send("GET", "/wait0", READER).await.json()
}

#[track_caller]
fn assert_error(reply: &Reply, status: u16, error: &str) {
    assert_eq!((reply.status, reply.json()), (status, serde_json::json!({"error": error})));
}

#[track_caller]
fn assert_is_time(value: &str) {
    let age = humantime::parse_rfc3339(value).unwrap().elapsed().unwrap();
    assert!(age < 2 * pannier_tests::DEADLINE, "{value}");
}
