//! Every series of the operator. Only the leader's say anything of purges and sidecars.

use k8s_openapi::jiff::Timestamp;
use pannier_telemetry::metrics::*;

use crate::cluster::Cluster;
use crate::model::purge::needs_delivery;

pannier_telemetry::series! {
    LEADER: IntGauge = gauge("pannier_operator_leader", "1 for the replica that leads");
    SIDECARS: IntGaugeVec = gauges("pannier_operator_sidecars", &["state"], "Sidecars that may serve");
    PENDING: IntGauge = gauge("pannier_operator_purges_pending", "CachePurges that wait for a pod");
    LONGEST_WAIT: IntGauge = gauge("pannier_operator_purge_wait_seconds", "How long the oldest of those has waited");
    PROPAGATION: Histogram =
        histogram("pannier_operator_purge_propagation_seconds", SECONDS, "Time from seeing a CachePurge to its completion");
    RELAYS: IntCounter = counter("pannier_operator_relays_total", "Batches of HTTP purges that were taken over");
    RECONCILES: IntCounterVec = counters("pannier_operator_reconciles_total", &["kind", "result"], "Reconciles");
    INJECTIONS: IntCounterVec = counters("pannier_operator_injections_total", &["result"], "Pods that were reviewed");
}

/// `cluster` is there for the leader.
pub fn scrape(cluster: Option<&Cluster>) -> String {
    LEADER.set(cluster.is_some().into());
    if let Some(cluster) = cluster {
        let purges = cluster.purges.within(None);
        let statuses = purges.iter().filter(|purge| needs_delivery(purge)).filter_map(|purge| purge.status.as_ref());
        let starts = statuses.filter(|status| !status.pending_pods.is_empty()).filter_map(|it| it.start_time.as_ref());
        PENDING.set(starts.clone().count() as i64);
        LONGEST_WAIT.set(starts.min().map_or(0, |start| Timestamp::now().duration_since(start.0).as_secs()));

        let (pods, sidecars) = (cluster.pods(None), cluster.sidecars.lock());
        let serving = pods.iter().filter(|pod| sidecars.may_serve(pod));
        let (connected, away): (Vec<_>, Vec<_>) = serving.partition(|pod| sidecars.is_connected(pod));
        SIDECARS.with_label_values(&["connected"]).set(connected.len() as i64);
        SIDECARS.with_label_values(&["away"]).set(away.len() as i64);
    }
    text()
}
