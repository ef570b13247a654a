//! The two controllers. Each observes, works out a status in a pure function, and writes it if it differs.

mod conditions;
mod events;
mod ledger;
mod purge;
mod route;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use kube::{Api, Client, ResourceExt};
use kube_runtime::Controller;
use kube_runtime::controller::{self, Action, Config};
use kube_runtime::events::Recorder;
use kube_runtime::reflector::ObjectRef;
use pannier_crds::purge::CachePurge;
use pannier_crds::route::CacheRoute;
use pannier_telemetry::trace;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::cluster::{Cluster, Mirror, Mirrored, Scope};
use crate::metrics;
use crate::model::purge::is_unfinished;

/// How long a status that only shows progress is held back, so that many answers cost one write.
const BATCH: Duration = Duration::from_secs(1);

type Version = (Option<String>, Option<String>);

struct Context {
    client: Client,
    cluster: Arc<Cluster>,
    recorder: Recorder,
    purge_deadline: Duration,
    leading_since: Timestamp,
    /// By an object's UID and version: since when its status is out of date, and whether it has been written.
    outdated: Mutex<HashMap<Version, (Instant, bool)>>,
}

pub fn start(client: Client, cluster: Arc<Cluster>, purge_deadline: Duration, tasks: &mut JoinSet<()>) {
    let (recorder, leading_since) = (Recorder::new(client.clone(), "pannier".into()), Timestamp::now());
    let context = Arc::new(Context {
        client,
        cluster: Arc::clone(&cluster),
        recorder,
        purge_deadline,
        leading_since,
        outdated: Mutex::default(),
    });
    tasks.spawn(ledger::run(Arc::clone(&cluster)));
    tasks.spawn(Arc::clone(&context).warn_of_skipped_pods());
    let routes = controller(&cluster, &cluster.routes, |_| true, Duration::from_millis(100)).run(
        reconcile_route,
        retry,
        Arc::clone(&context),
    );
    let may_change = |purge: &CachePurge| is_unfinished(purge) || purge.spec.ttl_seconds_after_finished.is_some();
    let purges = controller(&cluster, &cluster.purges, may_change, Duration::ZERO).run(reconcile_purge, retry, context);
    tasks.spawn(routes.for_each(async |result| count("CacheRoute", &result)));
    tasks.spawn(purges.for_each(async |result| count("CachePurge", &result)));
}

fn count<T, Q>(kind: &str, result: &Result<T, controller::Error<kube::Error, Q>>) {
    let result = match result {
        Ok(_) => "ok",
        Err(controller::Error::ReconcilerFailed(error, _)) if !is_overtaken(error) => "error",
        Err(_) => "overtaken",
    };
    metrics::RECONCILES.with_label_values(&[kind, result]).inc();
}

/// A newer version, or word of its deletion, is on its way to the mirror.
fn is_overtaken(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if [404, 409].contains(&status.code))
}

/// Reconciles what `may_change`: all at the start, and then each namespace that changes, with a `pause` in between.
fn controller<K: Mirrored>(
    cluster: &Cluster,
    mirror: &Mirror<K>,
    may_change: fn(&K) -> bool,
    pause: Duration,
) -> Controller<K> {
    let objects = mirror.clone();
    let changes = stream::iter([Scope::Everywhere]).chain(cluster.status_changes.listen()).ready_chunks(4096);
    let affected = changes.flat_map(move |mut namespaces| {
        namespaces.sort_unstable();
        namespaces.dedup();
        let all: Vec<_> = namespaces
            .iter()
            .flat_map(|scope| objects.within(scope.namespace()))
            .filter(|object| may_change(object))
            .collect();
        let pause = stream::once(tokio::time::sleep(pause)).filter_map(async |()| None);
        stream::iter(all).map(|object| ObjectRef::from_obj(&*object)).chain(pause)
    });
    Controller::for_stream(stream::pending(), mirror.store.clone())
        .reconcile_on(affected)
        .with_config(Config::default().concurrency(16))
}

fn retry<K: Mirrored>(object: Arc<K>, error: &kube::Error, _: Arc<Context>) -> Action {
    if !is_overtaken(error) {
        tracing::warn!(%error, "cannot reconcile {}", ObjectRef::from_obj(&*object));
    }
    Action::requeue(Duration::from_secs(2))
}

async fn reconcile_route(route: Arc<CacheRoute>, context: Arc<Context>) -> kube::Result<Action> {
    let (cluster, namespace) = (&context.cluster, route.metadata.namespace.as_deref());
    let (pods, services, policies) =
        (&cluster.pods(namespace), &cluster.services.within(namespace), &cluster.policies.within(namespace));
    let status = {
        let around = route::Around {
            pods,
            services,
            policies,
            sidecars: &cluster.sidecars.lock(),
            leading_since: context.leading_since,
        };
        route::status(&route, &around, Timestamp::now())
    };
    let (before, is_ready) = (route.status.as_ref(), status.pending_pods.is_empty());
    if before != Some(&status) {
        // A status for a new spec goes out at once, or the old one's Ready would seem to be about it.
        let is_urgent = is_ready
            || before.is_none_or(|before| {
                before.observed_generation != status.observed_generation || before.pending_pods.is_empty()
            });
        if let Some(wait) = context.write_status(&*route, &status, is_urgent).await? {
            return Ok(Action::requeue(wait));
        }
        context.warn_of_changes(&*route, before.map_or(&[], |before| &before.conditions), &status.conditions).await;
    }
    Ok(if is_ready { Action::await_change() } else { Action::requeue(route::PATIENCE.unsigned_abs() / 4) })
}

async fn reconcile_purge(purge: Arc<CachePurge>, context: Arc<Context>) -> kube::Result<Action> {
    let (cluster, namespace, now) = (&context.cluster, purge.metadata.namespace.as_deref(), Timestamp::now());
    let (before, mut deadline) = (purge.status.as_ref(), None);
    let is_failure = |condition: &&Condition| condition.type_ == "Failed" && condition.status == "True";
    if is_unfinished(&purge) {
        let (routes, pods, is_in_ledger) =
            (cluster.routes.within(namespace), cluster.pods(namespace), cluster.ledgers.has_entered(&purge));
        let mut status =
            purge::status(&purge, &routes, &pods, &cluster.sidecars.lock(), is_in_ledger, context.purge_deadline, now);
        status.trace_id = cluster.traces.traceparent(&purge).as_deref().and_then(trace::id);
        if before != Some(&status) {
            let is_urgent = status.completion_time.is_some()
                || before.is_some_and(|before| before.observed_generation != status.observed_generation);
            if let Some(wait) = context.write_status(&*purge, &status, is_urgent).await? {
                return Ok(Action::requeue(wait));
            }
            cluster.traces.note_status(&purge, &status);
            context.warn_of_changes(&*purge, before.map_or(&[], |before| &before.conditions), &status.conditions).await;
            return Ok(Action::await_change());
        }
        deadline = conditions::remaining(status.start_time.as_ref(), context.purge_deadline, now);
    }
    // A pod that has missed one that is deleted unfinished finds it in the ledger, and drops everything.
    let failed =
        before.and_then(|status| status.conditions.iter().find(is_failure)).map(|failed| &failed.last_transition_time);
    let finished = before.and_then(|status| status.completion_time.as_ref()).or(failed);
    let Some(ttl) = purge.spec.ttl_seconds_after_finished.filter(|_| finished.is_some()) else {
        return Ok(deadline.map_or_else(Action::await_change, Action::requeue));
    };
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

    /// Returns how long to wait, if it is not written now. Fails if the object has changed, so a status never lands on a
    /// spec that it was not worked out for.
    async fn write_status<K: Mirrored<Scope = NamespaceResourceScope>>(
        &self,
        object: &K,
        status: impl Serialize,
        is_urgent: bool,
    ) -> kube::Result<Option<Duration>> {
        let version = (object.uid(), object.resource_version());
        let (since, is_written) = {
            let mut outdated = self.outdated.lock();
            outdated.retain(|_, (since, _)| since.elapsed() < 10 * BATCH);
            *outdated.entry(version.clone()).or_insert((Instant::now(), false))
        };
        // Once it is written, the next version is on its way to the mirror.
        let wait = if is_written {
            BATCH
        } else if is_urgent {
            Duration::ZERO
        } else {
            BATCH.saturating_sub(since.elapsed())
        };
        if !wait.is_zero() {
            return Ok(Some(wait));
        }
        let patch = json!({"metadata": {"resourceVersion": version.1}, "status": status});
        self.api(object).patch_status(&object.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        self.outdated.lock().insert(version, (since, true));
        Ok(None)
    }
}
