//! Turns a batch of purges that a sidecar has received over HTTP into `CachePurge`s.
//!
//! A sidecar is not trusted to choose the routes: whatever it asks for, it purges only the routes that select its pod.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use pannier_crds::purge::{CachePurge, CachePurgeSpec, MAX_ROUTES};
use pannier_crds::route::CacheRoute;
use pannier_crds::sync::{RELAY_PREFIX, Relay, SidecarPurgeSpec};

use super::route::routes_of;
use crate::names::{PURGE_RELAYED_FROM_ANNOTATION, PURGE_RELAYED_LABEL};

/// How long a relayed purge is kept after it has finished.
const TTL_SECONDS: i32 = 60;

/// Whether the relay's name has the agreed form. The name becomes the name of a `CachePurge`, so a free choice would
/// let a sidecar take the name of someone else's purge.
pub fn has_valid_name(relay: &Relay) -> bool {
    let id = relay.name.strip_prefix(RELAY_PREFIX).unwrap_or_default();
    id.len() == 32 && id.bytes().all(|digit| digit.is_ascii_hexdigit())
}

/// The purges that carry `relay` to the routes of `pod`. There are several only if one purge cannot name all of those
/// routes. A relay that cannot be read purges everything on those routes, because purging too much is safe.
pub fn purges(relay: &Relay, pod: &Pod, routes: &[Arc<CacheRoute>]) -> Vec<CachePurge> {
    let asked = SidecarPurgeSpec::read(&relay.spec).map(CachePurgeSpec::from);
    let asked = asked.ok().filter(|spec| spec.validate().is_ok()).unwrap_or_else(everything);
    let route_names: Vec<_> = routes_of(pod, routes).map(ResourceExt::name_any).collect();
    let purge = |(index, routes): (usize, &[String])| {
        let name = if index == 0 { relay.name.clone() } else { format!("{}-{index}", relay.name) };
        let mut purge = CachePurge::new(&name, on_routes(asked.clone(), routes.into()));
        purge.labels_mut().insert(PURGE_RELAYED_LABEL.into(), "true".into());
        purge.annotations_mut().insert(PURGE_RELAYED_FROM_ANNOTATION.into(), pod.name_any());
        purge
    };
    route_names.chunks(MAX_ROUTES).enumerate().map(purge).collect()
}

/// Makes a relayed purge select everything on its routes. This is the fallback for a spec that the API server refuses.
pub fn widen(purge: &mut CachePurge) {
    purge.spec = on_routes(everything(), purge.spec.routes.clone());
}

fn everything() -> CachePurgeSpec {
    CachePurgeSpec { all: true, ..CachePurgeSpec::default() }
}

fn on_routes(spec: CachePurgeSpec, routes: Vec<String>) -> CachePurgeSpec {
    CachePurgeSpec { routes, ttl_seconds_after_finished: Some(TTL_SECONDS), ..spec }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures::{pod, route};

    #[test]
    fn a_sidecar_can_purge_only_its_own_routes() {
        let routes = [route("shop", "shop", &[]), route("blog", "blog", &[])];
        let relay = Relay { name: "r".into(), spec: json!({"routes": ["blog"], "tags": ["a"]}), ..Relay::default() };
        let made = purges(&relay, &pod("p", "shop"), &routes);
        assert_eq!(
            (made.len(), &made[0].spec.routes, &made[0].spec.tags),
            (1, &vec!["shop".to_owned()], &vec!["a".to_owned()])
        );
        assert!(purges(&relay, &pod("p", "unrouted"), &routes).is_empty());
    }
}
