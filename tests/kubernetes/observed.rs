//! One chart value, then traces in a real Jaeger and the dashboard's queries in a real Prometheus.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use pannier_tests::client::Client;
use pannier_tests::monitoring::{Jaeger, Prometheus, Span, child, children, lint};
use serde_json::{Value, json};

use crate::api::Purges;
use crate::site::{self, Pod, TOKEN};
use crate::tools::*;

const SITE: &str = "observed";
const CALLER: &str = "00f067aa0ba902b7";

pub async fn run() {
    let (jaeger, origin) = (Jaeger::start(site::node_ip()).await, site::origin().await);
    upgrade(&format!(
        "--set tracing.endpoint={} --set logFormat=json --set monitoring.dashboard=true",
        jaeger.endpoint
    ));
    let pods = site::deploy(NAMESPACE, SITE, 3, origin.address, "shared: true");
    a_pipeline_s_purge_is_one_trace(&jaeger, &pods).await;
    an_http_purge_is_one_trace(&jaeger, &pods).await;
    a_miss_is_traced_through_its_peer(&jaeger, &pods).await;
    every_query_of_the_dashboard_has_data(&pods).await;
    site::remove(SITE);
}

/// The names of the pods that applied the purge under `parent`.
fn appliers(spans: &[Span], parent: &str) -> BTreeSet<String> {
    let purge = children(spans, parent, "CachePurge");
    let applied = purge.iter().flat_map(|purge| children(spans, &purge.id, "apply"));
    applied.map(|span| span.tags["k8s.pod.name"].as_str().unwrap().into()).collect()
}

async fn a_pipeline_s_purge_is_one_trace(jaeger: &Jaeger, pods: &[Pod]) {
    let trace = "a".repeat(32);
    let name = format!("traced, annotations: {{pannier.dev/traceparent: 00-{trace}-{CALLER}-01}}");
    apply(&resource("CachePurge", &name, &format!("{{routes: [{SITE}], all: true}}")));
    wait("cpurge/traced", "condition=Complete");
    assert_eq!(field("cpurge/traced", ".status.traceID"), trace);
    let spans = jaeger.spans(&format!("/{trace}"), |spans| appliers(spans, CALLER).len() == 3).await;
    assert_eq!(appliers(&spans, CALLER), pods.iter().map(|pod| pod.name.clone()).collect());
    let tags = &child(&spans, CALLER, "CachePurge").tags;
    let found = ["service.name", "k8s.pod.name", "k8s.node.name", "pannier.purge.pods"].map(|name| &tags[name]);
    assert_eq!(json!(found), json!(["pannier-operator", leader(), "node", 3]));
    assert!(kubectl(&format!("logs {} -c pannier", pods[0].name)).contains(&format!(r#""trace_id":"{trace}""#)));
}

async fn an_http_purge_is_one_trace(jaeger: &Jaeger, pods: &[Pod]) {
    let trace = "b".repeat(32);
    let headers = format!("{TOKEN}\ntraceparent: 00-{trace}-{CALLER}-01\npannier-wait: all");
    assert_eq!(pods[0].proxy().send("PURGE", "/", &headers).await.status, 200);
    // The call with its purge, the relay, the CachePurge, and an apply with its purge on each of the others.
    let spans = jaeger.spans(&format!("/{trace}"), |spans| spans.len() == 8).await;
    let relay = ["PURGE", "purge", "relay"].iter().fold(CALLER, |parent, name| &child(&spans, parent, name).id);
    assert_eq!(appliers(&spans, relay), pods[1..].iter().map(|pod| pod.name.clone()).collect());
}

async fn a_miss_is_traced_through_its_peer(jaeger: &Jaeger, pods: &[Pod]) {
    for page in 1..100_u128 {
        let trace = format!("{:032x}", page << 120 | page);
        let headers = format!("traceparent: 00-{trace}-{CALLER}-01");
        let reply = pods[0].proxy().send("GET", &format!("/peer/{page}"), &headers).await;
        if reply.header("cache-status").contains("pannier-peer") {
            let spans = jaeger
                .spans(&format!("/{trace}"), |spans| spans.iter().filter(|it| it.name == "GET").count() == 4)
                .await;
            let chain = std::iter::successors(Some(child(&spans, CALLER, "GET")), |span| {
                children(&spans, &span.id, "GET").pop()
            });
            return assert_eq!(
                Value::from_iter(chain.map(|span| span.tags["pannier.to"].clone())),
                json!([null, "peer", null, "origin"])
            );
        }
    }
    panic!("no page had another owner");
}

async fn every_query_of_the_dashboard_has_data(pods: &[Pod]) {
    let operators = field(&format!("-n {OPERATOR_NAMESPACE} pods"), ".items[*].status.podIP");
    let mut targets: Vec<_> = operators.split(' ').map(|ip| SocketAddr::new(ip.parse().unwrap(), 9090)).collect();
    for operator in &targets {
        assert_eq!(lint(Client(*operator)).await, [""; 0]);
    }
    targets.extend(pods.iter().map(|pod| pod.admin().0));
    let (prometheus, purges) = (Prometheus::start(&targets, NAMESPACE).await, Purges::watch().await);
    let dashboard = field(&format!("-n {OPERATOR_NAMESPACE} configmap/pannier"), r".data.pannier\.json");
    let dashboard: Value =
        serde_json::from_str(&dashboard.replace("$namespace", NAMESPACE).replace("$__rate_interval", "1m")).unwrap();
    let queries = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let mut round = 0;
    for query in queries.map(|target| target["expr"].as_str().unwrap()) {
        pannier_tests::eventually(query, async || {
            round += 1;
            for pod in pods.iter().chain(pods) {
                pod.proxy().get(&format!("/{round}"), "").await;
            }
            purges.complete(&format!("round-{round}"), json!({"routes": [SITE], "all": true})).await;
            !prometheus.query(query).await.is_empty()
        })
        .await;
    }
    for (query, expected) in
        [("sum(up)", 5.0), ("sum(pannier_operator_leader)", 1.0), ("sum(pannier_out_of_sync)", 0.0)]
    {
        pannier_tests::eventually(query, async || prometheus.query(query).await == [expected]).await;
    }
}
