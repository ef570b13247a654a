//! What the leading operator knows of the cluster, and word of which namespace has changed.

mod election;
mod ledgers;
mod traces;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::core::PartialObjectMeta;
use kube::{Api, Client, ResourceExt};
use kube_runtime::WatchStreamExt;
use kube_runtime::watcher::{self, Config, Event, watcher};
use pannier_crds::purge::CachePurge;
use pannier_crds::route::CacheRoute;
use parking_lot::Mutex;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub use self::election::Election;
use self::ledgers::Ledgers;
use self::traces::PurgeTraces;
use crate::mirror::{Change, Mirror, Mirrored};
use crate::model::object::uid;
use crate::model::pod;
use crate::model::sidecar::Sidecars;
use crate::names::POD_INJECT_LABEL;

pub struct Cluster {
    pub routes: Mirror<CacheRoute>,
    pub purges: Mirror<CachePurge>,
    /// Those with the label.
    pub labelled: Mirror<Pod>,
    /// These three are watched only where there is a route. The pods are made from their metadata.
    all_pods: Mirror<Pod>,
    pub services: Mirror<Service>,
    pub policies: Mirror<NetworkPolicy>,
    pub sidecars: Mutex<Sidecars>,
    pub ledgers: Ledgers,
    pub traces: PurgeTraces,
    /// Of what goes into assignments, and of what goes into statuses.
    for_sidecars: broadcast::Sender<Change>,
    for_statuses: broadcast::Sender<Change>,
}

fn api<K: Mirrored<Scope = NamespaceResourceScope>>(client: &Client, scope: &Change) -> Api<K> {
    scope.as_ref().map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

fn all<K: Mirrored<Scope = NamespaceResourceScope>>(
    client: &Client,
    scope: &Change,
) -> impl Stream<Item = watcher::Result<Event<K>>> + use<K> {
    watcher(api::<K>(client, scope), Config::default()).modify(|object| object.managed_fields_mut().clear())
}

impl Cluster {
    /// Of the `namespaces`, or of all if there are none. Returns once everything has been listed.
    pub async fn watch(client: &Client, namespaces: &[String], tasks: &mut JoinSet<()>) -> anyhow::Result<Arc<Self>> {
        let (for_sidecars, for_statuses) = (broadcast::Sender::new(1024), broadcast::Sender::new(1024));
        let (both, statuses) = ([&for_sidecars, &for_statuses], [&for_statuses]);
        let cluster = Arc::new(Self {
            routes: Mirror::new(&both),
            purges: Mirror::new(&both),
            labelled: Mirror::new(&both),
            all_pods: Mirror::new(&statuses),
            services: Mirror::new(&statuses),
            policies: Mirror::new(&statuses),
            sidecars: Mutex::default(),
            traces: PurgeTraces::default(),
            ledgers: Ledgers::load(client).await?,
            for_sidecars: for_sidecars.clone(),
            for_statuses: for_statuses.clone(),
        });
        let scopes = namespaces.iter().cloned().map(Some).chain(namespaces.is_empty().then_some(None));
        let mut listings = Vec::new();
        for scope in scopes {
            let [routes, purges, pods] = std::array::from_fn(|_| CancellationToken::new());
            listings.extend([routes.clone(), purges.clone(), pods.clone()]);
            let labelled = watcher(api(client, &scope), Config::default().labels(&format!("{POD_INJECT_LABEL}=true")))
                .modify(pod::trim);
            tasks.spawn(cluster.routes.clone().follow(scope.clone(), all(client, &scope), routes));
            tasks.spawn(cluster.purges.clone().follow(scope.clone(), all(client, &scope), purges));
            tasks.spawn(cluster.labelled.clone().follow(scope, labelled, pods));
        }
        futures_util::future::join_all(listings.iter().map(CancellationToken::cancelled)).await;
        let listed = CancellationToken::new();
        tasks.spawn(Arc::clone(&cluster).watch_around_routes(client.clone(), listed.clone()));
        listed.cancelled().await;
        Ok(cluster)
    }

    /// `listed` fires when the pods of the namespaces that have routes now have been seen.
    async fn watch_around_routes(self: Arc<Self>, client: Client, listed: CancellationToken) {
        let (mut changes, mut watched) =
            (std::pin::pin!(self.assignment_changes()), HashMap::<String, JoinSet<()>>::new());
        loop {
            let wanted: HashSet<_> = self.routes.within(None).iter().filter_map(|route| route.namespace()).collect();
            for (namespace, mut watches) in
                watched.extract_if(|namespace, _| !wanted.contains(namespace)).collect::<Vec<_>>()
            {
                watches.shutdown().await;
                let scope = Some(namespace);
                self.all_pods.prune(&scope, &HashSet::new());
                self.services.prune(&scope, &HashSet::new());
                self.policies.prune(&scope, &HashSet::new());
            }
            let mut listings = Vec::new();
            for namespace in wanted {
                let (scope, pods) = (Some(namespace.clone()), CancellationToken::new());
                watched.entry(namespace).or_insert_with(|| {
                    listings.push(pods.clone());
                    let running = Config::default().fields("status.phase!=Succeeded,status.phase!=Failed");
                    let metadata = watcher(api::<PartialObjectMeta<Pod>>(&client, &scope), running).map_ok(as_pods);
                    let mut watches = JoinSet::new();
                    watches.spawn(self.all_pods.clone().follow(scope.clone(), metadata, pods));
                    watches.spawn(self.services.clone().follow(
                        scope.clone(),
                        all(&client, &scope),
                        CancellationToken::new(),
                    ));
                    watches.spawn(self.policies.clone().follow(
                        scope.clone(),
                        all(&client, &scope),
                        CancellationToken::new(),
                    ));
                    watches
                });
            }
            listed
                .run_until_cancelled(futures_util::future::join_all(listings.iter().map(CancellationToken::cancelled)))
                .await;
            listed.cancel();
            changes.next().await;
        }
    }

    /// A pod whose label has been taken off still has its sidecar, and is still here.
    pub fn pods(&self, namespace: Option<&str>) -> Vec<Arc<Pod>> {
        let mut pods = self.labelled.within(namespace);
        let known: HashSet<_> = pods.iter().map(|pod| uid(pod.as_ref())).collect();
        let others: Vec<_> =
            self.all_pods.within(namespace).into_iter().filter(|pod| !known.contains(uid(pod.as_ref()))).collect();
        pods.extend(others);
        pods
    }

    pub fn pod(&self, namespace: &str, name: &str) -> Option<Arc<Pod>> {
        self.labelled.get(namespace, name).or_else(|| self.all_pods.get(namespace, name))
    }

    /// From now on.
    pub fn assignment_changes(&self) -> impl Stream<Item = Change> + use<> {
        changes(&self.for_sidecars)
    }

    pub fn status_changes(&self) -> impl Stream<Item = Change> + use<> {
        changes(&self.for_statuses)
    }

    /// One sidecar's answer seldom concerns the others, and waking them all for each would cost the square of their number.
    pub fn announce(&self, namespace: &str, concerns_sidecars: bool) {
        for listener in [&self.for_statuses].into_iter().chain(concerns_sidecars.then_some(&self.for_sidecars)) {
            let _ = listener.send(Some(namespace.to_owned()));
        }
    }
}

fn as_pods(event: Event<PartialObjectMeta<Pod>>) -> Event<Pod> {
    match event {
        Event::Apply(partial) => Event::Apply(pod::from_metadata(partial.metadata)),
        Event::Delete(partial) => Event::Delete(pod::from_metadata(partial.metadata)),
        Event::InitApply(partial) => Event::InitApply(pod::from_metadata(partial.metadata)),
        Event::Init => Event::Init,
        Event::InitDone => Event::InitDone,
    }
}

fn changes(sender: &broadcast::Sender<Change>) -> impl Stream<Item = Change> + use<> {
    stream::unfold(sender.subscribe(), |mut changes| async {
        match changes.recv().await {
            Ok(change) => Some((change, changes)),
            Err(RecvError::Lagged(_)) => Some((None, changes.resubscribe())),
            Err(RecvError::Closed) => None,
        }
    })
}
