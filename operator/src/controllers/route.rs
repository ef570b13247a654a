//! The status of a `CacheRoute`.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use pannier_crds::route::CacheRoute;
use pannier_crds::status::CacheRouteStatus;

use super::conditions::{Conditions, Why, pending, silence, summarize};
use crate::injection::{LABEL, SKIPPED};
use crate::sidecars::ByPod;
use crate::{delivery, pod};

pub fn status(route: &CacheRoute, pods: &[Arc<Pod>], sidecars: &ByPod, now: Timestamp) -> CacheRouteStatus {
    let is_live = |pod: &Pod| !pod::has_ended(pod) && pod.metadata.deletion_timestamp.is_none();
    let selected: Vec<_> = pods.iter().filter(|pod| is_live(pod) && delivery::selects(route, pod)).collect();
    let mut pending_pods: Vec<_> =
        selected.iter().filter_map(|pod| Some(pending(pod, lag(route, pod, sidecars)?))).collect();
    let (pods_selected, pods_ready) = (selected.len() as i64, (selected.len() - pending_pods.len()) as i64);

    let invalid = route.spec.validate().err().map(|invalid| ("Invalid", invalid.to_string()));
    let lacks_sidecar = selected.iter().any(|pod| !pod::has_sidecar(pod));
    let lagging =
        summarize(&mut pending_pods).map(|text| (if lacks_sidecar { "SidecarMissing" } else { "Pending" }, text));
    let no_pods =
        selected.is_empty().then(|| ("NoPods", "the selector matches no running pod in this namespace".into()));
    let unready = invalid.clone().or(no_pods).or(lagging);

    let previous = route.status.as_ref().map_or(&[][..], |status| &status.conditions);
    let conditions = Conditions { previous, generation: delivery::generation(route), now };
    CacheRouteStatus {
        observed_generation: conditions.generation,
        conditions: vec![
            conditions.make("Accepted", invalid.is_none(), invalid.unwrap_or(("Valid", "the spec is valid".into()))),
            conditions.make(
                "Ready",
                unready.is_none(),
                unready.unwrap_or(("Ready", "every selected pod runs it".into())),
            ),
        ],
        pods_selected,
        pods_ready,
        pods: format!("{pods_ready}/{pods_selected}"),
        pending_pods,
    }
}

/// Why `pod` does not run this generation of the route, if it does not.
fn lag(route: &CacheRoute, pod: &Pod, sidecars: &ByPod) -> Option<Why> {
    if !pod::has_sidecar(pod) {
        return Some(match pod.annotations().get(SKIPPED) {
            Some(why) => ("NotInjected", format!("it has no sidecar: {why}")),
            None if pod.labels().get(LABEL).is_some_and(|value| value == "true") => (
                "NotInjected",
                "it has no sidecar, as it was created before the label or without the operator; recreate it".into(),
            ),
            None => ("NotLabelled", format!("it has no sidecar; add the label {LABEL}: \"true\" to its pod template")),
        });
    }
    let sidecar = sidecars.get(pod::uid(pod));
    match sidecar
        .filter(|sidecar| sidecar.streams > 0)
        .and_then(|sidecar| sidecar.report.routes.get(&delivery::revision(route)))
    {
        Some(Ok(())) => None,
        Some(Err(why)) => Some(("Rejected", format!("its sidecar keeps its last good routes: {why}"))),
        None => Some(silence(sidecar)),
    }
}
