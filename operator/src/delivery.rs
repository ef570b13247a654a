//! Which routes and purges go to which pod. Pure; every argument is of one namespace.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Pod;
use kube::{Resource, ResourceExt};
use pannier_crds::purge::CachePurge;
use pannier_crds::route::CacheRoute;
use pannier_crds::sync::{AssignedPurge, AssignedRoute, Assignment, Report, Revision};
use serde_json::json;

/// The most purges in one assignment; the rest follow as those are acknowledged.
const MAX_PURGES: usize = 8;

pub fn generation(object: &impl Resource) -> i64 {
    object.meta().generation.unwrap_or_default()
}

pub fn revision(object: &impl Resource) -> Revision {
    format!("{}/{}", object.meta().uid.as_deref().unwrap_or_default(), generation(object))
}

pub fn selects(route: &CacheRoute, pod: &Pod) -> bool {
    route.spec.selector.as_ref().is_some_and(|selector| selector.matches(pod.labels()))
}

/// Whether this generation is not yet `Complete`.
pub fn is_open(purge: &CachePurge) -> bool {
    !purge
        .status
        .as_ref()
        .is_some_and(|status| status.observed_generation == generation(purge) && status.completion_time.is_some())
}

/// The host patterns to which `purge` is limited on `pod` (none for any host), or `None` if it is not for that pod.
fn scope(purge: &CachePurge, routes: &[Arc<CacheRoute>], pod: &Pod) -> Option<Vec<String>> {
    let is_named = |route: &&Arc<CacheRoute>| purge.spec.routes.contains(&route.name_any()) && selects(route, pod);
    let named: Vec<_> = routes.iter().filter(is_named).collect();
    // While any of its routes is invalid, a sidecar runs earlier generations, whose hosts may be others.
    let is_behind = || routes.iter().any(|route| selects(route, pod) && route.spec.validate().is_err());
    let covers_any_host = named.iter().any(|route| route.spec.hosts.is_empty());
    if purge.spec.routes.is_empty() || covers_any_host || (!named.is_empty() && is_behind()) {
        return Some(Vec::new());
    }
    let mut hosts: Vec<_> = named.iter().flat_map(|route| route.spec.hosts.clone()).collect();
    hosts.sort_unstable();
    (!hosts.is_empty()).then_some(hosts)
}

/// `purge` as it is sent to `pod`. The revision names the hosts too: an answer says nothing of hosts added since.
pub fn for_pod(purge: &CachePurge, routes: &[Arc<CacheRoute>], pod: &Pod) -> Option<AssignedPurge> {
    let hosts = scope(purge, routes, pod)?;
    let revision = format!("{} {}", revision(purge), hosts.join(","));
    Some(AssignedPurge { name: purge.name_any(), revision, hosts, spec: json!(purge.spec) })
}

/// Whether an answer under `answered` is to `purge`.
pub fn answers(answered: &Revision, purge: &CachePurge) -> bool {
    answered.split(' ').next() == Some(&revision(purge))
}

/// `report` is what the pod's sidecar has answered so far.
pub fn assignment(pod: &Pod, routes: &[Arc<CacheRoute>], purges: &[Arc<CachePurge>], report: &Report) -> Assignment {
    let mut own: Vec<_> = routes.iter().filter(|route| selects(route, pod)).collect();
    own.sort_by_key(|route| (route.creation_timestamp(), route.name_any()));
    let route = |route: &Arc<CacheRoute>| AssignedRoute {
        name: route.name_any(),
        revision: revision(&**route),
        spec: json!(route.spec),
    };

    let mut open: Vec<_> = purges.iter().filter(|purge| is_open(purge) && purge.spec.validate().is_ok()).collect();
    open.sort_by_key(|purge| (purge.creation_timestamp(), purge.name_any()));
    let mut due: Vec<_> = open.into_iter().filter_map(|purge| for_pod(purge, routes, pod)).collect();
    due.retain(|purge| !matches!(report.purges.get(&purge.revision), Some(Ok(_))));
    // Those that the sidecar has refused go last, so that they cannot hold up the others.
    due.sort_by_key(|purge| report.purges.contains_key(&purge.revision));
    due.truncate(MAX_PURGES);
    Assignment { routes: own.into_iter().map(route).collect(), purges: due }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{pod, purge, route};

    #[test]
    fn a_pod_gets_only_its_own_routes_and_the_purges_that_it_has_not_acknowledged() {
        let routes = [route("b", "shop", &["b.test"]), route("a", "shop", &[]), route("blog", "blog", &[])];
        let purges = [purge("all", &[]), purge("of-b", &["b"]), purge("of-blog", &["blog"]), purge("done", &[])];
        let report = Report { purges: [("done/1 ".into(), Ok(1))].into(), ..Report::default() };
        let assigned = assignment(&pod("p", "shop"), &routes, &purges, &report);
        assert_eq!(assigned.routes.iter().map(|route| &route.name).collect::<Vec<_>>(), ["a", "b"]);
        let purges: Vec<_> = assigned.purges.iter().map(|purge| (&purge.name[..], purge.hosts.join(","))).collect();
        assert_eq!(purges, [("all", String::new()), ("of-b", "b.test".into())]);
    }

    #[test]
    fn a_purge_covers_every_host_of_a_pod_that_may_run_earlier_routes() {
        let routes = [route("shop", "shop", &["a.test"]), route("broken", "shop", &["not a host"])];
        assert_eq!(scope(&purge("x", &["shop"]), &routes, &pod("p", "shop")), Some(Vec::new()));
    }
}
