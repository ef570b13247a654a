//! Which pods are one cache, and when they may take up new slots of objects. Pure; every argument is of one namespace.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use pannier_crds::route::CacheRoute;
use pannier_crds::sync::{Member, PEER_PORT, Sharing, View};

use crate::sidecars::ByPod;
use crate::{delivery, pod};

/// The route over whose pods this pod's objects hash.
fn objects_route<'a>(routes: &'a [Arc<CacheRoute>], pod: &Pod) -> Option<&'a Arc<CacheRoute>> {
    let shared = routes.iter().filter(|route| route.spec.shared && delivery::selects(route, pod));
    shared.min_by_key(|route| (route.creation_timestamp(), route.name_any()))
}

/// Sorted. A pod that is being deleted owns nothing, but may still ask.
fn members(route: &Arc<CacheRoute>, routes: &[Arc<CacheRoute>], running: &[&Arc<Pod>]) -> Vec<Member> {
    let member = |pod: &&Arc<Pod>| {
        let is_staying = pod.metadata.deletion_timestamp.is_none();
        Some(Member {
            uid: pod::uid(pod).into(),
            address: (pod::ip(pod)?, PEER_PORT).into(),
            template: pod::template(pod),
            takes_pages: is_staying && pod::is_ready(pod),
            takes_objects: is_staying && objects_route(routes, pod).is_some_and(|own| Arc::ptr_eq(own, route)),
        })
    };
    let mut members: Vec<_> = running.iter().filter(|pod| delivery::selects(route, pod)).filter_map(member).collect();
    members.sort_by(|a, b| a.uid.cmp(&b.uid));
    members
}

/// `None` for a pod that shares nothing.
pub fn sharing(pod: &Pod, routes: &[Arc<CacheRoute>], pods: &[Arc<Pod>], sidecars: &ByPod) -> Option<Sharing> {
    let own = objects_route(routes, pod)?;
    let running: Vec<_> = pods.iter().filter(|pod| pod::may_serve(pod, sidecars)).collect();
    let shared = routes.iter().filter(|route| route.spec.shared && delivery::selects(route, pod));
    let groups: BTreeMap<_, _> = shared.map(|route| (route.name_any(), members(route, routes, &running))).collect();

    let mut hasher = DefaultHasher::new();
    groups
        .get(&own.name_any())?
        .iter()
        .filter(|member| member.takes_objects)
        .for_each(|member| member.uid.hash(&mut hasher));
    let view = View { route: own.name_any(), owners: format!("{:x}", hasher.finish()) };
    // A pod holds no more than its last report gives it. Of one that has made none, nothing is known.
    let has_let_go = |other: &&Arc<Pod>| match sidecars.get(pod::uid(other)).and_then(|sidecar| sidecar.report.as_ref())
    {
        Some(report) => report.view.as_ref().is_none_or(|held| held.route != view.route || *held == view),
        None => !delivery::selects(own, other),
    };
    Some(Sharing { is_settled: running.iter().all(has_let_go), groups, view })
}

#[cfg(test)]
mod tests {
    use pannier_crds::sync::Report;

    use super::*;
    use crate::fixtures::{pod, route};
    use crate::sidecars::Sidecar;

    #[test]
    fn a_view_is_settled_once_every_pod_that_may_serve_has_reported_it() {
        let mut shared = (*route("shop", "shop", &[])).clone();
        shared.spec.shared = true;
        let (routes, mut pods) = ([Arc::new(shared)], vec![pod("a", "shop"), pod("b", "shop"), pod("c", "blog")]);
        let reports = |views: [&View; 2]| -> ByPod {
            let sidecar = |view: &View| Sidecar {
                report: Some(Report { view: Some(view.clone()), ..Report::default() }),
                ..Sidecar::default()
            };
            ["a", "b"].map(String::from).into_iter().zip(views.map(sidecar)).collect()
        };
        let both = sharing(&pods[0], &routes, &pods, &ByPod::new()).unwrap();
        assert!(!both.is_settled && both.groups["shop"].len() == 2);
        assert!(sharing(&pods[0], &routes, &pods, &reports([&both.view; 2])).unwrap().is_settled);
        assert!(sharing(&pods[2], &routes, &pods, &ByPod::new()).is_none());

        Arc::make_mut(&mut pods[1]).metadata.deletion_timestamp = serde_json::from_str("\"2001-01-01T00:00:00Z\"").ok();
        let alone = sharing(&pods[0], &routes, &pods, &ByPod::new()).unwrap().view;
        assert!(!sharing(&pods[0], &routes, &pods, &reports([&alone, &both.view])).unwrap().is_settled);
        assert!(sharing(&pods[0], &routes, &pods, &reports([&alone; 2])).unwrap().is_settled);
        pods.remove(1);
        assert!(sharing(&pods[0], &routes, &pods, &reports([&alone, &both.view])).unwrap().is_settled);
    }
}
