//! Drops the leader's records of pods and purges that are gone, so that its memory does not grow with their history.

use std::sync::Arc;
use std::time::Duration;

use super::state::Cluster;
use crate::model::object::uid;
use crate::model::purge::is_unfinished;
use crate::model::revision::Revision;

const INTERVAL: Duration = Duration::from_secs(60);

/// Tidies `cluster` at every interval, for as long as this replica leads.
pub async fn keep_tidy(cluster: Arc<Cluster>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let pods = cluster.pods(None);
        let existing_uids = pods.iter().map(|pod| uid(pod.as_ref())).collect();
        cluster.sidecars.lock().forget_departed(&existing_uids);

        let unfinished = cluster.purges.within(None).into_iter().filter(|purge| is_unfinished(purge));
        cluster.traces.forget_finished(&unfinished.map(|purge| Revision::of(&*purge)).collect());
    }
}
