//! The parts that both statuses are made of.

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use pannier_crds::status::{MAX_PENDING_PODS, PendingPod};

/// A reason in one word, and a message for people.
pub type Why = (&'static str, String);

pub struct Conditions<'a> {
    pub previous: &'a [Condition],
    pub generation: i64,
    pub now: Timestamp,
}

impl Conditions<'_> {
    /// The transition time moves only when the truth does.
    pub fn make(&self, type_: &str, holds: bool, (reason, message): Why) -> Condition {
        let status = if holds { "True" } else { "False" };
        let same = self.previous.iter().find(|condition| condition.type_ == type_ && condition.status == status);
        Condition {
            type_: type_.into(),
            status: status.into(),
            reason: reason.into(),
            message,
            observed_generation: Some(self.generation),
            last_transition_time: same.map_or(Time(self.now), |same| same.last_transition_time.clone()),
        }
    }
}

/// What is left of `span` after `start`, if anything, and at most a day so that any timer can take it.
pub fn remaining(start: Option<&Time>, span: Duration, now: Timestamp) -> Option<Duration> {
    let elapsed = Duration::try_from(now.duration_since(start?.0)).unwrap_or_default();
    span.checked_sub(elapsed).filter(|left| !left.is_zero()).map(|left| left.min(Duration::from_secs(86_400)))
}

pub fn pending(pod: &Pod, (reason, message): Why) -> PendingPod {
    PendingPod { name: pod.name_any(), reason: reason.into(), message: message.chars().take(512).collect() }
}

/// Why a sidecar has given no answer.
pub fn silence(is_connected: bool) -> Why {
    match is_connected {
        true => ("Delivering", "its sidecar has not answered yet".into()),
        false => (
            "NotConnected",
            "its sidecar is not connected to the operator; see the log of its container pannier".into(),
        ),
    }
}

/// Sorts and caps `pods`, and sums them up for a condition.
pub fn summarize(pods: &mut Vec<PendingPod>) -> Option<String> {
    pods.sort_by(|a, b| a.name.cmp(&b.name));
    let others =
        if pods.len() > 1 { format!(" (and {} more in status.pendingPods)", pods.len() - 1) } else { String::new() };
    pods.truncate(MAX_PENDING_PODS);
    pods.first().map(|first| format!("pod {}: {}{others}", first.name, first.message))
}
