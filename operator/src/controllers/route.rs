//! The status of a `CacheRoute`.

use std::sync::Arc;

use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use pannier_crds::route::CacheRoute;
use pannier_crds::status::CacheRouteStatus;

use super::conditions::{Conditions, Why, pending, silence, summarize};
use crate::model::object::generation;
use crate::model::pod;
use crate::model::revision::Revision;
use crate::model::route::selects;
use crate::model::sidecar::Sidecars;
use crate::names::POD_INJECT_LABEL;

/// How long a sidecar may be out of touch before that is more than a restart or a change of leader.
pub const PATIENCE: SignedDuration = SignedDuration::from_secs(20);

/// What is in the route's namespace.
pub struct Around<'a> {
    pub pods: &'a [Arc<Pod>],
    pub services: &'a [Arc<Service>],
    pub policies: &'a [Arc<NetworkPolicy>],
    pub sidecars: &'a Sidecars,
    /// Since when sidecars could have connected to this replica.
    pub leading_since: Timestamp,
}

pub fn status(route: &CacheRoute, around: &Around, now: Timestamp) -> CacheRouteStatus {
    let Around { pods, services, policies, sidecars, leading_since } = *around;
    let is_live = |pod: &Pod| !pod::has_ended(pod) && pod.metadata.deletion_timestamp.is_none();
    let selected: Vec<_> = pods.iter().filter(|pod| is_live(pod) && selects(route, pod)).collect();
    let mut pending_pods: Vec<_> =
        selected.iter().filter_map(|pod| Some(pending(pod, lag(route, pod, sidecars)?))).collect();
    let (pods_selected, pods_ready) = (selected.len() as i64, (selected.len() - pending_pods.len()) as i64);

    let invalid = route.spec.validate().err().map(|invalid| ("Invalid", invalid.to_string()));
    let is_away = |pod: &&Arc<Pod>| {
        let (sidecar, started) = (sidecars.of(pod), pod::sidecar_running_since(pod));
        let since = [sidecar.and_then(|sidecar| sidecar.disconnected_at), started, Some(leading_since)]
            .into_iter()
            .max()
            .flatten();
        started.is_some()
            && !sidecars.is_connected(pod)
            && since.is_some_and(|since| now.duration_since(since) > PATIENCE)
    };
    let away = selected.iter().find(|pod| is_away(pod)).map(|pod| {
        (
            "SidecarUnreachable",
            format!(
                "the sidecar of pod {} cannot reach the operator; see its log, and allow it DNS and port 9444",
                pod.name_any()
            ),
        )
    });
    let reason = match pending_pods.iter().any(|pod| pod.reason == "Rejected") {
        _ if selected.iter().any(|pod| !pod::has_sidecar(pod)) => "SidecarMissing",
        true => "Rejected",
        false => "Pending",
    };
    let lagging =
        summarize(&mut pending_pods).map(|text| away.filter(|_| reason == "Pending").unwrap_or((reason, text)));
    let ports = || selected.iter().filter_map(|pod| pod::application_port(pod));
    let bypassed = ports().flat_map(|port| services.iter().filter_map(move |service| port.bypassed_by(service))).min();
    let blocked = ports().filter_map(|port| port.blocked_by(policies.iter().map(|policy| &**policy))).min();
    let astray =
        blocked.map(|why| ("NetworkPolicyBlocksSidecar", why)).or(bypassed.map(|why| ("ServiceBypassesSidecar", why)));
    let no_pods =
        selected.is_empty().then(|| ("NoPods", "the selector matches no running pod in this namespace".into()));
    let unready = invalid.clone().or(no_pods).or(lagging);

    let previous = route.status.as_ref().map_or(&[][..], |status| &status.conditions);
    let conditions = Conditions { previous, generation: generation(route), now };
    CacheRouteStatus {
        observed_generation: conditions.generation,
        conditions: vec![
            conditions.make("Accepted", invalid.is_none(), invalid.unwrap_or(("Valid", "the spec is valid".into()))),
            conditions.make(
                "Ready",
                unready.is_none(),
                unready.unwrap_or(("Ready", "every selected pod runs it".into())),
            ),
            conditions.make(
                "InPath",
                astray.is_none(),
                astray.unwrap_or(("InPath", "no Service or NetworkPolicy keeps traffic from the sidecars".into())),
            ),
        ],
        pods_selected,
        pods_ready,
        pods: format!("{pods_ready}/{pods_selected}"),
        pending_pods,
    }
}

/// Why `pod` does not run this generation of the route, if it does not.
fn lag(route: &CacheRoute, pod: &Pod, sidecars: &Sidecars) -> Option<Why> {
    if !pod::has_sidecar(pod) {
        return Some(match pod::why_not_injected(pod) {
            Some(why) => ("NotInjected", format!("it has no sidecar: {why}")),
            None if pod::asks_for_sidecar(pod) => (
                "NotInjected",
                "it has no sidecar, as it was created before the label or without the operator; recreate it".into(),
            ),
            None => (
                "NotLabelled",
                format!("it has no sidecar; add the label {POD_INJECT_LABEL}: \"true\" to its pod template"),
            ),
        });
    }
    let sidecar = sidecars.of(pod);
    match sidecar
        .filter(|_| sidecars.is_connected(pod))
        .and_then(|sidecar| sidecar.applied.as_ref()?.routes.get(&Revision::of(route)))
    {
        Some(Ok(())) => None,
        Some(Err(why)) => Some(("Rejected", format!("its sidecar keeps its last good routes: {why}"))),
        None => Some(silence(sidecars.is_connected(pod))),
    }
}
