//! The sync server: one stream for each sidecar, which proves its pod and gets only that pod's assignment.

use std::collections::HashSet;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::StreamExt;
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::core::v1::Pod;
use kube::api::PostParams;
use kube::{Api, Client};
use kube_runtime::reflector::ObjectRef;
use pannier_crds::sync::{self, Assignment, FromOperator, Hello, Receiver, Report};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep_until};

use crate::cluster::{Cluster, within};
use crate::tls::Tls;
use crate::{delivery, pod};

const MAX_MESSAGE: usize = 256 << 10;
/// How often the records of pods that are gone are dropped.
const TIDY: Duration = Duration::from_secs(60);

struct Identity {
    namespace: String,
    name: String,
    uid: String,
}

pub async fn serve(listener: TcpListener, tls: Arc<Tls>, client: Client, cluster: Arc<Cluster>) {
    let tidying = tidy(Arc::clone(&cluster));
    let serving = tls.serve(listener, |stream| async move {
        let (reader, mut writer) = tokio::io::split(stream);
        let mut receiver = Receiver::new(reader, MAX_MESSAGE);
        let Ok(hello) = receiver.receive().await else { return };
        let error = match authenticate(client, hello).await {
            Ok(identity) => {
                let Err(error) = follow(&cluster, &identity, &mut receiver, &mut writer).await;
                tracing::info!(namespace = identity.namespace, pod = identity.name, "sidecar left: {error:#}");
                cluster.announce(&identity.namespace);
                error
            }
            Err(error) => {
                tracing::warn!("refused a sidecar: {error:#}");
                error
            }
        };
        let _ = sync::send(&mut writer, &FromOperator::Refused(format!("{error:#}"))).await;
    });
    tokio::join!(serving, tidying);
}

async fn tidy(cluster: Arc<Cluster>) {
    loop {
        tokio::time::sleep(TIDY).await;
        let pods = cluster.pods.state();
        let present: HashSet<_> = pods.iter().map(|pod| pod::uid(pod)).collect();
        cluster.sidecars.lock().retain(|uid, sidecar| sidecar.streams > 0 || present.contains(uid.as_str()));
    }
}

async fn authenticate(client: Client, hello: Hello) -> anyhow::Result<Identity> {
    ensure!(hello.version == sync::VERSION, "it speaks sync version {}, not {}", hello.version, sync::VERSION);
    let spec = TokenReviewSpec { token: Some(hello.token), audiences: Some(vec![sync::AUDIENCE.into()]) };
    let review = TokenReview { spec, ..TokenReview::default() };
    let status = Api::all(client).create(&PostParams::default(), &review).await?.status.unwrap_or_default();
    let is_for_us = status.audiences.iter().flatten().any(|audience| audience == sync::AUDIENCE);
    ensure!(status.authenticated == Some(true) && is_for_us, "its token is not valid for {}", sync::AUDIENCE);
    let user = status.user.unwrap_or_default();
    let identity = || {
        let extra = |name| user.extra.as_ref()?.get(&format!("authentication.kubernetes.io/{name}"))?.first().cloned();
        let (namespace, _) = user.username.as_ref()?.strip_prefix("system:serviceaccount:")?.split_once(':')?;
        Some(Identity { namespace: namespace.to_owned(), name: extra("pod-name")?, uid: extra("pod-uid")? })
    };
    identity().context("its token is not bound to a pod")
}

async fn follow(
    cluster: &Cluster,
    identity: &Identity,
    receiver: &mut Receiver<impl AsyncRead + Unpin>,
    writer: &mut (impl AsyncWrite + Unpin),
) -> anyhow::Result<Infallible> {
    let mut changes = pin!(cluster.changes());
    let connected = cluster.sidecars.connect(&identity.uid);
    let (mut sent, mut heartbeat) = (None, Instant::now());
    loop {
        let assignment = assignment(cluster, identity)?;
        if sent.as_ref() != Some(&assignment) || Instant::now() >= heartbeat {
            sync::send(writer, &FromOperator::Assigned(assignment.clone())).await?;
            let report: Report = receiver.receive().await?;
            let purges = within(&cluster.purges, Some(&identity.namespace));
            let is_open = |answered: &_| {
                purges.iter().any(|purge| delivery::is_open(purge) && delivery::answers(answered, purge))
            };
            if connected.record(report, is_open) {
                cluster.announce(&identity.namespace);
            }
            (sent, heartbeat) = (Some(assignment), Instant::now() + sync::HEARTBEAT);
            continue;
        }
        let changed =
            async { while changes.next().await.flatten().is_some_and(|namespace| namespace != identity.namespace) {} };
        tokio::select! {
            () = changed => {}
            () = sleep_until(heartbeat) => {}
            // A sidecar speaks only when spoken to, so this is the stream ending.
            unasked = receiver.receive::<Report>() => unasked.map(drop)?,
        }
    }
}

fn assignment(cluster: &Cluster, Identity { namespace, name, uid }: &Identity) -> anyhow::Result<Assignment> {
    let pod = cluster.pods.get(&ObjectRef::<Pod>::new(name).within(namespace));
    let pod = pod.filter(|pod| pod::uid(pod) == uid && pod::has_sidecar(pod)).context("no such pod has a sidecar")?;
    let report = cluster.sidecars.lock().get(uid).map(|sidecar| sidecar.report.clone()).unwrap_or_default();
    let (routes, purges) = (within(&cluster.routes, Some(namespace)), within(&cluster.purges, Some(namespace)));
    Ok(delivery::assignment(&pod, &routes, &purges, &report))
}
