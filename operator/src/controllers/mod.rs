//! The two controllers. Each observes, works out a status in a pure function, and writes it if it differs.

mod conditions;
mod purge;
mod route;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use kube::{Api, Client, ResourceExt};
use kube_runtime::Controller;
use kube_runtime::controller::{Action, Config};
use kube_runtime::reflector::{ObjectRef, Store};
use pannier_crds::purge::CachePurge;
use pannier_crds::route::CacheRoute;
use serde::Serialize;
use serde_json::json;
use tokio::task::JoinSet;

use crate::cluster::{Cluster, Mirrored, within};
use crate::delivery;

struct Context {
    client: Client,
    cluster: Arc<Cluster>,
    purge_deadline: Duration,
}

pub fn start(client: Client, cluster: Arc<Cluster>, purge_deadline: Duration, tasks: &mut JoinSet<()>) {
    let context = Arc::new(Context { client, cluster: Arc::clone(&cluster), purge_deadline });
    let routes = controller(&cluster, &cluster.routes).run(reconcile_route, retry, Arc::clone(&context));
    let purges = controller(&cluster, &cluster.purges).run(reconcile_purge, retry, context);
    tasks.spawn(routes.for_each(async |_| ()));
    tasks.spawn(purges.for_each(async |_| ()));
}

/// Reconciles every object at the start, and then those of each namespace that changes.
fn controller<K: Mirrored>(cluster: &Cluster, store: &Store<K>) -> Controller<K> {
    let mirror = store.clone();
    let affected = stream::iter([None]).chain(cluster.changes()).flat_map(move |namespace| {
        stream::iter(within(&mirror, namespace.as_deref())).map(|object| ObjectRef::from_obj(&*object))
    });
    Controller::for_stream(stream::pending(), store.clone())
        .reconcile_on(affected)
        .with_config(Config::default().concurrency(16))
}

fn retry<K: Mirrored>(object: Arc<K>, error: &kube::Error, _: Arc<Context>) -> Action {
    // A conflict means that a newer version is on its way to the mirror.
    if !matches!(error, kube::Error::Api(status) if [404, 409].contains(&status.code)) {
        tracing::warn!(%error, "cannot reconcile {}", ObjectRef::from_obj(&*object));
    }
    Action::requeue(Duration::from_secs(2))
}

async fn reconcile_route(route: Arc<CacheRoute>, context: Arc<Context>) -> kube::Result<Action> {
    let pods = within(&context.cluster.pods, route.metadata.namespace.as_deref());
    let status = route::status(&route, &pods, &context.cluster.sidecars.lock(), Timestamp::now());
    if route.status.as_ref() != Some(&status) {
        context.write_status(&*route, status).await?;
    }
    Ok(Action::await_change())
}

async fn reconcile_purge(purge: Arc<CachePurge>, context: Arc<Context>) -> kube::Result<Action> {
    let (cluster, namespace, now) = (&context.cluster, purge.metadata.namespace.as_deref(), Timestamp::now());
    if delivery::is_open(&purge) {
        let (routes, pods) = (within(&cluster.routes, namespace), within(&cluster.pods, namespace));
        let status = purge::status(&purge, &routes, &pods, &cluster.sidecars.lock(), context.purge_deadline, now);
        let left = conditions::remaining(status.start_time.as_ref(), context.purge_deadline, now);
        if purge.status.as_ref() != Some(&status) {
            context.write_status(&*purge, status).await?;
        }
        return Ok(left.map_or_else(Action::await_change, Action::requeue));
    }
    let Some(ttl) = purge.spec.ttl_seconds_after_finished else { return Ok(Action::await_change()) };
    let finished = purge.status.as_ref().and_then(|status| status.completion_time.as_ref());
    if let Some(left) = conditions::remaining(finished, Duration::from_secs(ttl.unsigned_abs().into()), now) {
        return Ok(Action::requeue(left));
    }
    let unchanged = Preconditions { uid: purge.uid(), resource_version: purge.resource_version() };
    context.api(&*purge).delete(&purge.name_any(), &DeleteParams::default().preconditions(unchanged)).await?;
    Ok(Action::await_change())
}

impl Context {
    fn api<K: Mirrored<Scope = NamespaceResourceScope>>(&self, object: &K) -> Api<K> {
        Api::namespaced(self.client.clone(), &object.namespace().unwrap_or_default())
    }

    /// Fails if the object has changed, so a status never lands on a spec that it was not worked out for.
    async fn write_status<K: Mirrored<Scope = NamespaceResourceScope>>(
        &self,
        object: &K,
        status: impl Serialize,
    ) -> kube::Result<()> {
        let patch = json!({"metadata": {"resourceVersion": object.resource_version()}, "status": status});
        self.api(object).patch_status(&object.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await.map(drop)
    }
}
