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
    stats["tiers"] = tiers(api);
    stats
}

/// The use and the budget of each tier. `set_aside` says what the rest of `--memory` and `--disk` is for.
pub fn tiers(api: &Api) -> Value {
    let (store, flags) = (&api.services.store, api.settings.budgets);
    let (memory_used, memory_budget) = store.memory_usage();
    let (disk_used, disk_budget) = store.disk_usage();
    let [(_, for_objects), _] = store.object_usage();
    let in_transit = flags.memory.saturating_sub(memory_budget + for_objects);
    let for_queues = flags.disk.saturating_sub(disk_budget);
    let of_disk =
        store.has_disk().then(|| json!({"bytes": for_queues, "for": "the refresh queues and the index's log"}));
    json!({
        "memory": {
            "used_bytes": memory_used,
            "budget_bytes": memory_budget,
            "configured_bytes": flags.memory,
            "set_aside": [
                {"bytes": for_objects, "for": "the object cache"},
                {"bytes": in_transit, "for": "bodies and purges under way"},
            ],
        },
        "disk": {
            "used_bytes": disk_used,
            "budget_bytes": disk_budget,
            "configured_bytes": flags.disk,
            "set_aside": Vec::from_iter(of_disk),
            "is_out_of_use": store.lacks_disk(),
        },
    })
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
