//! The pods that a route or a purge is waiting for, as a status lists them. The list and its messages are bounded.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use pannier_crds::status::{MAX_PENDING_PODS, PendingPod};

use super::sidecar::Sidecars;

/// The most characters in the message about one pod. A message may quote a sidecar, so it could be of any length.
const MAX_MESSAGE_CHARS: usize = 512;

/// Why a pod is waited for, in one word. Users' scripts match on these names, so a name never changes.
#[derive(Clone, Copy, PartialEq)]
pub enum WaitReason {
    /// The pod has no sidecar, and does not ask for one.
    NotLabelled,
    /// The pod asks for a sidecar, but has none.
    NotInjected,
    /// The sidecar has no stream to the leader.
    NotConnected,
    /// The sidecar has a stream, but has not answered yet.
    Delivering,
    /// The sidecar has refused the route or the purge.
    Rejected,
}

impl WaitReason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NotLabelled => "NotLabelled",
            Self::NotInjected => "NotInjected",
            Self::NotConnected => "NotConnected",
            Self::Delivering => "Delivering",
            Self::Rejected => "Rejected",
        }
    }
}

/// One pod that is waited for.
pub struct Wait {
    pod_name: String,
    pub reason: WaitReason,
    message: String,
}

impl Wait {
    pub fn new(pod: &Pod, reason: WaitReason, message: &str) -> Self {
        Self { pod_name: pod.name_any(), reason, message: message.chars().take(MAX_MESSAGE_CHARS).collect() }
    }

    /// The wait for a pod whose sidecar has given no answer.
    pub fn for_answer(pod: &Pod, sidecars: &Sidecars) -> Self {
        if sidecars.is_connected(pod) {
            Self::new(pod, WaitReason::Delivering, "its sidecar has not answered yet")
        } else {
            let message = "its sidecar is not connected to the operator; see the log of its container pannier";
            Self::new(pod, WaitReason::NotConnected, message)
        }
    }
}

/// Sums up `waits` for the message of a condition, by the first pod in order of name. Returns `None` if there are none.
pub fn summary(waits: &[Wait]) -> Option<String> {
    let Wait { pod_name, message, .. } = waits.iter().min_by_key(|wait| &wait.pod_name)?;
    Some(match waits.len() - 1 {
        0 => format!("pod {pod_name}: {message}"),
        others => format!("pod {pod_name}: {message} (and {others} more in status.pendingPods)"),
    })
}

/// The first of `waits` in order of name, as many as a status may list.
pub fn for_status(mut waits: Vec<Wait>) -> Vec<PendingPod> {
    waits.sort_by(|a, b| a.pod_name.cmp(&b.pod_name));
    let listed =
        |wait: Wait| PendingPod { name: wait.pod_name, reason: wait.reason.as_str().into(), message: wait.message };
    waits.into_iter().take(MAX_PENDING_PODS).map(listed).collect()
}
