//! `/metrics`, as Prometheus text or as JSON.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use pannier_telemetry::metrics::proto::{Metric, MetricFamily, MetricType};
use serde_json::{Value, json};

use super::{Api, reply};
use crate::memory;
use crate::metrics::*;
use crate::overload::Exhausted;
use crate::policy::fields::members;
use crate::scheduler::Priority;

/// Sets the series that are read off other parts.
async fn sample(api: &Api) {
    let (services, store) = (&api.services, &api.services.store);
    let [object_memory, object_disk] = store.object_usage();
    let outbox = api.purger.unrelayed().await;
    let (memory_used, memory_budget) = memory::usage();
    for (gauge, value) in [
        (&MEMORY_USED, memory_used),
        (&MEMORY_BUDGET, memory_budget),
        (&OBJECT_MEMORY, object_memory.0),
        (&OBJECT_MEMORY_BUDGET, object_memory.1),
        (&OBJECT_DISK, object_disk.0),
        (&OBJECT_DISK_BUDGET, object_disk.1),
        (&ACTIVE_NODES, services.peers.active_for_objects()),
        (&UPTIME, api.started.elapsed().as_secs()),
        (&DISK_OUT_OF_USE, store.lacks_disk().into()),
        (&OUTBOX, outbox as u64),
    ] {
        gauge.set(value as i64);
    }
    for (tier, (used, budget)) in [("memory", store.memory_usage()), ("disk", store.disk_usage())] {
        TIER_USED.with_label_values(&[tier]).set(used as i64);
        TIER_BUDGET.with_label_values(&[tier]).set(budget as i64);
        // So that a rate has a zero to start from.
        EVICTIONS.with_label_values(&[tier]);
    }
    for exhausted in Exhausted::ALL {
        OVERLOAD_REFUSALS.with_label_values(&[exhausted.name()]);
    }
    let (depths, _) = services.scheduler.depths().await;
    for priority in Priority::ALL {
        let jobs: u64 = depths.iter().filter(|depth| depth.priority == priority).map(|depth| depth.total).sum();
        QUEUED.with_label_values(&[priority.name()]).set(jobs as i64);
    }
}

/// A series with labels is a list of them, each with its `value`.
fn to_json(family: &MetricFamily) -> (String, Value) {
    let value = |metric: &Metric| match family.get_field_type() {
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
    let labelled = |metric: &Metric| {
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
    sample(&api).await;
    if members(&headers, ACCEPT).next().is_some_and(|first| first.starts_with(b"application/json")) {
        return reply(StatusCode::OK, pannier_telemetry::metrics::gather().iter().map(to_json).collect());
    }
    ([(CONTENT_TYPE, pannier_telemetry::metrics::CONTENT_TYPE)], pannier_telemetry::metrics::text()).into_response()
}
