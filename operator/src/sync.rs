//! The sync server: one stream for each sidecar, which proves its pod and gets only that pod's assignment.

mod relay;

use std::collections::HashSet;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::StreamExt;
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use pannier_crds::sync::{self, Assignment, FromOperator, Hello, Identity, Receiver, Report};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep_until};

use crate::cluster::Cluster;
use crate::model::object::uid;
use crate::model::purge::is_unfinished;
use crate::model::revision::Revision;
use crate::model::sidecar::News;
use crate::model::{assignment, membership, pod};
use crate::pki::{RENEWAL_INTERVAL, TlsServer};

const MAX_MESSAGE: usize = 2 << 20;
/// How often the records of pods and purges that are gone are dropped.
const TIDY: Duration = Duration::from_secs(60);

pub struct Server {
    pub client: Client,
    pub tls: Arc<TlsServer>,
    /// Set once this replica leads, and has listed everything: a sidecar must not be told that it has no routes merely
    /// because they have not been seen yet.
    pub cluster: OnceLock<Arc<Cluster>>,
}

/// One sidecar's stream.
struct Session<'a> {
    server: &'a Server,
    cluster: &'a Cluster,
    namespace: String,
    name: String,
    uid: String,
    report: Report,
    identity: Option<(Instant, Identity)>,
    /// The name of its last relay that has been made.
    relayed: Option<String>,
}

impl Server {
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let tls = Arc::clone(&self.tls);
        let serving = tls.serve(listener, |stream| async move {
            let (reader, mut writer) = tokio::io::split(stream);
            let mut receiver = Receiver::new(reader, MAX_MESSAGE);
            let Ok(hello) = receiver.receive().await else { return };
            let Some(cluster) = self.cluster.get() else {
                return drop(sync::send(&mut writer, &FromOperator::Standby).await);
            };
            let error = match self.authenticate(cluster, hello).await {
                Ok(mut session) => {
                    let Err(error) = session.follow(&mut receiver, &mut writer).await;
                    tracing::info!(namespace = session.namespace, pod = session.name, "sidecar left: {error:#}");
                    cluster.announce(&session.namespace, false);
                    error
                }
                Err(error) => {
                    tracing::warn!("refused a sidecar: {error:#}");
                    error
                }
            };
            let _ = sync::send(&mut writer, &FromOperator::Refused(format!("{error:#}"))).await;
        });
        serving.await;
    }

    async fn authenticate<'a>(&'a self, cluster: &'a Cluster, hello: Hello) -> anyhow::Result<Session<'a>> {
        let Hello { version, token, report } = hello;
        ensure!((1..=sync::VERSION).contains(&version), "it speaks sync version {version}; upgrade the operator");
        let spec = TokenReviewSpec { token: Some(token), audiences: Some(vec![sync::AUDIENCE.into()]) };
        let review = TokenReview { spec, ..TokenReview::default() };
        let status =
            Api::all(self.client.clone()).create(&PostParams::default(), &review).await?.status.unwrap_or_default();
        let is_for_us = status.audiences.iter().flatten().any(|audience| audience == sync::AUDIENCE);
        ensure!(status.authenticated == Some(true) && is_for_us, "its token is not valid for {}", sync::AUDIENCE);
        let user = status.user.unwrap_or_default();
        let session = || {
            let extra =
                |name| user.extra.as_ref()?.get(&format!("authentication.kubernetes.io/{name}"))?.first().cloned();
            let (namespace, _) = user.username.as_ref()?.strip_prefix("system:serviceaccount:")?.split_once(':')?;
            let (namespace, name, uid) = (namespace.to_owned(), extra("pod-name")?, extra("pod-uid")?);
            Some(Session { server: self, cluster, namespace, name, uid, report, identity: None, relayed: None })
        };
        session().context("its token is not bound to a pod")
    }
}

pub async fn tidy(cluster: Arc<Cluster>) {
    loop {
        tokio::time::sleep(TIDY).await;
        let pods = cluster.pods(None);
        let present: HashSet<_> = pods.iter().map(|pod| uid(pod.as_ref())).collect();
        cluster.sidecars.lock().forget_departed(&present);
        let open = cluster.purges.within(None).into_iter().filter(|purge| is_unfinished(purge));
        cluster.traces.forget_finished(&open.map(|purge| Revision::of(&*purge)).collect());
    }
}

impl Session<'_> {
    /// An assignment follows from the sidecar's last report, so the next is sent only when that one has been answered.
    async fn follow(
        &mut self,
        receiver: &mut Receiver<impl AsyncRead + Unpin>,
        writer: &mut (impl AsyncWrite + Unpin),
    ) -> anyhow::Result<Infallible> {
        let (cluster, namespace, uid) = (self.cluster, self.namespace.clone(), self.uid.clone());
        let mut changes = pin!(cluster.assignment_changes().ready_chunks(1024));
        self.pod()?;
        let _connection = Connection::open(cluster, &uid);
        let (mut sent, mut count, mut heartbeat) = (None, 0, Instant::now());
        self.report.answered = 0;
        loop {
            let is_answered = self.report.answered == count;
            if is_answered {
                self.relay().await?;
                let assignment = self.assignment()?;
                if sent.as_ref() != Some(&assignment) || Instant::now() >= heartbeat {
                    sync::send(writer, &FromOperator::Assigned(assignment.clone().into())).await?;
                    (sent, count, heartbeat) = (Some(assignment), count + 1, Instant::now() + sync::HEARTBEAT);
                    continue;
                }
            }
            let is_ours = |change: &Option<String>| change.as_ref().is_none_or(|changed| *changed == namespace);
            let changed = async { while changes.next().await.is_some_and(|changes| !changes.iter().any(is_ours)) {} };
            tokio::select! {
                () = changed, if is_answered => {}
                () = sleep_until(heartbeat), if is_answered => {}
                report = receiver.receive::<Report>() => {
                    self.report = report?;
                    // Until it has answered, a restarted sidecar has not said what it holds.
                    let news = if self.report.answered > 0 { cluster.sidecars.lock().record(&uid, &self.report) } else { News::Nothing };
                    if news != News::Nothing { cluster.announce(&namespace, news == News::View); }
                }
            }
        }
    }

    fn pod(&self) -> anyhow::Result<Arc<Pod>> {
        let pod = self.cluster.pod(&self.namespace, &self.name);
        pod.filter(|pod| uid(pod.as_ref()) == self.uid && pod::has_sidecar(pod))
            .context("no such pod has a sidecar, in a namespace that this operator serves")
    }

    /// One that fails is tried again at the next change or heartbeat.
    async fn relay(&mut self) -> anyhow::Result<()> {
        if let Some(relay) = self.report.relay.as_ref().filter(|relay| self.relayed.as_ref() != Some(&relay.name)) {
            let routes = self.cluster.routes.within(Some(&self.namespace));
            match relay::create_purges(&self.server.client, relay, &*self.pod()?, &routes).await {
                Ok(()) => self.relayed = Some(relay.name.clone()),
                Err(error) => {
                    tracing::warn!(namespace = self.namespace, pod = self.name, "cannot relay a purge: {error:#}")
                }
            }
        }
        Ok(())
    }

    fn assignment(&mut self) -> anyhow::Result<Assignment> {
        let (pod, cluster, namespace) = (self.pod()?, self.cluster, Some(&*self.namespace));
        // The ledger first: each purge in it had been seen by then.
        let ledger = cluster.ledgers.get(&self.namespace);
        let (routes, purges) = (cluster.routes.within(namespace), cluster.purges.within(namespace));
        let mut assignment = assignment::assignment(&pod, &routes, &purges, &ledger, &self.report);
        for assigned in &mut assignment.purges {
            let purge = purges.iter().find(|purge| purge.metadata.name.as_ref() == Some(&assigned.name));
            assigned.traceparent = purge.and_then(|purge| cluster.traces.traceparent(purge));
        }
        assignment.relayed.clone_from(&self.relayed);
        if routes.iter().any(|route| route.spec.shared) {
            assignment.sharing = membership::sharing(&pod, &routes, &cluster.pods(namespace), &cluster.sidecars.lock());
        }
        if assignment.sharing.is_some() {
            let current = self.identity.take().filter(|(at, _)| at.elapsed() < RENEWAL_INTERVAL);
            let current = current.map_or_else(
                || self.server.tls.authority.issue_for_sidecar(&self.uid).map(|new| (Instant::now(), new)),
                Ok,
            )?;
            assignment.identity = Some(self.identity.insert(current).1.clone());
        }
        Ok(assignment)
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
