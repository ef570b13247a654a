//! `pannier-operator run`: the flags, and the wiring of the parts.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use axum::Router;
use axum::routing::get;
use kube::Client;
use pannier_crds::units;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::authority::Authority;
use crate::cluster::Cluster;
use crate::injection::{self, Template};
use crate::tls::Tls;
use crate::{controllers, sync};

/// Of the Service and the webhook configuration.
const NAME: &str = "pannier";
const WEBHOOK_PORT: u16 = 9443;
const SYNC_PORT: u16 = 9444;
const HEALTH_PORT: u16 = 9090;

#[derive(clap::Args)]
pub struct Settings {
    /// How long a purge may be pending before it is marked Failed.
    #[arg(long, env = "PANNIER_PURGE_DEADLINE", value_name = "TIME", default_value = "10m", value_parser = units::duration)]
    purge_deadline: Duration,
    #[command(flatten)]
    sidecar: injection::Settings,
}

pub async fn run(settings: Settings) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        ended = serve(settings) => ended,
        _ = terminate.recv() => Ok(()),
    }
}

async fn serve(Settings { purge_deadline, sidecar }: Settings) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot reach Kubernetes")?;
    let host = format!("{NAME}.{}.svc", client.default_namespace());
    let authority = Authority::load_or_create(&client, &format!("{NAME}-ca")).await?;
    let ca = authority.certificate.clone();
    let tls = Arc::new(Tls::new(authority, host.clone())?);
    let template = Template { settings: sidecar, operator: format!("{host}:{SYNC_PORT}"), ca: ca.clone() };

    // Every task runs for good, so one that ends takes the process with it.
    let mut tasks = JoinSet::new();
    tasks.spawn(Arc::clone(&tls).renew());
    tasks.spawn(injection::serve(bind(WEBHOOK_PORT).await?, Arc::clone(&tls), template));
    let trusted = injection::keep_trusted(&client, NAME.into(), ca, &mut tasks);
    // A sidecar must not be told that it has no routes merely because they have not been listed yet.
    let cluster = Cluster::watch(&client, &mut tasks).await?;
    tasks.spawn(sync::serve(bind(SYNC_PORT).await?, tls, client.clone(), Arc::clone(&cluster)));
    controllers::start(client, cluster, purge_deadline, &mut tasks);
    trusted.cancelled().await;

    let health = axum::serve(bind(HEALTH_PORT).await?, Router::new().route("/health", get(async || "ok")));
    tasks.spawn(async { drop(health.await) });
    tracing::info!("ready");
    tasks.join_next().await.transpose()?;
    bail!("a task ended unexpectedly")
}

async fn bind(port: u16) -> anyhow::Result<TcpListener> {
    match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
        Ok(listener) => Ok(listener),
        Err(_) => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await.with_context(|| format!("cannot listen on {port}"))
        }
    }
}
