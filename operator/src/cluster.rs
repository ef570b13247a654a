//! The operator's mirror of the cluster, and word of which namespace has changed.

use std::fmt::Debug;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, Resource, ResourceExt};
use kube_runtime::reflector::{self, Store};
use kube_runtime::{WatchStreamExt, watcher};
use pannier_crds::purge::CachePurge;
use pannier_crds::route::CacheRoute;
use serde::de::DeserializeOwned;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::task::JoinSet;

use crate::pod;
use crate::sidecars::Sidecars;

/// The namespace in which something changed, or `None` if it may have been anywhere.
pub type Change = Option<String>;

/// A kind of object that is mirrored.
pub trait Mirrored: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}
impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Mirrored for K {}

pub struct Cluster {
    pub routes: Store<CacheRoute>,
    pub purges: Store<CachePurge>,
    pub pods: Store<Pod>,
    pub sidecars: Sidecars,
    changes: broadcast::Sender<Change>,
}

impl Cluster {
    /// Returns once everything has been listed.
    pub async fn watch(client: &Client, tasks: &mut JoinSet<()>) -> anyhow::Result<Arc<Self>> {
        let changes = broadcast::Sender::new(1024);
        let cluster = Self {
            routes: mirror(client, &changes, |_| {}, tasks),
            purges: mirror(client, &changes, |_| {}, tasks),
            pods: mirror(client, &changes, pod::trim, tasks),
            sidecars: Sidecars::default(),
            changes,
        };
        cluster.routes.wait_until_ready().await?;
        cluster.purges.wait_until_ready().await?;
        cluster.pods.wait_until_ready().await?;
        Ok(Arc::new(cluster))
    }

    /// The changes from now on.
    pub fn changes(&self) -> impl Stream<Item = Change> + use<> {
        stream::unfold(self.changes.subscribe(), |mut changes| async {
            match changes.recv().await {
                Ok(change) => Some((change, changes)),
                Err(RecvError::Lagged(_)) => Some((None, changes.resubscribe())),
                Err(RecvError::Closed) => None,
            }
        })
    }

    pub fn announce(&self, namespace: &str) {
        let _ = self.changes.send(Some(namespace.to_owned()));
    }
}

/// The objects in `namespace`, or in all with `None`.
pub fn within<K: Mirrored>(store: &Store<K>, namespace: Option<&str>) -> Vec<Arc<K>> {
    let mut objects = store.state();
    objects.retain(|object| namespace.is_none() || object.meta().namespace.as_deref() == namespace);
    objects
}

fn mirror<K: Mirrored>(
    client: &Client,
    changes: &broadcast::Sender<Change>,
    trim: fn(&mut K),
    tasks: &mut JoinSet<()>,
) -> Store<K> {
    let ((store, writer), changes) = (reflector::store(), changes.clone());
    let events = watcher(Api::<K>::all(client.clone()), watcher::Config::default()).default_backoff();
    tasks.spawn(events.modify(trim).reflect(writer).for_each(move |event| {
        match event {
            Ok(watcher::Event::Apply(object) | watcher::Event::Delete(object)) => {
                drop(changes.send(object.namespace()))
            }
            Ok(watcher::Event::InitDone) => drop(changes.send(None)),
            Ok(_) => {}
            Err(error) => tracing::warn!(%error, "cannot watch {}", K::plural(&())),
        }
        std::future::ready(())
    }));
    store
}
