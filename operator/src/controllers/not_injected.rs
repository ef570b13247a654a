//! Warns once of each labelled pod to which the webhook gave no sidecar, whether or not a route selects the pod.
//!
//! The webhook cannot write this Event itself, because the pod does not exist yet when the webhook sees it.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;

use super::context::Context;
use crate::model::object::uid;
use crate::model::pending::WaitReason;
use crate::model::pod::why_not_injected;

/// The pause between two passes over the pods, so that a rollout does not cause a pass for every change.
const PAUSE: Duration = Duration::from_secs(1);

/// Runs for as long as this replica leads.
pub async fn run(context: Arc<Context>) {
    let mut changes = pin!(context.cluster.assignment_changes.listen_in_batches());
    let mut warned_uids = HashSet::new();
    loop {
        let warned_before = std::mem::take(&mut warned_uids);
        for pod in context.cluster.labelled_pods.within(None) {
            let Some(why) = why_not_injected(&pod) else { continue };
            if !warned_before.contains(uid(&*pod)) {
                let message = format!("Pannier added no sidecar: {why}");
                context.events.warn(&*pod, WaitReason::NotInjected.as_str(), &message).await;
            }
            warned_uids.insert(uid(&*pod).to_owned());
        }
        tokio::time::sleep(PAUSE).await;
        changes.next().await;
    }
}
