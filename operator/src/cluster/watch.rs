//! The watches that keep the mirrors up to date.
//!
//! Routes, purges and labelled pods are watched in every namespace that the operator serves. Other pods, Services and
//! NetworkPolicies are watched only in namespaces that have a route, so a namespace that does not use Pannier costs
//! nothing.

use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{Stream, StreamExt, TryStreamExt};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::Pod;
use kube::core::PartialObjectMeta;
use kube::{Api, Client, ResourceExt};
use kube_runtime::WatchStreamExt;
use kube_runtime::watcher::{self, Config, Event, watcher};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::changes::Scope;
use super::ledgers::Ledgers;
use super::mirror::{Listed, Mirrored};
use super::state::Cluster;
use crate::model::pod;
use crate::names::POD_INJECT_LABEL;

/// Starts to watch the `namespaces`, or all namespaces if none is given. Returns once every route, purge and pod has
/// been listed, so that no one acts on half a picture.
pub async fn watch(client: &Client, namespaces: &[String], tasks: &mut JoinSet<()>) -> anyhow::Result<Arc<Cluster>> {
    let cluster = Arc::new(Cluster::new(Ledgers::load(client).await?));
    let scopes = match namespaces {
        [] => vec![Scope::Everywhere],
        _ => namespaces.iter().cloned().map(Scope::Namespace).collect(),
    };
    let mut listings = Vec::new();
    for scope in &scopes {
        listings.push(cluster.routes.follow(scope, all_objects(client, scope), tasks));
        listings.push(cluster.purges.follow(scope, all_objects(client, scope), tasks));
        listings.push(cluster.labelled_pods.follow(scope, labelled_pods(client, scope), tasks));
    }
    join_all(listings).await;

    let pods_listed = CancellationToken::new();
    tasks.spawn(watch_routed_namespaces(Arc::clone(&cluster), client.clone(), pods_listed.clone()));
    pods_listed.cancelled().await;
    Ok(cluster)
}

/// Starts a namespace's watches when the namespace gets its first route, and stops them when it loses its last.
/// `pods_listed` fires once the pods have been listed in the namespaces that have a route at the start.
async fn watch_routed_namespaces(cluster: Arc<Cluster>, client: Client, pods_listed: CancellationToken) {
    let mut changes = pin!(cluster.assignment_changes.listen());
    let mut watched = HashMap::<String, JoinSet<()>>::new();
    loop {
        let routed: HashSet<_> = cluster.routes.within(None).iter().filter_map(|route| route.namespace()).collect();
        let unrouted: Vec<_> = watched.extract_if(|namespace, _| !routed.contains(namespace)).collect();
        for (namespace, watches) in unrouted {
            stop_watches(&cluster, &Scope::Namespace(namespace), watches).await;
        }
        let mut listings = Vec::new();
        for namespace in routed {
            watched.entry(namespace).or_insert_with_key(|namespace| {
                let mut watches = JoinSet::new();
                listings.push(start_watches(&cluster, &client, &Scope::Namespace(namespace.clone()), &mut watches));
                watches
            });
        }
        if !pods_listed.is_cancelled() {
            join_all(listings).await;
            pods_listed.cancel();
        }
        changes.next().await;
    }
}

/// Starts the watches of a namespace that has a route. The result waits only for the pods, because a purge must not
/// complete without them, while Services and NetworkPolicies merely add to a route's status.
fn start_watches(cluster: &Cluster, client: &Client, scope: &Scope, watches: &mut JoinSet<()>) -> Listed {
    drop(cluster.services.follow(scope, all_objects(client, scope), watches));
    drop(cluster.policies.follow(scope, all_objects(client, scope), watches));
    cluster.pod_metadata.follow(scope, pod_metadata(client, scope), watches)
}

async fn stop_watches(cluster: &Cluster, scope: &Scope, mut watches: JoinSet<()>) {
    watches.shutdown().await;
    cluster.pod_metadata.clear(scope);
    cluster.services.clear(scope);
    cluster.policies.clear(scope);
}

fn api<K: Mirrored<Scope = NamespaceResourceScope>>(client: &Client, scope: &Scope) -> Api<K> {
    match scope {
        Scope::Everywhere => Api::all(client.clone()),
        Scope::Namespace(namespace) => Api::namespaced(client.clone(), namespace),
    }
}

/// Watches every object of one kind. The managed fields are dropped, because they are large and never read.
fn all_objects<K: Mirrored<Scope = NamespaceResourceScope>>(
    client: &Client,
    scope: &Scope,
) -> impl Stream<Item = watcher::Result<Event<K>>> + use<K> {
    watcher(api::<K>(client, scope), Config::default()).modify(|object| object.managed_fields_mut().clear())
}

/// Watches the pods that ask for a sidecar.
fn labelled_pods(client: &Client, scope: &Scope) -> impl Stream<Item = watcher::Result<Event<Pod>>> + use<> {
    watcher(api(client, scope), Config::default().labels(&format!("{POD_INJECT_LABEL}=true"))).modify(pod::trim)
}

/// Watches the metadata of every pod that has not ended.
fn pod_metadata(client: &Client, scope: &Scope) -> impl Stream<Item = watcher::Result<Event<Pod>>> + use<> {
    let not_ended = Config::default().fields("status.phase!=Succeeded,status.phase!=Failed");
    watcher(api::<PartialObjectMeta<Pod>>(client, scope), not_ended).map_ok(|event| match event {
        Event::Apply(partial) => Event::Apply(pod::from_metadata(partial.metadata)),
        Event::Delete(partial) => Event::Delete(pod::from_metadata(partial.metadata)),
        Event::InitApply(partial) => Event::InitApply(pod::from_metadata(partial.metadata)),
        Event::Init => Event::Init,
        Event::InitDone => Event::InitDone,
    })
}
