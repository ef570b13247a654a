//! Which routes and purges one sidecar is sent.
//!
//! A sidecar is given a place in the ledger only together with every purge before that place that it has not
//! acknowledged. If one of those purges can no longer be sent, the sidecar is told that it is lost, and drops
//! everything.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use pannier_crds::purge::{CachePurge, CachePurgeSpec, Strategy};
use pannier_crds::route::{CacheRoute, CacheRouteSpec, WarmupSpec};
use pannier_crds::sync::{
    AssignedPurge, AssignedRoute, Assignment, Cursor, Report, SidecarPurgeSpec, SidecarRouteSpec,
};
use serde_json::json;

use super::ledger::{Entry, Ledger};
use super::object::oldest_first;
use super::purge::{needs_delivery, revision_on_pod};
use super::revision::{Revision, ScopedRevision};
use super::route::routes_of;
use super::sidecar::{PurgeAnswers, purge_answers};
use super::unreadable::why_unreadable;

/// The most purges in one assignment. The rest follow as these are acknowledged.
const MAX_PURGES: usize = 8;

/// A purge that the sidecar has yet to apply.
struct DuePurge<'a> {
    purge: &'a CachePurge,
    revision: ScopedRevision,
}

/// Works out what the sidecar of `pod` must do, given its last `report`. The caller adds what depends on the stream or
/// on other sidecars: the peers, the fate of relays, and each purge's `traceparent`.
pub fn assignment(
    pod: &Pod,
    routes: &[Arc<CacheRoute>],
    purges: &[Arc<CachePurge>],
    ledger: &Ledger,
    report: &Report,
) -> Assignment {
    let mut own_routes: Vec<_> = routes_of(pod, routes).collect();
    own_routes.sort_by_key(|route| oldest_first(*route));
    let answers = purge_answers(report);
    let purges = || purges.iter().map(Arc::as_ref);
    // The index is built only on demand, because a sidecar that is up to date has nothing to look up.
    let by_revision = LazyCell::new(|| purges().map(|purge| (Revision::of(purge), purge)).collect::<HashMap<_, _>>());

    let new_entries = trusted_cursor(report).and_then(|cursor| ledger.since(cursor));
    let missed: Option<Vec<&CachePurge>> = new_entries.and_then(|entries| {
        let revisions = unacknowledged(entries, &own_routes, &answers);
        let sendable = |revision| by_revision.get(revision).copied().filter(|purge| why_unreadable(*purge).is_none());
        revisions.into_iter().map(sendable).collect()
    });
    let is_lost = missed.is_none();

    let missed_and_complete = missed.into_iter().flatten().filter(|purge| !needs_delivery(purge));
    let candidates = purges().filter(|purge| needs_delivery(purge)).chain(missed_and_complete);
    let mut due: Vec<_> = candidates
        .filter_map(|purge| Some(DuePurge { purge, revision: revision_on_pod(purge, routes, pod)? }))
        .filter(|due| !matches!(answers.get(&due.revision), Some(Ok(_))))
        .filter(|due| due.purge.spec.validate().is_ok())
        .collect();
    due.sort_by_key(|due| oldest_first(due.purge));
    let catches_up = is_lost || due.len() <= MAX_PURGES;

    // Without its answer, a purge would be sent again while it needs delivery or lies after the sidecar's cursor.
    let must_remember = |answered: &&ScopedRevision| {
        new_entries.unwrap_or_default().iter().any(|entry| entry.revision == answered.revision)
            || by_revision.get(&answered.revision).is_some_and(|purge| needs_delivery(purge))
    };
    let is_complete =
        |name: &&String| purges().any(|purge| purge.metadata.name.as_ref() == Some(name) && !needs_delivery(purge));
    // An older sidecar would let the CDN store the stale page that a soft purge leaves.
    let hardens_purges = !report.knows_cdns && own_routes.iter().any(|route| route.spec.cdn.is_some());
    Assignment {
        routes: own_routes.iter().copied().map(|route| assigned_route(route, report)).collect(),
        purges: due.into_iter().take(MAX_PURGES).map(|due| assigned_purge(due, hardens_purges)).collect(),
        is_lost,
        cursor: catches_up.then(|| ledger.end()),
        remembered: answers.keys().filter(must_remember).map(ToString::to_string).collect(),
        has_replicas: own_routes.iter().copied().any(may_select_several_pods),
        completed: report.awaited.iter().filter(is_complete).cloned().collect(),
        ..Assignment::default()
    }
}

/// The sidecar's place in the ledger, unless that place proves nothing.
///
/// A cursor with no ledger ID fits any ledger, even a second one after the first was deleted. That is safe in the pod
/// that was given the cursor, because no purge can complete without that pod. It is not safe in a pod that has found the
/// cursor on a volume. Such a pod is told by its report, which has no routes until its first assignment.
fn trusted_cursor(report: &Report) -> Option<&Cursor> {
    let has_been_assigned = report.answered > 0 || !report.routes.is_empty();
    report.cursor.as_ref().filter(|cursor| !cursor.ledger.is_empty() || has_been_assigned)
}

/// The purges among `entries` that apply to a pod with `own_routes`, and that its sidecar has not acknowledged.
fn unacknowledged<'a>(
    entries: &'a [Entry],
    own_routes: &[&CacheRoute],
    answers: &PurgeAnswers,
) -> HashSet<&'a Revision> {
    let acknowledged: HashSet<_> =
        answers.iter().filter(|(_, answer)| answer.is_ok()).map(|(answered, _)| &answered.revision).collect();
    let applies_to_pod = |entry: &&Entry| {
        entry.routes.is_empty() || own_routes.iter().any(|route| entry.routes.contains(&route.name_any()))
    };
    let revisions = entries.iter().filter(applies_to_pod).map(|entry| &entry.revision);
    revisions.filter(|revision| !acknowledged.contains(revision)).collect()
}

/// Whether the route selects more than one pod. A route with no status yet is assumed to.
fn may_select_several_pods(route: &CacheRoute) -> bool {
    route.status.as_ref().is_none_or(|status| status.pods_selected > 1)
}

fn assigned_route(route: &CacheRoute, report: &Report) -> AssignedRoute {
    // An older sidecar would reject a route with a CDN, or with popular pages.
    let cdn = route.spec.cdn.clone().filter(|_| report.knows_cdns);
    let warmup = match report.knows_popular {
        true => route.spec.warmup.clone(),
        false => route.spec.warmup.clone().and_then(WarmupSpec::without_popular),
    };
    let mut spec = json!(SidecarRouteSpec::from(CacheRouteSpec { cdn, warmup, ..route.spec.clone() }));
    if why_unreadable(route).is_some() {
        // No sidecar knows this field, so each rejects the route and keeps the route's last good version.
        spec["unreadable"] = true.into();
    }
    AssignedRoute { name: route.name_any(), revision: Revision::of(route).to_string(), spec }
}

fn assigned_purge(DuePurge { purge, revision }: DuePurge, must_be_hard: bool) -> AssignedPurge {
    let strategy = if must_be_hard { Strategy::Hard } else { purge.spec.strategy };
    AssignedPurge {
        name: purge.name_any(),
        revision: revision.to_string(),
        hosts: revision.hosts,
        spec: json!(SidecarPurgeSpec::from(CachePurgeSpec { strategy, ..purge.spec.clone() })),
        traceparent: None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{pod, purge, route, route_with_cdn};
    use crate::model::unreadable::Unreadable;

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
        let entry = |(name, routes): (&str, &[&str])| Entry::of(&purge(name, routes));
        let entries = [("deleted", &[][..]), ("deleted-of-blog", &["blog"]), ("kept", &[])].map(entry).into();
        let ledger = Ledger { id: "l".into(), dropped: 10, entries };
        let purges = [complete("in-git"), complete("kept")];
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
            let cursor = Some(Cursor { ledger: id.into(), position });
            let report = Report { cursor, purges: [(answer.into(), Ok(0))].into(), ..Report::default() };
            let assigned = assignment(&pod("p", "shop"), &[route("shop", "shop", &[])], &purges, &ledger, &report);
            let told: String =
                assigned.purges.iter().map(|purge| &*purge.name).chain(assigned.is_lost.then_some("lost")).collect();
            assert_eq!((&*told, assigned.cursor), (expected, Some(ledger.end())), "{id} {position} {answer}");
        }
    }

    #[test]
    fn a_place_in_no_ledger_is_good_only_in_the_pod_that_was_given_it() {
        let found_on_volume = Report { cursor: Some(Cursor::default()), ..Report::default() };
        let reconnecting = Report { routes: [("shop/1".into(), Ok(()))].into(), ..found_on_volume.clone() };
        let connected = Report { answered: 1, ..found_on_volume.clone() };
        for id in ["", "second"] {
            let ledger = Ledger { id: id.into(), ..Ledger::default() };
            let is_lost = |report| assignment(&pod("p", "shop"), &[], &[], &ledger, report).is_lost;
            assert_eq!([&found_on_volume, &reconnecting, &connected].map(is_lost), [true, false, false]);
        }
    }

    #[test]
    fn an_unreadable_route_is_sent_to_be_rejected_and_a_missed_unreadable_purge_loses_the_sidecar() {
        let from_the_future = |object: serde_json::Value| {
            let mut json = object;
            json["spec"]["fromTheFuture"] = 1.into();
            Unreadable { metadata: serde_json::from_value(json["metadata"].clone()).unwrap(), json, why: String::new() }
        };
        let routes = [from_the_future(json!(*route("shop", "shop", &["a.test"]))).into_route().into()];
        let purges = [Arc::new(from_the_future(json!(*purge("x", &[]))).into_purge())];
        let ledger = Ledger { id: "l".into(), dropped: 0, entries: vec![Entry::of(&purges[0])] };
        let report = Report { cursor: Some(Cursor { ledger: "l".into(), position: 0 }), ..Report::default() };
        let assigned = assignment(&pod("p", "shop"), &routes, &purges, &ledger, &report);
        assert!(assigned.is_lost && assigned.purges.is_empty());
        assert_eq!(assigned.routes[0].spec["hosts"], json!(["a.test"]));
        assert!(SidecarRouteSpec::read(&assigned.routes[0].spec).is_err());
    }

    #[test]
    fn an_older_sidecar_is_sent_no_cdn_and_no_soft_purge_of_a_route_with_a_cdn() {
        let mut soft = (*purge("x", &[])).clone();
        soft.spec.strategy = Strategy::Soft;
        let purges = [Arc::new(soft)];
        for (route, knows_cdns, expected) in [
            (route_with_cdn("shop"), true, (true, "Soft")),
            (route_with_cdn("shop"), false, (false, "Hard")),
            (route("shop", "shop", &[]), false, (false, "Soft")),
        ] {
            let report = Report { knows_cdns, ..Report::default() };
            let assigned = assignment(&pod("p", "shop"), &[route], &purges, &Ledger::default(), &report);
            let strategy = assigned.purges[0].spec["strategy"].as_str().unwrap();
            assert_eq!((assigned.routes[0].spec.get("cdn").is_some(), strategy), expected);
        }
    }

    #[test]
    fn a_route_is_sent_whole_and_a_purge_without_the_fields_that_only_the_operator_reads() {
        let routes = [route("shop", "shop", &["a.test"])];
        let purges = [purge("x", &["shop"])];
        let assigned = assignment(&pod("p", "shop"), &routes, &purges, &Ledger::default(), &Report::default());
        let selector = json!({"matchLabels": {"app": "shop"}});
        assert_eq!(assigned.routes[0].spec, json!({"selector": selector, "hosts": ["a.test"]}));
        assert_eq!(assigned.purges[0].spec, json!({"all": true, "strategy": "Hard"}));
    }

    #[test]
    fn a_released_sidecar_gets_the_rest_of_a_warm_up_that_has_popular_pages() {
        let (alone, with_sitemap) = (json!({"popular": 5}), json!({"popular": 5, "sitemaps": ["/s"]}));
        for (warmup, knows_popular, expected) in [
            (&alone, true, Some(&alone)),
            (&alone, false, None),
            (&with_sitemap, true, Some(&with_sitemap)),
            (&with_sitemap, false, Some(&json!({"sitemaps": ["/s"]}))),
        ] {
            let mut route = (*route("shop", "shop", &[])).clone();
            route.spec.warmup = serde_json::from_value(warmup.clone()).unwrap();
            let assigned = assigned_route(&route, &Report { knows_popular, ..Report::default() });
            assert_eq!(assigned.spec.get("warmup"), expected);
        }
    }
}
