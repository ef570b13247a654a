//! `/metrics`, as Prometheus text or as JSON.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, Method, StatusCode};
use prometheus::core::Collector;
use prometheus::proto::{MetricFamily, MetricType};
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder};
use serde_json::{Value, json};

use super::{Api, reply};
use crate::policy::fields::{members, number};

const LATENCY_MS: [f64; 11] = [0.1, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 100.0, 250.0, 1000.0, 10_000.0];

pub struct Metrics {
    registry: Registry,
    pub objects: ObjectMetrics,
}

/// Reads are counted where they arrive, and written bytes where they are kept.
pub struct ObjectMetrics {
    pub hits: IntCounter,
    pub partial_hits: IntCounter,
    pub misses: IntCounter,
    pub bytes_read: IntCounter,
    pub bytes_written: IntCounter,
    get_latency: Histogram,
    put_latency: Histogram,
}

fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> prometheus::Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let counter = |name: &str, help: &str| register(&registry, IntCounter::new(name, help));
        let latency = |name: &str, help: &str| {
            register(&registry, Histogram::with_opts(HistogramOpts::new(name, help).buckets(LATENCY_MS.into())))
        };
        let objects = ObjectMetrics {
            hits: counter("elcache_cache_hits_total", "Values that were read whole")?,
            partial_hits: counter("elcache_cache_partial_hits_total", "Ranges of values that were read")?,
            misses: counter("elcache_cache_misses_total", "Reads that found no value")?,
            bytes_read: counter("elcache_bytes_read_total", "Bytes of values in answers to reads")?,
            bytes_written: counter("elcache_bytes_written_total", "Bytes of values that were written")?,
            get_latency: latency("elcache_get_latency_ms", "Milliseconds until the answer to a read begins")?,
            put_latency: latency("elcache_put_latency_ms", "Milliseconds until a write is answered")?,
        };
        Ok(Self { registry, objects })
    }
}

pub struct Measured<'a> {
    metrics: &'a ObjectMetrics,
    method: Method,
    began: Instant,
}

impl ObjectMetrics {
    pub fn begin(&self, method: &Method) -> Measured<'_> {
        Measured { metrics: self, method: method.clone(), began: Instant::now() }
    }
}

impl Measured<'_> {
    pub fn end(&self, response: &Response) {
        let (metrics, millis) = (self.metrics, self.began.elapsed().as_secs_f64() * 1000.0);
        let outcome = match (&self.method, response.status()) {
            (&Method::PUT | &Method::POST, _) => return metrics.put_latency.observe(millis),
            (&Method::GET, StatusCode::OK) => &metrics.hits,
            (&Method::GET, StatusCode::PARTIAL_CONTENT) => &metrics.partial_hits,
            (&Method::GET, StatusCode::NOT_FOUND) => &metrics.misses,
            _ => return,
        };
        outcome.inc();
        metrics.get_latency.observe(millis);
        let length = response.headers().get(CONTENT_LENGTH).filter(|_| response.status().is_success());
        metrics.bytes_read.inc_by(length.and_then(|length| number(length.as_bytes())).unwrap_or(0));
    }
}

/// The metrics that are read off other parts at each scrape.
fn sampled(api: &Api) -> prometheus::Result<Vec<MetricFamily>> {
    let (registry, engine) = (Registry::new(), &api.engine);
    let ([object_memory, object_disk], memory, disk) =
        (engine.store.object_usage(), engine.store.memory_usage(), engine.store.disk_usage());
    for (name, help, value) in [
        ("elcache_memory_cache_size_bytes", "RAM that values take", object_memory.0),
        ("elcache_memory_cache_capacity_bytes", "RAM that values may take", object_memory.1),
        ("elcache_disk_cache_size_bytes", "Disk that values and uploads take", object_disk.0),
        ("elcache_disk_cache_capacity_bytes", "Disk that values may take", object_disk.1),
        (
            "elcache_cluster_nodes_active",
            "Replicas that share values and have not just failed to answer",
            engine.peers.active_for_objects(),
        ),
        ("elcache_uptime_seconds", "Seconds since the start", api.started.elapsed().as_secs()),
        ("pannier_memory_used_bytes", "RAM that responses take", memory.0),
        ("pannier_memory_budget_bytes", "RAM that responses may take", memory.1),
        ("pannier_disk_used_bytes", "Disk that responses, values and the index take", disk.0),
        ("pannier_disk_budget_bytes", "Disk that they may take", disk.1),
    ] {
        register(&registry, IntGauge::new(name, help))?.set(value as i64);
    }
    let requests = register(
        &registry,
        IntCounterVec::new(Opts::new("pannier_requests_total", "Requests on the proxy port"), &["outcome"]),
    )?;
    for (outcome, count) in ["hit", "miss", "pass"].into_iter().zip(engine.activity.requests()) {
        requests.with_label_values(&[outcome]).inc_by(count);
    }
    Ok(registry.gather())
}

/// A series with labels is a list of them, each with its `value`.
fn to_json(family: &MetricFamily) -> (String, Value) {
    let value = |metric: &prometheus::proto::Metric| match family.get_field_type() {
        MetricType::HISTOGRAM => {
            let histogram = metric.get_histogram();
            let buckets = histogram
                .get_bucket()
                .iter()
                .map(|bucket| (bucket.upper_bound().to_string(), bucket.cumulative_count()));
            json!({"count": histogram.get_sample_count(), "sum": histogram.get_sample_sum(), "buckets": Value::from_iter(buckets)})
        }
        MetricType::COUNTER => json!(metric.get_counter().get_value() as u64),
        _ => json!(metric.get_gauge().get_value() as u64),
    };
    let labelled = |metric: &prometheus::proto::Metric| {
        let labels = metric.get_label().iter().map(|label| (label.name(), json!(label.value())));
        Value::from_iter(labels.chain([("value", value(metric))]))
    };
    let all = match family.get_metric() {
        [only] if only.get_label().is_empty() => value(only),
        all => all.iter().map(labelled).collect(),
    };
    (family.name().into(), all)
}

pub async fn handle(State(api): State<Arc<Api>>, headers: HeaderMap) -> Response {
    let families = [api.metrics.registry.gather(), sampled(&api).unwrap_or_default()].concat();
    if members(&headers, ACCEPT).next().is_some_and(|first| first.starts_with(b"application/json")) {
        return reply(StatusCode::OK, families.iter().map(to_json).collect());
    }
    let text = TextEncoder::new().encode_to_string(&families).unwrap_or_default();
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
}
