//! Each purge's span and its propagation time, from when this leader first sees it until it ends.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use pannier_crds::purge::{CachePurge, TRACEPARENT};
use pannier_crds::status::CachePurgeStatus;
use pannier_crds::sync::Revision;
use pannier_telemetry::trace;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tracing::Span;
use tracing::field::Empty;

use crate::{delivery, metrics};

/// How long a purge is remembered at least, so that a copy that is out of date does not begin it again.
const KEPT: Duration = Duration::from_secs(30);

struct Underway {
    seen: Instant,
    /// It had been under way for this long with another leader.
    before: Duration,
    span: Span,
    traceparent: Option<String>,
}

#[derive(Default)]
pub struct Progress(Mutex<HashMap<Revision, Underway>>);

fn current_status(purge: &CachePurge) -> Option<&CachePurgeStatus> {
    purge.status.as_ref().filter(|status| status.observed_generation == delivery::generation(purge))
}

/// The annotation, or else a place in the trace that an earlier leader began.
fn parent(purge: &CachePurge) -> Option<String> {
    let earlier = || {
        let id = current_status(purge)?.trace_id.as_ref()?;
        Some(format!("00-{id}-{}-01", id.get(16..)?))
    };
    purge.annotations().get(TRACEPARENT).filter(|given| trace::id(given).is_some()).cloned().or_else(earlier)
}

fn begin(purge: &CachePurge) -> Underway {
    let span = tracing::info_span!(
        parent: None,
        "CachePurge",
        otel.status_description = Empty,
        k8s.namespace.name = purge.namespace(),
        pannier.purge.name = purge.name_any(),
        pannier.purge.pods = Empty,
        pannier.purge.entries = Empty,
    );
    trace::set_parent(&span, parent(purge).as_deref());
    let start = current_status(purge).and_then(|status| status.start_time.as_ref());
    let before = start.and_then(|start| Timestamp::now().duration_since(start.0).try_into().ok()).unwrap_or_default();
    Underway { seen: Instant::now(), before, traceparent: trace::traceparent(&span), span }
}

impl Progress {
    fn of(&self, purge: &CachePurge) -> MappedMutexGuard<'_, Underway> {
        MutexGuard::map(self.0.lock(), |all| all.entry(delivery::revision(purge)).or_insert_with(|| begin(purge)))
    }

    /// What the spans of its pods go under.
    pub fn traceparent(&self, purge: &CachePurge) -> Option<String> {
        if delivery::is_open(purge) { self.of(purge).traceparent.clone() } else { parent(purge) }
    }

    /// `status` has been written. A purge that has failed may never end, so its span ends there.
    pub fn note(&self, purge: &CachePurge, status: &CachePurgeStatus) {
        let failure = status.conditions.iter().find(|it| it.type_ == "Failed" && it.status == "True");
        if failure.is_none() && status.completion_time.is_none() {
            return;
        }
        let mut underway = self.of(purge);
        let (span, took) =
            (std::mem::replace(&mut underway.span, Span::none()), underway.before + underway.seen.elapsed());
        drop(underway);
        span.record("pannier.purge.pods", status.pods_acknowledged)
            .record("pannier.purge.entries", status.entries_purged);
        span.record("otel.status_description", failure.map(|failure| &*failure.reason));
        let (namespace, name, _entered) = (purge.namespace(), purge.name_any(), span.enter());
        let (pods, entries) = (&*status.pods, status.entries_purged.unsigned_abs());
        match failure {
            Some(failure) => tracing::warn!(namespace, name, pods, "purge failed: {}", failure.message),
            None => {
                metrics::PROPAGATION.observe(took.as_secs_f64());
                let from = purge.annotations().get(crate::names::PURGE_RELAYED_FROM_ANNOTATION);
                tracing::info!(namespace, name, relayed_from = from, pods, entries, "purge complete");
            }
        }
    }

    pub fn retain(&self, open: &HashSet<Revision>) {
        self.0.lock().retain(|revision, underway| open.contains(revision) || underway.seen.elapsed() < KEPT);
    }
}
