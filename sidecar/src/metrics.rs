//! Every series of the sidecar. A label's values are a fixed set, or the routes in force.

use pannier_telemetry::metrics::*;

const LATENCY_MS: &[f64] = &[0.1, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 100.0, 250.0, 1000.0, 10_000.0];

pannier_telemetry::series! {
    REQUESTS: IntCounterVec = counters("pannier_requests_total", &["route", "outcome"], "Requests for the application");
    REQUEST_SECONDS: HistogramVec =
        histograms("pannier_request_duration_seconds", &["class"], "Time until a response's head is ready");
    ORIGIN_SECONDS: Histogram =
        histogram("pannier_origin_duration_seconds", SECONDS, "Time until the application's response begins");
    WAITING: IntGauge = gauge("pannier_waiting_requests", "Requests that wait for the response to another's fetch");
    TIER_USED: IntGaugeVec = gauges("pannier_tier_used_bytes", &["tier"], "What a tier holds");
    TIER_BUDGET: IntGaugeVec = gauges("pannier_tier_budget_bytes", &["tier"], "What a tier may hold");
    EVICTIONS: IntCounterVec = counters("pannier_evictions_total", &["tier"], "Entries that were dropped for room");
    MEMORY_USED: IntGauge = gauge("pannier_memory_used_bytes", "Memory that the whole process uses or has reserved");
    MEMORY_BUDGET: IntGauge = gauge("pannier_memory_budget_bytes", "Memory that the whole process may use");
    OVERLOAD_REFUSALS: IntCounterVec =
        counters("pannier_overload_refusals_total", &["resource"], "Requests and connections that got a 503 for overload");
    DISK_FAULTS: IntCounter = counter("pannier_disk_faults_total", "Reads and writes of the data directory that failed");
    DISK_OUT_OF_USE: IntGauge = gauge("pannier_disk_out_of_use", "1 while there should be a disk tier and is none");
    PURGES: IntCounterVec = counters("pannier_purges_total", &["via"], "Purges that were asked of this sidecar");
    PURGED_ENTRIES: IntCounter = counter("pannier_purged_entries_total", "Responses that those purges reached");
    PURGE_SECONDS: Histogram = histogram("pannier_purge_duration_seconds", SECONDS, "Time until a purge is durable here");
    OUTBOX: IntGauge = gauge("pannier_outbox_purges", "Purges that the operator has yet to take over");
    QUEUED: IntGaugeVec = gauges("pannier_refresh_jobs", &["queue"], "Refreshes that wait or run");
    PEER_REQUESTS: IntCounterVec = counters("pannier_peer_requests_total", &["result"], "Requests to other replicas");
    WRITE_NOTICES: IntCounterVec =
        counters("pannier_write_notices_total", &["result"], "Written URLs that another replica was to be told of");
    OUT_OF_SYNC: IntGauge = gauge("pannier_out_of_sync", "1 while an injected sidecar has no stream to the operator");
    CONFIG_REJECTED: IntGaugeVec =
        gauges("pannier_config_rejected", &["config"], "1 while the last good routes, tokens or certificate stand in for bad ones");

    // Reads are counted where they arrive, and written bytes where they are kept.
    OBJECT_HITS: IntCounter = counter("elcache_cache_hits_total", "Values that were read whole");
    OBJECT_PARTIAL_HITS: IntCounter = counter("elcache_cache_partial_hits_total", "Ranges of values that were read");
    OBJECT_MISSES: IntCounter = counter("elcache_cache_misses_total", "Reads that found no value");
    OBJECT_BYTES_READ: IntCounter = counter("elcache_bytes_read_total", "Bytes of values in answers to reads");
    OBJECT_BYTES_WRITTEN: IntCounter = counter("elcache_bytes_written_total", "Bytes of values that were written");
    OBJECT_GET_MS: Histogram = histogram("elcache_get_latency_ms", LATENCY_MS, "Time until the answer to a read begins");
    OBJECT_PUT_MS: Histogram = histogram("elcache_put_latency_ms", LATENCY_MS, "Time until a write is answered");
    OBJECT_MEMORY: IntGauge = gauge("elcache_memory_cache_size_bytes", "RAM that values take");
    OBJECT_MEMORY_BUDGET: IntGauge = gauge("elcache_memory_cache_capacity_bytes", "RAM that values may take");
    OBJECT_DISK: IntGauge = gauge("elcache_disk_cache_size_bytes", "Disk that values and uploads take");
    OBJECT_DISK_BUDGET: IntGauge = gauge("elcache_disk_cache_capacity_bytes", "Disk that values may take");
    ACTIVE_NODES: IntGauge = gauge("elcache_cluster_nodes_active", "Replicas that share values and have not just failed");
    UPTIME: IntGauge = gauge("elcache_uptime_seconds", "Time since the start");
}

/// The values of the label `outcome`, each with its `class`.
pub const OUTCOMES: [(&str, usize); 8] = [
    ("hit", 0),
    ("revalidated", 0),
    ("fallback", 0),
    ("miss", 1),
    ("collapsed", 1),
    ("uncacheable", 2),
    ("bypass", 2),
    ("error", 2),
];
pub const CLASSES: [&str; 3] = ["hit", "miss", "pass"];

/// One route's counters, looked up once.
pub struct Requests([IntCounter; OUTCOMES.len()]);

impl Requests {
    pub fn of(route: &str) -> Self {
        Self(OUTCOMES.map(|(outcome, _)| REQUESTS.with_label_values(&[route, outcome])))
    }

    pub fn count(&self, outcome: usize) {
        self.0[outcome].inc();
    }

    /// How many requests there have been in each of the [`CLASSES`].
    pub fn by_class(&self) -> [u64; CLASSES.len()] {
        let mut counts = [0; CLASSES.len()];
        OUTCOMES.iter().zip(&self.0).for_each(|((_, class), counter)| counts[*class] += counter.get());
        counts
    }

    pub fn forget(route: &str) {
        OUTCOMES.iter().for_each(|(outcome, _)| drop(REQUESTS.remove_label_values(&[route, outcome])));
    }
}

/// Counts one thing in a gauge for as long as this value lives.
pub struct InProgress(&'static IntGauge);

impl InProgress {
    pub fn begin(gauge: &'static IntGauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for InProgress {
    fn drop(&mut self) {
        self.0.dec();
    }
}
