//! What the operator reads from a pod.

use k8s_openapi::api::core::v1::{Container, Pod, PodSpec, PodStatus};
use kube::ResourceExt;

use crate::injection::{CONTAINER, SKIPPED};

pub fn uid(pod: &Pod) -> &str {
    pod.metadata.uid.as_deref().unwrap_or_default()
}

pub fn has_sidecar(pod: &Pod) -> bool {
    pod.spec.iter().flat_map(|spec| spec.init_containers.iter().flatten()).any(|container| container.name == CONTAINER)
}

/// Whether the sidecar has ever run. One that has crashed counts.
pub fn sidecar_started(pod: &Pod) -> bool {
    let statuses = pod.status.iter().flat_map(|status| status.init_container_statuses.iter().flatten());
    statuses
        .filter(|status| status.name == CONTAINER)
        .any(|status| status.container_id.is_some() || status.restart_count > 0)
}

pub fn has_ended(pod: &Pod) -> bool {
    matches!(pod.status.as_ref().and_then(|status| status.phase.as_deref()), Some("Succeeded" | "Failed"))
}

/// Drops all that the operator does not read, since it keeps every pod in memory.
pub fn trim(pod: &mut Pod) {
    let sidecar = has_sidecar(pod).then(|| vec![Container { name: CONTAINER.into(), ..Container::default() }]);
    pod.spec = Some(PodSpec { init_containers: sidecar, ..PodSpec::default() });
    pod.status = pod.status.take().map(|status| PodStatus {
        phase: status.phase,
        init_container_statuses: status.init_container_statuses,
        ..PodStatus::default()
    });
    pod.annotations_mut().retain(|name, _| name == SKIPPED);
    (pod.metadata.managed_fields, pod.metadata.owner_references) = (None, None);
}
