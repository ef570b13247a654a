//! The operator's copy of one kind of object, fed by any number of watches that each cover a different scope.
//!
//! A change is announced only after the copy shows it, so a listener that looks again always sees the change.

use std::collections::HashSet;
use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{Stream, StreamExt};
use kube::{Resource, ResourceExt};
use kube_runtime::WatchStreamExt;
use kube_runtime::reflector::store::Writer;
use kube_runtime::reflector::{self, ObjectRef, Store};
use kube_runtime::watcher::{self, Event};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use super::changes::{Changes, Scope};

/// A kind of object that can be watched and mirrored.
pub trait Mirrored: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}
impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Mirrored for K {}

/// A future that is ready once a watch has seen every object that existed when the watch began.
pub(super) type Listed = WaitForCancellationFutureOwned;

/// The copy of one kind of object. Clones of a mirror share the copy.
#[derive(Clone)]
pub struct Mirror<K: Mirrored> {
    pub store: Store<K>,
    writer: Arc<Mutex<Writer<K>>>,
    /// The channels on which each change is announced.
    channels: Vec<Changes>,
}

impl<K: Mirrored> Mirror<K> {
    pub(super) fn new(channels: &[Changes]) -> Self {
        let (store, mut writer) = reflector::store();
        // The store would let the first list of one watch replace what the other watches have brought. So the store is
        // given one empty list here, and the lists of the watches are applied as single changes.
        writer.apply_watcher_event(&Event::Init);
        writer.apply_watcher_event(&Event::InitDone);
        Self { store, writer: Arc::new(writer.into()), channels: channels.to_vec() }
    }

    /// The objects in `namespace`, or in every namespace for `None`.
    pub fn within(&self, namespace: Option<&str>) -> Vec<Arc<K>> {
        let mut objects = self.store.state();
        objects.retain(|object| namespace.is_none() || object.meta().namespace.as_deref() == namespace);
        objects
    }

    pub(super) fn get(&self, namespace: &str, name: &str) -> Option<Arc<K>> {
        self.store.get(&ObjectRef::new(name).within(namespace))
    }

    /// Adds a task to `tasks` that applies the `events` of a watch of `scope`.
    pub(super) fn follow(
        &self,
        scope: &Scope,
        events: impl Stream<Item = watcher::Result<Event<K>>> + Send + 'static,
        tasks: &mut JoinSet<()>,
    ) -> Listed {
        let listed = CancellationToken::new();
        tasks.spawn(self.clone().apply(scope.clone(), events, listed.clone()));
        listed.cancelled_owned()
    }

    /// Drops every object in `scope`, once the scope is no longer watched.
    pub(super) fn clear(&self, scope: &Scope) {
        self.keep_only(scope, &HashSet::new());
    }

    async fn apply(
        self,
        scope: Scope,
        events: impl Stream<Item = watcher::Result<Event<K>>> + Send,
        listed: CancellationToken,
    ) {
        let mut events = pin!(events.default_backoff());
        let mut in_latest_list = HashSet::new();
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => in_latest_list.clear(),
                Ok(Event::InitApply(object)) => {
                    in_latest_list.insert(ObjectRef::from_obj(&object));
                    self.writer.lock().apply_watcher_event(&Event::Apply(object));
                }
                Ok(Event::InitDone) => {
                    self.keep_only(&scope, &std::mem::take(&mut in_latest_list));
                    listed.cancel();
                }
                Ok(ref event @ (Event::Apply(ref object) | Event::Delete(ref object))) => {
                    self.writer.lock().apply_watcher_event(event);
                    self.announce(&object.namespace().map_or(Scope::Everywhere, Scope::Namespace));
                }
                Err(error) => tracing::warn!(%error, "cannot watch {}", K::plural(&())),
            }
        }
    }

    /// Drops every object in `scope` that is not among the `kept`.
    fn keep_only(&self, scope: &Scope, kept: &HashSet<ObjectRef<K>>) {
        for object in self.within(scope.namespace()) {
            if !kept.contains(&ObjectRef::from_obj(&*object)) {
                self.writer.lock().apply_watcher_event(&Event::Delete(K::clone(&object)));
            }
        }
        self.announce(scope);
    }

    fn announce(&self, scope: &Scope) {
        for channel in &self.channels {
            channel.announce(scope.clone());
        }
    }
}
