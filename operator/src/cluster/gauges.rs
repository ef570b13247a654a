//! Sets the gauges that describe the cluster. They are worked out at each scrape, so they cannot drift from the
//! mirrors.

use k8s_openapi::jiff::Timestamp;

use super::state::Cluster;
use crate::metrics;
use crate::model::purge::needs_delivery;

/// Sets the gauges of purges and sidecars from what `cluster` shows now.
pub fn update_gauges(cluster: &Cluster) {
    let purges = cluster.purges.within(None);
    let waiting_since: Vec<_> = purges
        .iter()
        .filter(|purge| needs_delivery(purge))
        .filter_map(|purge| purge.status.as_ref())
        .filter(|status| !status.pending_pods.is_empty())
        .filter_map(|status| status.start_time.as_ref())
        .collect();
    let longest_wait = waiting_since.iter().min().map(|start| Timestamp::now().duration_since(start.0));
    metrics::PURGES_PENDING.set(waiting_since.len() as i64);
    metrics::LONGEST_PURGE_WAIT.set(longest_wait.unwrap_or_default().as_secs());

    let mut serving = cluster.pods(None);
    let sidecars = cluster.sidecars.lock();
    serving.retain(|pod| sidecars.may_serve(pod));
    let connected = serving.iter().filter(|pod| sidecars.is_connected(pod)).count();
    metrics::SIDECARS.with_label_values(&["connected"]).set(connected as i64);
    metrics::SIDECARS.with_label_values(&["away"]).set((serving.len() - connected) as i64);
}
