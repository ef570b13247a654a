//! The status of a `CachePurge` that is still open.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use pannier_crds::purge::CachePurge;
use pannier_crds::route::CacheRoute;
use pannier_crds::status::CachePurgeStatus;

use super::conditions::{Conditions, Why, pending, remaining, silence, summarize};
use crate::model::object::generation;
use crate::model::purge::revision_on_pod;
use crate::model::sidecar::Sidecars;

pub fn status(
    purge: &CachePurge,
    routes: &[Arc<CacheRoute>],
    pods: &[Arc<Pod>],
    sidecars: &Sidecars,
    is_in_ledger: bool,
    deadline: Duration,
    now: Timestamp,
) -> CachePurgeStatus {
    let mut status = CachePurgeStatus { observed_generation: generation(purge), ..CachePurgeStatus::default() };
    let previous = purge.status.as_ref().filter(|previous| previous.observed_generation == status.observed_generation);
    status.start_time = previous.and_then(|previous| previous.start_time.clone()).or(Some(Time(now)));

    for pod in pods.iter().filter(|pod| sidecars.may_serve(pod)) {
        let sidecar = sidecars.of(pod);
        let Some(revision) = revision_on_pod(purge, routes, pod) else { continue };
        status.pods_targeted += 1;
        match sidecar.and_then(|sidecar| sidecar.purges.get(&revision)) {
            Some(Ok(entries)) => {
                status.pods_acknowledged += 1;
                status.entries_purged = status.entries_purged.saturating_add_unsigned(*entries);
            }
            Some(Err(why)) => {
                status.pending_pods.push(pending(pod, ("Rejected", format!("its sidecar refused: {why}"))))
            }
            None => status.pending_pods.push(pending(pod, silence(sidecars.is_connected(pod)))),
        }
    }
    status.pods = format!("{}/{}", status.pods_acknowledged, status.pods_targeted);

    let unrecorded = (!is_in_ledger).then(|| "the operator has not yet entered it in its ledger".into());
    let waiting = summarize(&mut status.pending_pods).or(unrecorded);
    let is_overdue = remaining(status.start_time.as_ref(), deadline, now).is_none();
    let overdue = waiting.clone().filter(|_| is_overdue).map(|text| ("DeadlineExceeded", text));
    let failure = fault(purge, routes, status.pods_targeted).or(overdue);
    let is_failed = failure.is_some();
    let incomplete = failure.or(waiting.map(|text| ("Pending", text)));
    status.completion_time = incomplete.is_none().then_some(Time(now));

    let previous = previous.map_or(&[][..], |previous| &previous.conditions);
    let conditions = Conditions { previous, generation: status.observed_generation, now };
    let why = incomplete.unwrap_or(("Complete", "every targeted pod has acknowledged".into()));
    status.conditions = vec![
        conditions.make("Complete", status.completion_time.is_some(), why.clone()),
        conditions.make("Failed", is_failed, why),
    ];
    status
}

/// What keeps the purge from succeeding, whatever the sidecars answer.
fn fault(purge: &CachePurge, routes: &[Arc<CacheRoute>], targeted: i64) -> Option<Why> {
    if let Err(invalid) = purge.spec.validate() {
        return Some(("Invalid", invalid.to_string()));
    }
    if let Some(missing) = purge.spec.routes.iter().find(|name| routes.iter().all(|route| route.name_any() != **name)) {
        return Some(("RouteNotFound", format!("there is no CacheRoute {missing:?} in this namespace")));
    }
    (targeted == 0)
        .then(|| ("NoSidecars", "it reaches no pod with a sidecar; check the namespace and the routes' status".into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{pod, purge, route};
    use pannier_crds::sync::Report;

    const DEADLINE: Duration = Duration::from_secs(600);

    fn observe(purge: &CachePurge, pods: &[Arc<Pod>], acknowledged: &[&str], second: i64) -> CachePurgeStatus {
        let routes = [route("shop", "shop", &[])];
        let mut sidecars = Sidecars::default();
        for pod in acknowledged {
            sidecars.connect(pod);
            sidecars.record(pod, &Report { purges: [("x/1 ".into(), Ok(2))].into(), ..Report::default() });
        }
        status(purge, &routes, pods, &sidecars, true, DEADLINE, Timestamp::from_second(second).unwrap())
    }

    /// The reason, the pods, and whether it is Complete and Failed.
    fn brief(status: &CachePurgeStatus) -> String {
        let [complete, failed] = &status.conditions[..] else { panic!() };
        format!("{} {} {} {}", complete.reason, status.pods, complete.status, failed.status)
    }

    #[test]
    fn it_waits_for_a_silent_pod_fails_at_the_deadline_and_can_still_complete() {
        let (mut purge, pods) =
            ((*purge("x", &["shop"])).clone(), [pod("a", "shop"), pod("b", "shop"), pod("c", "blog")]);
        let first = observe(&purge, &pods, &["a"], 0);
        assert_eq!(brief(&first), "Pending 1/2 False False");
        assert_eq!((&*first.pending_pods[0].name, &*first.pending_pods[0].reason), ("b", "NotConnected"));
        purge.status = Some(first.clone());
        assert_eq!(observe(&purge, &pods, &["a"], 599), first);
        assert_eq!(brief(&observe(&purge, &pods, &["a"], 600)), "DeadlineExceeded 1/2 False True");
        let last = observe(&purge, &pods, &["a", "b"], 700);
        assert_eq!((brief(&last), last.entries_purged), ("Complete 2/2 True False".into(), 4));
    }

    #[test]
    fn an_answer_to_an_earlier_generation_does_not_count() {
        let mut edited = (*purge("x", &[])).clone();
        edited.metadata.generation = Some(2);
        assert_eq!(brief(&observe(&edited, &[pod("a", "shop")], &["a"], 0)), "Pending 0/1 False False");
    }

    #[test]
    fn it_claims_no_success_with_a_missing_route_or_no_sidecar() {
        let typo = observe(&purge("x", &["shop", "shpo"]), &[pod("a", "shop")], &["a"], 0);
        assert_eq!(brief(&typo), "RouteNotFound 1/1 False True");
        assert_eq!(brief(&observe(&purge("x", &[]), &[], &[], 0)), "NoSidecars 0/0 False True");
    }
}
