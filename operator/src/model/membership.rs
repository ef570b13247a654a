//! Which pods are one cache, and when a pod may take over objects from another pod.
//!
//! Each object lives at exactly one pod. When the set of owners changes, a pod takes up its new share only once the
//! view is settled, which means that every other pod has let go of that share.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use pannier_crds::route::CacheRoute;
use pannier_crds::sync::{ListedPod, MAX_REPLICAS, Member, PEER_PORT, Roster, Sharing, View};

use super::object::{oldest_first, uid};
use super::pod;
use super::route::{routes_of, selects};
use super::sidecar::Sidecars;

/// The pods with which `pod` is one cache, or `None` if none of the pod's routes is shared.
pub fn sharing(pod: &Pod, routes: &[Arc<CacheRoute>], pods: &[Arc<Pod>], sidecars: &Sidecars) -> Option<Sharing> {
    let objects_route = objects_route(pod, routes)?;
    let serving: Vec<_> = pods.iter().map(Arc::as_ref).filter(|pod| sidecars.may_serve(pod)).collect();
    let groups: BTreeMap<_, _> =
        shared_routes_of(pod, routes).map(|route| (route.name_any(), members(route, routes, &serving))).collect();
    let view = View { route: objects_route.name_any(), owners: hash_of_owners(groups.get(&objects_route.name_any())?) };

    let has_let_go = |other: &&Pod| match sidecars.of(other).and_then(|sidecar| sidecar.applied.as_ref()) {
        Some(applied) => applied.view.as_ref().is_none_or(|held| held.route != view.route || *held == view),
        // A sidecar that has not reported may hold any object of its routes.
        None => !selects(objects_route, other),
    };
    Some(Sharing { is_settled: serving.iter().all(has_let_go), groups, view })
}

/// For each route of `pod` that is not shared, the pods that tell each other of writes. They own nothing, so a pod's
/// readiness does not show here, and does not cause a new assignment for every other pod.
pub fn replicas(
    pod: &Pod,
    routes: &[Arc<CacheRoute>],
    pods: &[Arc<Pod>],
    sidecars: &Sidecars,
) -> BTreeMap<String, Vec<Member>> {
    let member = |pod: &Pod| {
        let address = (pod::ip(pod)?, PEER_PORT).into();
        Some(Member {
            uid: uid(pod).into(),
            address,
            template: String::new(),
            takes_pages: false,
            takes_objects: false,
        })
    };
    let group = |route: &CacheRoute| {
        let serving = pods.iter().filter(|pod| selects(route, pod) && sidecars.may_serve(pod));
        let mut members: Vec<_> = serving.filter_map(|pod| member(pod)).take(MAX_REPLICAS + 1).collect();
        members.sort_by(|a, b| a.uid.cmp(&b.uid));
        (2..=MAX_REPLICAS).contains(&members.len()).then(|| (route.name_any(), members))
    };
    routes_of(pod, routes).filter(|route| !route.spec.shared).filter_map(group).collect()
}

/// For each route of `pod`, every pod that the route selects and that has not ended.
pub fn rosters(
    pod: &Pod,
    routes: &[Arc<CacheRoute>],
    pods: &[Arc<Pod>],
    sidecars: &Sidecars,
) -> BTreeMap<String, Roster> {
    let listed = |pod: &Pod| {
        let absence = match (pod::has_sidecar(pod), sidecars.may_serve(pod)) {
            (false, _) => Some("it has no sidecar".into()),
            (true, false) => Some("its sidecar has not started".into()),
            (true, true) => None,
        };
        (uid(pod).to_owned(), ListedPod { name: pod.name_any(), absence })
    };
    let roster = |route: &CacheRoute| {
        let is_selected = |other: &&Pod| selects(route, other) && !pod::has_ended(other);
        let selected: Vec<_> = pods.iter().map(Arc::as_ref).filter(is_selected).collect();
        let size = selected.len();
        let named = if route.spec.shared || size <= MAX_REPLICAS { selected } else { vec![pod] };
        (route.name_any(), Roster { size, pods: named.into_iter().map(listed).collect() })
    };
    routes_of(pod, routes).map(roster).collect()
}

fn shared_routes_of<'a>(pod: &Pod, routes: &'a [Arc<CacheRoute>]) -> impl Iterator<Item = &'a CacheRoute> {
    routes_of(pod, routes).filter(|route| route.spec.shared)
}

/// The route over whose pods the objects of `pod` are spread, which is the pod's oldest shared route.
fn objects_route<'a>(pod: &Pod, routes: &'a [Arc<CacheRoute>]) -> Option<&'a CacheRoute> {
    shared_routes_of(pod, routes).min_by_key(|route| oldest_first(*route))
}

/// The members of `route`, sorted by UID. A pod that is being deleted owns nothing, but stays a member so that it may
/// still ask the others.
fn members(route: &CacheRoute, routes: &[Arc<CacheRoute>], serving: &[&Pod]) -> Vec<Member> {
    let member = |pod: &Pod| {
        let is_staying = !pod::is_being_deleted(pod);
        let is_objects_route = objects_route(pod, routes).is_some_and(|own| uid(own) == uid(route));
        Some(Member {
            uid: uid(pod).into(),
            address: (pod::ip(pod)?, PEER_PORT).into(),
            template: pod::application_version(pod),
            takes_pages: is_staying && pod::is_ready(pod),
            takes_objects: is_staying && is_objects_route,
        })
    };
    let mut members: Vec<_> = serving.iter().copied().filter(|pod| selects(route, pod)).filter_map(member).collect();
    members.sort_by(|a, b| a.uid.cmp(&b.uid));
    members
}

/// A short text that changes whenever the set of members that own objects does.
fn hash_of_owners(members: &[Member]) -> String {
    let mut hasher = DefaultHasher::new();
    for owner in members.iter().filter(|member| member.takes_objects) {
        owner.uid.hash(&mut hasher);
    }
    format!("{:x}", hasher.finish())
}

#[cfg(test)]
mod tests {
    use pannier_crds::sync::Report;

    use super::*;
    use crate::fixtures::{pod, route};

    /// The sidecars of the pods `a` and `b`, which have reported these views.
    fn reports(views: [&View; 2]) -> Sidecars {
        let mut sidecars = Sidecars::default();
        for (pod, view) in ["a", "b"].into_iter().zip(views) {
            sidecars.record(pod, &Report { view: Some(view.clone()), ..Report::default() });
        }
        sidecars
    }

    #[test]
    fn the_pods_of_a_route_hear_of_each_other_unless_they_are_too_few_or_too_many() {
        let routes = [route("shop", "shop", &[]), route("blog", "blog", &[])];
        for (count, expected) in [(1, None), (2, Some(2)), (MAX_REPLICAS, Some(MAX_REPLICAS)), (MAX_REPLICAS + 1, None)]
        {
            let pods = (0..count).flat_map(|number| ["shop", "blog"].map(|app| pod(&format!("{app}{number}"), app)));
            let pods: Vec<_> = pods.collect();
            let groups = replicas(&pods[0], &routes, &pods, &Sidecars::default());
            assert_eq!([groups.get("shop").map(Vec::len), groups.get("blog").map(Vec::len)], [expected, None]);
        }
    }

    #[test]
    fn a_roster_names_the_pods_of_its_own_route_and_says_why_one_cannot_be_asked() {
        let routes = [route("shop", "shop", &[]), route("blog", "blog", &[])];
        let mut pods: Vec<_> = ["a", "bare", "pending"].map(|name| pod(name, "shop")).into();
        Arc::make_mut(&mut pods[1]).spec = None;
        Arc::make_mut(&mut pods[2]).status = None;
        pods.push(pod("other", "blog"));
        let all = rosters(&pods[0], &routes, &pods, &Sidecars::default());
        assert_eq!(Vec::from_iter(all.keys()), ["shop"]);
        let listed: Vec<_> = all["shop"].pods.values().map(|pod| (&*pod.name, pod.absence.as_deref())).collect();
        assert_eq!(
            listed,
            [("a", None), ("bare", Some("it has no sidecar")), ("pending", Some("its sidecar has not started"))]
        );

        pods.extend((0..MAX_REPLICAS).map(|number| pod(&format!("shop{number}"), "shop")));
        let large = &rosters(&pods[0], &routes, &pods, &Sidecars::default())["shop"];
        assert_eq!((large.size, large.pods.len()), (MAX_REPLICAS + 3, 1));
    }

    #[test]
    fn a_view_is_settled_once_every_pod_that_may_serve_has_reported_it() {
        let mut shared = (*route("shop", "shop", &[])).clone();
        shared.spec.shared = true;
        let routes = [Arc::new(shared)];
        let mut pods = vec![pod("a", "shop"), pod("b", "shop"), pod("c", "blog")];
        let both = sharing(&pods[0], &routes, &pods, &Sidecars::default()).unwrap();
        assert!(!both.is_settled && both.groups["shop"].len() == 2);
        assert!(sharing(&pods[0], &routes, &pods, &reports([&both.view; 2])).unwrap().is_settled);
        assert!(sharing(&pods[2], &routes, &pods, &Sidecars::default()).is_none());

        Arc::make_mut(&mut pods[1]).metadata.deletion_timestamp = serde_json::from_str("\"2001-01-01T00:00:00Z\"").ok();
        let alone = sharing(&pods[0], &routes, &pods, &Sidecars::default()).unwrap().view;
        assert!(!sharing(&pods[0], &routes, &pods, &reports([&alone, &both.view])).unwrap().is_settled);
        assert!(sharing(&pods[0], &routes, &pods, &reports([&alone; 2])).unwrap().is_settled);
        pods.remove(1);
        assert!(sharing(&pods[0], &routes, &pods, &reports([&alone, &both.view])).unwrap().is_settled);
    }
}
