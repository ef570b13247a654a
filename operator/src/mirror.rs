//! The operator's copy of one kind of object, fed by any number of watches that each cover some namespaces.

use std::collections::HashSet;
use std::fmt::Debug;
use std::sync::Arc;

use futures_util::{Stream, StreamExt};
use kube::{Resource, ResourceExt};
use kube_runtime::WatchStreamExt;
use kube_runtime::reflector::store::Writer;
use kube_runtime::reflector::{self, ObjectRef, Store};
use kube_runtime::watcher::{self, Event};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::broadcast;
use tokio_util::sync::CancellationToken;

/// The namespace in which something changed, or `None` if it may have been anywhere.
pub type Change = Option<String>;

pub trait Mirrored: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}
impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Mirrored for K {}

#[derive(Clone)]
pub struct Mirror<K: Mirrored> {
    pub store: Store<K>,
    writer: Arc<Mutex<Writer<K>>>,
    /// Each hears of every change.
    listeners: Vec<broadcast::Sender<Change>>,
}

impl<K: Mirrored> Mirror<K> {
    pub fn new(listeners: &[&broadcast::Sender<Change>]) -> Self {
        let (store, mut writer) = reflector::store();
        // A watch's own start would replace what the others have brought, so each is applied as single changes.
        [Event::Init, Event::InitDone].iter().for_each(|event| writer.apply_watcher_event(event));
        Self {
            store,
            writer: Arc::new(writer.into()),
            listeners: listeners.iter().map(|listener| (*listener).clone()).collect(),
        }
    }

    /// The objects in `namespace`, or in all with `None`.
    pub fn within(&self, namespace: Option<&str>) -> Vec<Arc<K>> {
        let mut objects = self.store.state();
        objects.retain(|object| namespace.is_none() || object.meta().namespace.as_deref() == namespace);
        objects
    }

    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<K>> {
        self.store.get(&ObjectRef::new(name).within(namespace))
    }

    fn announce(&self, change: &Change) {
        self.listeners.iter().for_each(|listener| drop(listener.send(change.clone())));
    }

    /// Drops the objects in `scope` but for those that are `kept`.
    pub fn prune(&self, scope: &Change, kept: &HashSet<ObjectRef<K>>) {
        for gone in
            self.within(scope.as_deref()).iter().filter(|object| !kept.contains(&ObjectRef::from_obj(&***object)))
        {
            self.writer.lock().apply_watcher_event(&Event::Delete(K::clone(gone)));
        }
        self.announce(scope);
    }

    /// Follows a watch of `scope` for good. `listed` fires when all that was there has been seen.
    pub async fn follow(
        self,
        scope: Change,
        events: impl Stream<Item = watcher::Result<Event<K>>> + Send,
        listed: CancellationToken,
    ) {
        let (mut events, mut seen) = (std::pin::pin!(events.default_backoff()), HashSet::new());
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => seen.clear(),
                Ok(Event::InitApply(object)) => {
                    seen.insert(ObjectRef::from_obj(&object));
                    self.writer.lock().apply_watcher_event(&Event::Apply(object));
                }
                Ok(Event::InitDone) => {
                    self.prune(&scope, &std::mem::take(&mut seen));
                    listed.cancel();
                }
                Ok(ref event @ (Event::Apply(ref object) | Event::Delete(ref object))) => {
                    self.writer.lock().apply_watcher_event(event);
                    self.announce(&object.namespace());
                }
                Err(error) => tracing::warn!(%error, "cannot watch {}", K::plural(&())),
            }
        }
    }
}
