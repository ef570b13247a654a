//! Enters each valid purge in its namespace's ledger, which a purge needs before it can be `Complete`.
//!
//! All the purges that have come to a namespace since the last write are entered with one write.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use kube::ResourceExt;

use crate::cluster::Cluster;
use crate::model::ledger::Entry;
use crate::model::purge::needs_delivery;
use crate::model::revision::Revision;

/// The pause before a failed write is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// Runs for as long as this replica leads.
pub async fn run(cluster: Arc<Cluster>) {
    let mut changes = pin!(cluster.assignment_changes.listen_in_batches());
    loop {
        let mut in_delivery = cluster.purges.within(None);
        in_delivery.retain(|purge| needs_delivery(purge));
        cluster.ledgers.forget_delivered(&in_delivery.iter().map(|purge| Revision::of(purge.as_ref())).collect());

        let mut new_by_namespace = HashMap::<String, Vec<Entry>>::new();
        for purge in in_delivery {
            if !cluster.ledgers.has_entered(&purge) && purge.spec.validate().is_ok() {
                new_by_namespace.entry(purge.namespace().unwrap_or_default()).or_default().push(Entry::of(&purge));
            }
        }

        let mut has_failed = false;
        for (namespace, entries) in new_by_namespace {
            if let Err(error) = cluster.ledgers.enter(&namespace, &entries).await {
                tracing::warn!(namespace, "cannot write the ledger of purges: {error:#}");
                has_failed = true;
            }
            // A failed write reads the ledger again, so the ledger may have changed either way.
            cluster.announce_to_all(&namespace);
        }
        if has_failed {
            tokio::time::sleep(RETRY_PAUSE).await;
        } else {
            changes.next().await;
        }
    }
}
