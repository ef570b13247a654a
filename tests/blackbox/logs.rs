//! The log and the metrics.

use pannier_tests::eventually;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;
use serde_json::{Value, json};

use crate::{FRESH, MIB, start};

#[tokio::test]
async fn the_json_log_has_a_line_for_each_request_and_each_purge() {
    let (_origin, mut cache) = start(FRESH, "--log-format json --access-log").await;
    cache.proxy.get("/a?b=1", "").await;
    cache.proxy.purge("/a?b=1", "hard").await;
    let log = cache.logged(r#""PURGE""#).await;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let fields = |message: &str, names: &[&str]| {
        let line = lines.iter().find(|line| line["message"] == message).unwrap();
        Value::from_iter(names.iter().map(|name| line[name].clone()))
    };
    assert_eq!(
        fields("request", &["method", "host", "target", "status", "bytes", "cache"]),
        json!(["GET", "shop.test", "/a?b=1", 200, 8, "pannier; fwd=miss; stored"])
    );
    assert_eq!(
        fields("purged", &["via", "by", "what", "entries"]),
        json!(["Tavern", "127.0.0.1", "url shop.test/a?b=1", 1])
    );
}

#[tokio::test]
async fn a_bad_tracing_setting_only_turns_tracing_off() {
    let origin = Origin::start(FRESH).await;
    let mut cache = Sidecar::with(&origin, "OTEL_EXPORTER_OTLP_ENDPOINT=collector:4317", &[], "").await;
    cache.logged("tracing is off: the OTLP endpoint is not a URL").await;
    assert_eq!(cache.proxy.get("/", "traceparent: as-sent").await, "miss render 1");
    assert_eq!(origin.last_request().headers["traceparent"], "as-sent");
}

#[tokio::test]
async fn the_metrics_follow_requests_evictions_and_routes() {
    let (origin, route) =
        (Origin::start(FRESH).await, |name| format!("kind: CacheRoute\nmetadata: {{name: {name}}}\nspec: {{}}"));
    let cache = Sidecar::with(&origin, "", &[("r", &route("old"))], "--routes r --memory 2Mi --disk 16Mi").await;
    for page in 0..300 {
        cache.proxy.download(MIB / 16, &page.to_string()).await;
    }
    cache.proxy.download(MIB / 16, "299").await;
    cache.settle().await;
    let hits = r#"pannier_requests_total{outcome="hit",route="old"}"#;
    for (series, expected) in
        [(hits, 1.0), ("pannier_origin_duration_seconds_count", 300.0), (r#"pannier_purges_total{via="Tavern"}"#, 1.0)]
    {
        assert_eq!(cache.metric(series).await, Some(expected), "{series}");
    }
    assert!(cache.metric(r#"pannier_evictions_total{tier="memory"}"#).await > Some(0.0));

    for (text, rejected) in [("[".into(), 1.0), (route("new"), 0.0)] {
        std::fs::write(cache.dir.path().join("r"), text).unwrap();
        eventually("the reload", async || {
            cache.metric(r#"pannier_config_rejected{config="routes"}"#).await == Some(rejected)
        })
        .await;
    }
    assert_eq!(cache.metric(hits).await, None);
}

#[tokio::test]
async fn the_metrics_show_a_disk_that_cannot_be_used() {
    let cache = Sidecar::with(&Origin::start(FRESH).await, "", &[("data", "a file in its place")], "").await;
    eventually("the fault", async || cache.metric("pannier_disk_faults_total").await > Some(0.0)).await;
    assert_eq!(cache.metric("pannier_disk_out_of_use").await, Some(1.0));
}
