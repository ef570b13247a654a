//! What the operator reads from a pod.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{Container, ContainerStatus, Pod, PodSpec, PodStatus};
use kube::ResourceExt;
use kube::api::ObjectMeta;

use crate::model::reach::ApplicationPort;
use crate::names::{POD_INJECTED_ANNOTATION, POD_NOT_INJECTED_ANNOTATION, SIDECAR_CONTAINER};
use crate::sidecars::ByPod;

pub fn uid(pod: &Pod) -> &str {
    pod.metadata.uid.as_deref().unwrap_or_default()
}

pub fn has_sidecar(pod: &Pod) -> bool {
    pod.spec
        .iter()
        .flat_map(|spec| spec.init_containers.iter().flatten())
        .any(|container| container.name == SIDECAR_CONTAINER)
}

/// Whether the sidecar has ever run. One that has crashed counts.
fn sidecar_started(pod: &Pod) -> bool {
    let statuses = pod.status.iter().flat_map(|status| status.init_container_statuses.iter().flatten());
    statuses
        .filter(|status| status.name == SIDECAR_CONTAINER)
        .any(|status| status.container_id.is_some() || status.restart_count > 0)
}

/// Whether it has a sidecar that could answer a request, now or after a restart. One can connect before the kubelet
/// reports that it has started.
pub fn may_serve(pod: &Pod, sidecars: &ByPod) -> bool {
    !has_ended(pod) && (sidecars.contains_key(uid(pod)) || sidecar_started(pod))
}

/// When its sidecar started, if that is running.
pub fn started_at(pod: &Pod) -> Option<k8s_openapi::jiff::Timestamp> {
    let sidecar = pod
        .status
        .as_ref()?
        .init_container_statuses
        .as_ref()?
        .iter()
        .find(|status| status.name == SIDECAR_CONTAINER)?;
    Some(sidecar.state.as_ref()?.running.as_ref()?.started_at.as_ref()?.0)
}

pub fn ip(pod: &Pod) -> Option<IpAddr> {
    pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()
}

pub fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

/// The hash that its controller gave its template, or else its images.
pub fn template(pod: &Pod) -> String {
    let hash = ["pod-template-hash", "rollouts-pod-template-hash", "controller-revision-hash"]
        .iter()
        .find_map(|name| pod.labels().get(*name));
    let images = || {
        pod.spec
            .iter()
            .flat_map(|spec| &spec.containers)
            .filter_map(|it| it.image.as_deref())
            .collect::<Vec<_>>()
            .join(" ")
    };
    hash.cloned().unwrap_or_else(images)
}

pub fn has_ended(pod: &Pod) -> bool {
    matches!(pod.status.as_ref().and_then(|status| status.phase.as_deref()), Some("Succeeded" | "Failed"))
}

/// The application's port, if the pod has a sidecar.
pub fn port(pod: &Pod) -> Option<ApplicationPort<'_>> {
    let (name, number) = pod.annotations().get(POD_INJECTED_ANNOTATION)?.split_once('=')?;
    Some(ApplicationPort { pod_labels: pod.labels(), name, number: number.parse().ok()? })
}

/// All that is known of a pod without the label. One that was injected is taken to run its sidecar.
pub fn from_metadata(metadata: ObjectMeta) -> Pod {
    let mut pod = Pod { metadata, ..Pod::default() };
    if pod.annotations().contains_key(POD_INJECTED_ANNOTATION) {
        let started = ContainerStatus {
            name: SIDECAR_CONTAINER.into(),
            container_id: Some(String::new()),
            ..ContainerStatus::default()
        };
        pod.spec = Some(PodSpec {
            init_containers: Some(vec![Container { name: SIDECAR_CONTAINER.into(), ..Container::default() }]),
            ..PodSpec::default()
        });
        pod.status = Some(PodStatus { init_container_statuses: Some(vec![started]), ..PodStatus::default() });
    }
    trim(&mut pod);
    pod
}

/// Drops all that the operator does not read, since it keeps every pod in memory.
pub fn trim(pod: &mut Pod) {
    let sidecar = has_sidecar(pod).then(|| vec![Container { name: SIDECAR_CONTAINER.into(), ..Container::default() }]);
    let image = |container: &Container| Container { image: container.image.clone(), ..Container::default() };
    let containers = pod.spec.iter().flat_map(|spec| &spec.containers).map(image).collect();
    pod.spec = Some(PodSpec { init_containers: sidecar, containers, ..PodSpec::default() });
    pod.status = pod.status.take().map(|status| PodStatus {
        phase: status.phase,
        pod_ip: status.pod_ip,
        conditions: status
            .conditions
            .map(|all| all.into_iter().filter(|condition| condition.type_ == "Ready").collect()),
        init_container_statuses: status
            .init_container_statuses
            .map(|all| all.into_iter().filter(|it| it.name == SIDECAR_CONTAINER).collect()),
        ..PodStatus::default()
    });
    pod.annotations_mut().retain(|name, _| name == POD_NOT_INJECTED_ANNOTATION || name == POD_INJECTED_ANNOTATION);
    (pod.metadata.managed_fields, pod.metadata.owner_references) = (None, None);
}
