//! The leader's side of one sidecar's stream.
//!
//! An assignment is worked out from the sidecar's last report. So only one assignment is outstanding at a time: the
//! next is sent after the sidecar has answered the last.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::{Stream, StreamExt};
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use kube::Client;
use pannier_crds::sync::{self, Assignment, FromOperator, Identity, Receiver, Report};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, sleep_until, timeout};

use super::authenticate::AuthenticatedPod;
use super::relay::Relays;
use crate::cluster::{Cluster, Scope};
use crate::model::assignment::assignment;
use crate::model::membership::{replicas, rosters, sharing};
use crate::model::object::uid;
use crate::model::pod::has_sidecar;
use crate::model::sidecar::News;
use crate::pki::{Authority, RENEWAL_INTERVAL};

/// The state of one sidecar's stream.
pub struct Session<'a> {
    client: &'a Client,
    authority: &'a Authority,
    cluster: &'a Cluster,
    pod: &'a AuthenticatedPod,
    /// The sidecar's last report.
    report: Report,
    /// The identity that the sidecar was last given for its peers.
    issued: Option<IssuedIdentity>,
    relays: Relays,
}

struct IssuedIdentity {
    identity: Identity,
    at: Instant,
}

impl<'a> Session<'a> {
    /// Begins a session from the `report` in the sidecar's `Hello`.
    pub fn new(
        client: &'a Client,
        authority: &'a Authority,
        cluster: &'a Cluster,
        pod: &'a AuthenticatedPod,
        report: Report,
    ) -> Self {
        // Whatever the sidecar has answered before, it has answered nothing on this stream.
        let report = Report { answered: 0, ..report };
        Self { client, authority, cluster, pod, report, issued: None, relays: Relays::default() }
    }

    /// Sends assignments and records reports, until the stream fails or the pod is gone.
    pub async fn run(
        mut self,
        receiver: &mut Receiver<impl AsyncRead + Unpin>,
        writer: &mut (impl AsyncWrite + Unpin),
    ) -> anyhow::Result<Infallible> {
        let mut changes = pin!(self.cluster.assignment_changes.listen_in_batches());
        self.until_listed().await?;
        // A pod that the operator does not know must not be counted as connected.
        self.current_pod()?;
        let _connection = Connection::open(self.cluster, &self.pod.uid);
        let mut last_sent = None;
        let mut sent_count = 0;
        let mut next_heartbeat = Instant::now();
        loop {
            let is_answered = self.report.answered == sent_count;
            if is_answered {
                self.take_over_relay().await?;
                self.until_listed().await?;
                let assignment = self.next_assignment()?;
                if last_sent.as_ref() != Some(&assignment) || Instant::now() >= next_heartbeat {
                    sync::send(writer, &FromOperator::Assigned(assignment.clone().into())).await?;
                    last_sent = Some(assignment);
                    sent_count += 1;
                    next_heartbeat = Instant::now() + sync::HEARTBEAT;
                    continue;
                }
            }
            tokio::select! {
                () = change_in(&self.pod.namespace, &mut changes), if is_answered => {}
                () = sleep_until(next_heartbeat), if is_answered => {}
                report = receiver.receive() => self.record(report?),
            }
        }
    }

    /// Waits until the operator has seen all of the pod's namespace.
    async fn until_listed(&self) -> anyhow::Result<()> {
        let namespace = &self.pod.namespace;
        ensure!(self.cluster.serves(namespace), "it is not in a namespace that this operator serves");
        let listed = timeout(sync::HEARTBEAT, self.cluster.until_listed(namespace)).await;
        listed.ok().with_context(|| format!("the operator cannot list the namespace {namespace}; its log says why"))
    }

    /// The session's pod as the cluster has it now. It is an error if the pod is gone or has been replaced.
    fn current_pod(&self) -> anyhow::Result<Arc<Pod>> {
        let pod = self.cluster.pod(&self.pod.namespace, &self.pod.name);
        pod.filter(|pod| uid(pod.as_ref()) == self.pod.uid && has_sidecar(pod)).context("no such pod has a sidecar")
    }

    /// Keeps `report` for the next assignment, and tells those whom the report concerns.
    fn record(&mut self, report: Report) {
        self.report = report;
        // Until a restarted sidecar has answered an assignment, its reports do not say what it holds.
        if self.report.answered == 0 {
            return;
        }
        let news = self.cluster.sidecars.lock().record(&self.pod.uid, &self.report);
        match news {
            News::Nothing => {}
            News::Answers => self.cluster.announce_to_controllers(&self.pod.namespace),
            News::View => self.cluster.announce_to_all(&self.pod.namespace),
        }
    }

    /// Creates the purges for the relay in the last report, if that relay is new.
    async fn take_over_relay(&mut self) -> anyhow::Result<()> {
        let Some(relay) = &self.report.relay else { return Ok(()) };
        let routes = self.cluster.routes.within(Some(&self.pod.namespace));
        let pod = self.current_pod()?;
        self.relays.take_over(self.client, relay, &pod, &routes).await;
        Ok(())
    }

    fn next_assignment(&mut self) -> anyhow::Result<Assignment> {
        let pod = self.current_pod()?;
        let cluster = self.cluster;
        let namespace = Some(self.pod.namespace.as_str());
        // The ledger is read before the purges. A purge is mirrored before it is entered, so a purge that is in the
        // ledger but not in the mirror has really been deleted.
        let ledger = cluster.ledgers.get(&self.pod.namespace);
        let routes = cluster.routes.within(namespace);
        let purges = cluster.purges.within(namespace);

        let mut assignment = assignment(&pod, &routes, &purges, &ledger, &self.report);
        for assigned in &mut assignment.purges {
            let purge = purges.iter().find(|purge| purge.metadata.name.as_ref() == Some(&assigned.name));
            assigned.traceparent = purge.and_then(|purge| cluster.traces.traceparent(purge));
        }
        assignment.relayed.clone_from(&self.relays.relayed);
        assignment.refused = self.relays.refused();
        let pods = cluster.pods(namespace);
        assignment.sharing = sharing(&pod, &routes, &pods, &cluster.sidecars.lock());
        assignment.replicas = replicas(&pod, &routes, &pods, &cluster.sidecars.lock());
        assignment.rosters = rosters(&pod, &routes, &pods, &cluster.sidecars.lock());
        if assignment.sharing.is_some() || !assignment.replicas.is_empty() {
            assignment.identity = Some(self.identity()?);
        }
        Ok(assignment)
    }

    /// The sidecar's identity for its peers, which is issued on first use and again at every renewal interval.
    fn identity(&mut self) -> anyhow::Result<Identity> {
        if let Some(issued) = self.issued.as_ref().filter(|issued| issued.at.elapsed() < RENEWAL_INTERVAL) {
            return Ok(issued.identity.clone());
        }
        let identity = self.authority.issue_for_sidecar(&self.pod.uid)?;
        self.issued = Some(IssuedIdentity { identity: identity.clone(), at: Instant::now() });
        Ok(identity)
    }
}

/// Waits for an announcement that covers `namespace`.
async fn change_in(namespace: &str, changes: &mut (impl Stream<Item = Vec<Scope>> + Unpin)) {
    while let Some(scopes) = changes.next().await {
        if scopes.iter().any(|scope| scope.includes(namespace)) {
            return;
        }
    }
}

/// A guard that counts a sidecar's stream as open until the guard is dropped.
struct Connection<'a> {
    cluster: &'a Cluster,
    pod_uid: &'a str,
}

impl<'a> Connection<'a> {
    fn open(cluster: &'a Cluster, pod_uid: &'a str) -> Self {
        cluster.sidecars.lock().connect(pod_uid);
        Self { cluster, pod_uid }
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.cluster.sidecars.lock().disconnect(self.pod_uid, Timestamp::now());
    }
}
