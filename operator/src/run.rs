//! `pannier-operator run`: the flags, and the wiring of the parts.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, bail};
use axum::Router;
use axum::extract::State;
use axum::routing::get;
use kube::Client;
use pannier_crds::flags::LogFormat;
use pannier_crds::units;
use pannier_telemetry::metrics::CONTENT_TYPE;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::cluster::{Cluster, Election};
use crate::injection::{self, Template};
use crate::names::{HEALTH_PORT, OPERATOR, SYNC_PORT, WEBHOOK_PORT};
use crate::pki::{Authority, TlsServer};
use crate::{controllers, metrics, sync};

#[derive(clap::Args)]
pub struct Settings {
    /// How long a purge may be pending before it is marked Failed.
    #[arg(long, env = "PANNIER_PURGE_DEADLINE", value_name = "TIME", default_value = "10m", value_parser = units::duration)]
    purge_deadline: Duration,
    /// The namespaces to serve, separated by commas. The default is all.
    #[arg(long, env = "PANNIER_NAMESPACES", value_name = "NAMES", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// How the log is written: text or json.
    #[arg(long, env = "PANNIER_LOG_FORMAT", value_name = "FORMAT", default_value = "text", value_parser = LogFormat::parse)]
    log_format: LogFormat,
    #[command(flatten)]
    sidecar: injection::Settings,
}

pub async fn run(settings: Settings) -> anyhow::Result<()> {
    pannier_telemetry::start("pannier-operator", "info,kube_runtime=warn", settings.log_format);
    metrics::register();
    let mut terminate = signal(SignalKind::terminate())?;
    let client = Client::try_default().await.context("cannot reach Kubernetes")?;
    let election = Election::new(&client, OPERATOR, std::env::var("HOSTNAME").context("HOSTNAME is not set")?);
    let ended = tokio::select! {
        ended = serve(client, &election, settings) => ended,
        _ = terminate.recv() => Ok(()),
    };
    // All work has stopped, so another replica may take over at once.
    let _ = tokio::time::timeout(Duration::from_secs(2), election.release()).await;
    pannier_telemetry::stop().await;
    ended
}

async fn serve(
    client: Client,
    election: &Election,
    Settings { purge_deadline, namespaces, sidecar, .. }: Settings,
) -> anyhow::Result<()> {
    let host = format!("{OPERATOR}.{}.svc", client.default_namespace());
    let authority = Authority::load_or_create(&client, &format!("{OPERATOR}-ca")).await?;
    let ca = authority.certificate_pem.clone();
    let tls = Arc::new(TlsServer::new(authority, host.clone())?);
    let template = Template { settings: sidecar, sync_address: format!("{host}:{SYNC_PORT}"), ca_pem: ca.clone() };

    // Every task runs for good, so one that ends takes the process with it.
    let mut tasks = JoinSet::new();
    tasks.spawn(Arc::clone(&tls).renew());
    tasks.spawn(injection::serve(bind(WEBHOOK_PORT).await?, Arc::clone(&tls), client.clone(), template));
    let server = Arc::new(sync::Server { client: client.clone(), tls, cluster: OnceLock::new() });
    tasks.spawn(Arc::clone(&server).serve(bind(SYNC_PORT).await?));
    injection::keep_trusted(&client, OPERATOR, ca, &mut tasks).await;
    let scrape = async |State(server): State<Arc<sync::Server>>| {
        ([("content-type", CONTENT_TYPE)], metrics::scrape(server.cluster.get().map(Arc::as_ref)))
    };
    let routes = Router::new().route("/health", get(async || "ok")).route("/metrics", get(scrape));
    let health = axum::serve(bind(HEALTH_PORT).await?, routes.with_state(Arc::clone(&server)));
    tasks.spawn(async { drop(health.await) });
    tracing::info!("ready");

    let lead = async {
        let mut tasks = JoinSet::new();
        let cluster = Cluster::watch(&client, &namespaces, &mut tasks).await?;
        tasks.spawn(sync::tidy(Arc::clone(&cluster)));
        controllers::start(
            client.clone(),
            Arc::clone(server.cluster.get_or_init(|| cluster)),
            purge_deadline,
            &mut tasks,
        );
        tracing::info!("leading");
        anyhow::Ok(tasks.join_next().await.transpose()?)
    };
    let term = async {
        election.win().await;
        tokio::select! {
            ended = lead => ended,
            () = election.hold() => bail!("lost the lease"),
        }
    };
    tokio::select! {
        ended = tasks.join_next() => ended.transpose()?,
        ended = term => ended?,
    };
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
