//! Kubernetes Events, for what someone has to mend.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::StreamExt;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube_runtime::events::{Event, EventType};

use super::Context;
use crate::cluster::Mirrored;
use crate::model::object::uid;
use crate::model::pod::why_not_injected;

/// The most bytes that the API server takes.
const MAX_NOTE: usize = 1024;

impl Context {
    async fn warn<K: Mirrored>(&self, object: &K, reason: &str, message: &str) {
        let note = Some(message[..message.floor_char_boundary(MAX_NOTE)].into());
        let event = Event {
            type_: EventType::Warning,
            reason: reason.into(),
            note,
            action: "Reconcile".into(),
            secondary: None,
        };
        if let Err(error) = self.recorder.publish(&event, &object.object_ref(&())).await {
            tracing::warn!(%error, "cannot write an Event");
        }
    }

    /// Of each condition that has taken a new turn for the worse. Waiting is no news.
    pub(super) async fn warn_of_changes<K: Mirrored>(&self, object: &K, before: &[Condition], after: &[Condition]) {
        let is_bad = |condition: &&Condition| match condition.type_.as_str() {
            "Failed" => condition.status == "True",
            "Complete" => false,
            "Ready" => {
                condition.status == "False" && !["Pending", "NoPods", "Invalid"].contains(&condition.reason.as_str())
            }
            _ => condition.status == "False",
        };
        let is_new =
            |new: &&Condition| !before.iter().any(|old| (&old.type_, &old.reason) == (&new.type_, &new.reason));
        for condition in after.iter().filter(is_bad).filter(is_new) {
            self.warn(object, &condition.reason, &condition.message).await;
        }
    }

    /// Once for each such pod, whether or not a route selects it.
    pub(super) async fn warn_of_skipped_pods(self: Arc<Self>) {
        let (mut changes, mut told) =
            (std::pin::pin!(self.cluster.assignment_changes.listen_in_batches()), HashSet::new());
        loop {
            let pods = self.cluster.labelled_pods.within(None);
            let skipped: Vec<_> = pods.iter().filter_map(|pod| Some((pod, why_not_injected(pod)?))).collect();
            for (pod, why) in skipped.iter().filter(|(pod, _)| !told.contains(uid(pod.as_ref()))) {
                self.warn(&***pod, "NotInjected", &format!("Pannier added no sidecar: {why}")).await;
            }
            told = skipped.iter().map(|(pod, _)| uid(pod.as_ref()).to_owned()).collect();
            tokio::time::sleep(super::BATCH).await;
            changes.next().await;
        }
    }
}
