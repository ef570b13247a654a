//! The figures of `pannier stats`, for this pod or for every replica.

use std::time::Duration;

use serde_json::{Value, json};

use super::scope::RouteScope;
use super::{Api, all_replicas, wait0};
use crate::metrics::CLASSES;
use crate::peers::questions::Question;

/// The figures of this pod. What is stored and what is warmed are not counted by route, so they are left out for a caller
/// that may not be told about every route.
pub fn of_pod(api: &Api, scope: &RouteScope) -> Value {
    let services = &api.services;
    let routes = services.routing.current();
    let (mut stats, requests) = if scope.includes_all(&routes) {
        (wait0::stats::current(api), services.activity.requests())
    } else {
        let sites = routes.sites().map(|(site, _)| site).filter(|site| scope.includes(&site.route));
        let by_route: Vec<_> = sites.map(|site| site.requests.by_class()).collect();
        (json!({}), std::array::from_fn(|class| by_route.iter().map(|counts| counts[class]).sum()))
    };
    stats["requests"] = CLASSES.into_iter().zip(requests).collect();
    stats["uptime_seconds"] = api.started.elapsed().as_secs().into();
    for (tier, (used, budget)) in [("memory", services.store.memory_usage()), ("disk", services.store.disk_usage())] {
        stats["tiers"][tier] = json!({"used_bytes": used, "budget_bytes": budget});
    }
    stats
}

/// The figures of every replica, and the sum of the requests of those that answered.
pub async fn of_all_replicas(api: &Api) -> Value {
    let question = Question { target: "/stats".into(), max_bytes: 256 << 10, patience: Duration::from_secs(3) };
    let all = all_replicas::gather(api, &question, of_pod(api, &RouteScope::All)).await;
    let answers = || all.replicas.iter().filter_map(|row| row.answer.as_ref());
    let total = |class| answers().filter_map(|stats| stats["requests"][class].as_u64()).sum::<u64>();
    let requests: Value = CLASSES.into_iter().map(|class| (class, total(class))).collect();
    json!({"replicas": all.replicas, "unlisted": all.unlisted, "requests": requests})
}
