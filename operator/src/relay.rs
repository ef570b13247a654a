//! Turns the purges that a sidecar has had over HTTP into a `CachePurge` for its own routes.

use std::sync::Arc;

use anyhow::ensure;
use k8s_openapi::api::core::v1::Pod;
use kube::api::PostParams;
use kube::{Api, Client, ResourceExt};
use pannier_crds::purge::{CachePurge, CachePurgeSpec, MAX_ROUTES, TRACEPARENT};
use pannier_crds::route::CacheRoute;
use pannier_crds::sync::{RELAY_PREFIX, Relay};
use pannier_telemetry::trace;
use serde_json::from_value;

use crate::names::{PURGE_RELAYED_FROM_ANNOTATION, PURGE_RELAYED_LABEL};
use crate::{delivery, metrics};

const TTL_SECONDS: i32 = 60;

/// Whatever the sidecar asks for, it gets only the routes that select its pod. What cannot be read purges all of those.
fn purges(relay: &Relay, pod: &Pod, routes: &[Arc<CacheRoute>]) -> Vec<CachePurge> {
    let asked = from_value::<CachePurgeSpec>(relay.spec.clone()).ok().filter(|spec| spec.validate().is_ok());
    let spec = asked.unwrap_or(CachePurgeSpec { all: true, ..CachePurgeSpec::default() });
    let own: Vec<_> =
        routes.iter().filter(|route| delivery::selects(route, pod)).map(|route| route.name_any()).collect();
    let purge = |(index, routes): (usize, &[String])| {
        let name = if index == 0 { relay.name.clone() } else { format!("{}-{index}", relay.name) };
        let mut purge = CachePurge::new(
            &name,
            CachePurgeSpec { routes: routes.into(), ttl_seconds_after_finished: Some(TTL_SECONDS), ..spec.clone() },
        );
        purge.labels_mut().insert(PURGE_RELAYED_LABEL.into(), "true".into());
        purge.annotations_mut().insert(PURGE_RELAYED_FROM_ANNOTATION.into(), pod.name_any());
        purge
    };
    own.chunks(MAX_ROUTES).enumerate().map(purge).collect()
}

/// Returns once it is the cluster's to see through. Doing it again does no harm.
pub async fn create(client: &Client, relay: &Relay, pod: &Pod, routes: &[Arc<CacheRoute>]) -> anyhow::Result<()> {
    let id = relay.name.strip_prefix(RELAY_PREFIX).unwrap_or_default();
    ensure!(id.len() == 32 && id.bytes().all(|digit| digit.is_ascii_hexdigit()), "its relay has a bad name");
    let api = Api::namespaced(client.clone(), &pod.namespace().unwrap_or_default());
    // A batch goes on in the trace of its first purge, and links to those of the others.
    let span = tracing::info_span!("relay", pannier.purge.name = relay.name, pannier.purge.from = pod.name_any());
    trace::set_parent(&span, relay.traceparents.first().map(String::as_str));
    relay.traceparents.iter().skip(1).for_each(|other| trace::link(&span, other));
    for mut purge in purges(relay, pod, routes) {
        purge.annotations_mut().extend(trace::traceparent(&span).map(|parent| (TRACEPARENT.into(), parent)));
        let mut created = api.create(&PostParams::default(), &purge).await;
        if matches!(&created, Err(kube::Error::Api(status)) if [413, 422].contains(&status.code)) {
            let CachePurgeSpec { routes, ttl_seconds_after_finished, .. } = purge.spec;
            purge.spec = CachePurgeSpec { routes, ttl_seconds_after_finished, all: true, ..CachePurgeSpec::default() };
            created = api.create(&PostParams::default(), &purge).await;
        }
        match created {
            Err(kube::Error::Api(status)) if status.code == 409 => {}
            created => drop(created?),
        }
    }
    metrics::RELAYS.inc();
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures::{pod, route};

    #[test]
    fn a_sidecar_can_purge_only_its_own_routes() {
        let (routes, relay) = (
            [route("shop", "shop", &[]), route("blog", "blog", &[])],
            Relay { name: "r".into(), spec: json!({"routes": ["blog"], "tags": ["a"]}), ..Relay::default() },
        );
        let made = purges(&relay, &pod("p", "shop"), &routes);
        assert_eq!(
            (made.len(), &made[0].spec.routes, &made[0].spec.tags),
            (1, &vec!["shop".to_owned()], &vec!["a".to_owned()])
        );
        assert!(purges(&relay, &pod("p", "unrouted"), &routes).is_empty());
    }
}
