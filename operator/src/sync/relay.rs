//! Creates the `CachePurge`s for a sidecar's relay.
//!
//! The purges take their names from the relay, so a relay that is sent twice, even to two leaders, is created once.

use std::sync::Arc;

use anyhow::ensure;
use k8s_openapi::api::core::v1::Pod;
use kube::api::PostParams;
use kube::{Api, Client, ResourceExt};
use pannier_crds::purge::{CachePurge, TRACEPARENT};
use pannier_crds::route::CacheRoute;
use pannier_crds::sync::Relay;
use pannier_telemetry::trace;

use crate::metrics;
use crate::model::relay::{has_valid_name, purges, widen};

/// Creates the purges for `relay`. Once this has succeeded, the API server has stored them and the sidecar may forget
/// the relay.
pub async fn create_purges(
    client: &Client,
    relay: &Relay,
    pod: &Pod,
    routes: &[Arc<CacheRoute>],
) -> anyhow::Result<()> {
    ensure!(has_valid_name(relay), "its relay has a bad name");
    let api = Api::namespaced(client.clone(), &pod.namespace().unwrap_or_default());
    // A batch continues the trace of its first purge, and links to the traces of the other purges.
    let span = tracing::info_span!("relay", pannier.purge.name = relay.name, pannier.purge.from = pod.name_any());
    trace::set_parent(&span, relay.traceparents.first().map(String::as_str));
    for traceparent in relay.traceparents.iter().skip(1) {
        trace::link(&span, traceparent);
    }
    for mut purge in purges(relay, pod, routes) {
        if let Some(traceparent) = trace::traceparent(&span) {
            purge.annotations_mut().insert(TRACEPARENT.into(), traceparent);
        }
        create(&api, purge).await?;
    }
    metrics::RELAYS.inc();
    Ok(())
}

async fn create(api: &Api<CachePurge>, mut purge: CachePurge) -> kube::Result<()> {
    let mut created = api.create(&PostParams::default(), &purge).await;
    let is_too_large_or_invalid =
        matches!(&created, Err(kube::Error::Api(status)) if [413, 422].contains(&status.code));
    if is_too_large_or_invalid {
        widen(&mut purge);
        created = api.create(&PostParams::default(), &purge).await;
    }
    match created {
        // An earlier attempt has already created the purge.
        Err(kube::Error::Api(status)) if status.code == 409 => Ok(()),
        created => created.map(drop),
    }
}
