//! Which routes and purges go to which pod. Pure; every argument is of one namespace.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Pod;
use kube::{Resource, ResourceExt};
use pannier_crds::purge::CachePurge;
use pannier_crds::route::CacheRoute;
use pannier_crds::sync::{
    AssignedPurge, AssignedRoute, Assignment, Report, Revision, SidecarPurgeSpec, SidecarRouteSpec,
};
use serde_json::json;

use crate::ledger::{Entry, Ledger};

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

/// Under which `pod` answers `purge`, with the hosts. It names those too: an answer says nothing of hosts added since.
pub fn for_pod(purge: &CachePurge, routes: &[Arc<CacheRoute>], pod: &Pod) -> Option<(Revision, Vec<String>)> {
    let hosts = scope(purge, routes, pod)?;
    Some((format!("{} {}", revision(purge), hosts.join(",")), hosts))
}

/// The revision of the purge that an answer is to.
fn answered(answer: &Revision) -> &str {
    answer.split(' ').next().unwrap_or_default()
}

/// All but for sharing, relaying and tracing. `report` is the sidecar's last.
pub fn assignment(
    pod: &Pod,
    routes: &[Arc<CacheRoute>],
    purges: &[Arc<CachePurge>],
    ledger: &Ledger,
    report: &Report,
) -> Assignment {
    let mut own: Vec<_> = routes.iter().filter(|route| selects(route, pod)).collect();
    own.sort_by_key(|route| (route.creation_timestamp(), route.name_any()));
    let route = |route: &&Arc<CacheRoute>| AssignedRoute {
        name: route.name_any(),
        revision: revision(&***route),
        spec: json!(SidecarRouteSpec::from(route.spec.clone())),
    };

    // What it has missed: purges after its place in the ledger that are for it, and that it has not answered.
    let by_revision =
        LazyCell::new(|| purges.iter().map(|purge| (revision(&**purge), purge)).collect::<HashMap<_, _>>());
    let acknowledged: HashSet<_> =
        report.purges.iter().filter(|(_, answer)| answer.is_ok()).map(|(key, _)| answered(key)).collect();
    let since = report.cursor.as_ref().and_then(|cursor| ledger.since(cursor));
    let may_be_for_it =
        |entry: &&Entry| entry.routes.is_empty() || own.iter().any(|route| entry.routes.contains(&route.name_any()));
    let missed = since.unwrap_or_default().iter().filter(may_be_for_it).map(|entry| &*entry.revision);
    let mut missed: HashSet<_> = missed.filter(|revision| !acknowledged.contains(revision)).collect();
    let is_lost = since.is_none() || missed.iter().any(|revision| !by_revision.contains_key(*revision));
    if is_lost {
        missed.clear();
    }

    let finished =
        missed.iter().filter_map(|revision| by_revision.get(*revision).copied()).filter(|purge| !is_open(purge));
    let wanted = purges.iter().filter(|purge| is_open(purge)).chain(finished);
    let mut due: Vec<_> = wanted.filter_map(|purge| Some((purge, for_pod(purge, routes, pod)?))).collect();
    due.retain(|(purge, (revision, _))| {
        !matches!(report.purges.get(revision), Some(Ok(_))) && purge.spec.validate().is_ok()
    });
    due.sort_by_key(|(purge, _)| (purge.creation_timestamp(), purge.name_any()));
    let cursor = (is_lost || due.len() <= MAX_PURGES).then(|| ledger.end());
    let assign = |(purge, (revision, hosts)): (&Arc<CachePurge>, _)| AssignedPurge {
        name: purge.name_any(),
        revision,
        hosts,
        spec: json!(SidecarPurgeSpec::from(purge.spec.clone())),
        traceparent: None,
    };

    let is_needed = |answer: &&Revision| {
        since.unwrap_or_default().iter().any(|entry| entry.revision == answered(answer))
            || by_revision.get(answered(answer)).is_some_and(|purge| is_open(purge))
    };
    let is_complete =
        |name: &&String| purges.iter().any(|purge| purge.metadata.name.as_ref() == Some(name) && !is_open(purge));
    Assignment {
        routes: own.iter().map(route).collect(),
        purges: due.into_iter().take(MAX_PURGES).map(assign).collect(),
        is_lost,
        cursor,
        remembered: report.purges.keys().filter(is_needed).cloned().collect(),
        has_replicas: own.iter().any(|route| route.status.as_ref().is_none_or(|status| status.pods_selected > 1)),
        completed: report.awaited.iter().filter(is_complete).cloned().collect(),
        ..Assignment::default()
    }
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
        let assigned = assignment(&pod("p", "shop"), &routes, &purges, &Ledger::default(), &report);
        assert_eq!(assigned.routes.iter().map(|route| &route.name).collect::<Vec<_>>(), ["a", "b"]);
        let purges: Vec<_> = assigned.purges.iter().map(|purge| (&purge.name[..], purge.hosts.join(","))).collect();
        assert_eq!(purges, [("all", String::new()), ("of-b", "b.test".into())]);
    }

    #[test]
    fn a_sidecar_catches_up_from_its_place_in_the_ledger_or_is_told_that_it_is_lost() {
        let complete = |name| {
            let status = json!({"observedGeneration": 1, "podsTargeted": 0, "podsAcknowledged": 0, "pods": "", "entriesPurged": 0, "completionTime": "2001-01-01T00:00:00Z"});
            Arc::new(CachePurge { status: serde_json::from_value(status).ok(), ..(*purge(name, &[])).clone() })
        };
        let entry = |(name, routes): (&str, &[&str])| Entry {
            revision: format!("{name}/1"),
            routes: routes.iter().map(|it| it.to_string()).collect(),
        };
        let entries = [("deleted", &[][..]), ("deleted-of-blog", &["blog"]), ("kept", &[])].map(entry).into();
        let (ledger, purges) = (
            Ledger { id: "l".into(), dropped: 10, entries, ..Ledger::default() },
            [complete("in-git"), complete("kept")],
        );
        for (id, position, answer, expected) in [
            ("l", 13, "", ""),
            ("l", 11, "", "kept"),
            ("l", 11, "kept/1 ", ""),
            ("l", 10, "deleted/1 ", "kept"),
            ("l", 10, "", "lost"),
            ("l", 9, "deleted/1 ", "lost"),
            ("l", 14, "", "lost"),
            ("other", 13, "", "lost"),
        ] {
            let cursor = Some(pannier_crds::sync::Cursor { ledger: id.into(), position });
            let report = Report { cursor, purges: [(answer.into(), Ok(0))].into(), ..Report::default() };
            let assigned = assignment(&pod("p", "shop"), &[route("shop", "shop", &[])], &purges, &ledger, &report);
            let told: String =
                assigned.purges.iter().map(|purge| &*purge.name).chain(assigned.is_lost.then_some("lost")).collect();
            assert_eq!((&*told, assigned.cursor), (expected, Some(ledger.end())), "{id} {position} {answer}");
        }
    }

    #[test]
    fn a_purge_covers_every_host_of_a_pod_that_may_run_earlier_routes() {
        let routes = [route("shop", "shop", &["a.test"]), route("broken", "shop", &["not a host"])];
        assert_eq!(scope(&purge("x", &["shop"]), &routes, &pod("p", "shop")), Some(Vec::new()));
    }
}
