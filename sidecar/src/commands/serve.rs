//! `pannier serve`: the flags, and the wiring of the parts.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use pannier_crds::route::Route;
use pannier_crds::units;
use pannier_crds::url::Upstream;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::api::admin;
use crate::config::file::RoutesFile;
use crate::config::{Defaults, Routes};
use crate::engine::Engine;
use crate::origin::{Origin, Timeouts, connect};
use crate::proxy::Proxy;
use crate::store::{Options, Store};
use crate::{proxy, sync};

/// How long readiness waits for the operator.
const FIRST_SYNC: Duration = Duration::from_secs(5);

#[derive(clap::Parser)]
pub struct Serve {
    /// The application, such as http://127.0.0.1:3000.
    #[arg(long, env = "PANNIER_UPSTREAM", value_name = "URL", value_parser = Upstream::parse)]
    upstream: Upstream,
    /// The PEM certificates to verify an https:// upstream against, in place of the system's.
    #[arg(long, env = "PANNIER_UPSTREAM_CA", value_name = "FILE")]
    upstream_ca: Option<PathBuf>,
    /// CacheRoute documents, reloaded on change. Without them, every host is cached with the defaults.
    #[arg(long, env = "PANNIER_ROUTES", value_name = "FILE")]
    routes: Option<PathBuf>,
    /// The address of the proxy port.
    #[arg(long, env = "PANNIER_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:6180")]
    listen: SocketAddr,
    /// The address of /health and /ready.
    #[arg(long, env = "PANNIER_ADMIN_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:6190")]
    admin_listen: SocketAddr,
    /// Where responses are kept across restarts. The default is a temporary directory, removed on exit.
    #[arg(long, env = "PANNIER_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The RAM that the cache may use.
    #[arg(long, env = "PANNIER_MEMORY", value_name = "SIZE", default_value = "128Mi", value_parser = units::memory_budget)]
    memory: u64,
    /// The disk that the cache may use; 0 for none.
    #[arg(long, env = "PANNIER_DISK", value_name = "SIZE", default_value = "1Gi", value_parser = units::disk_budget)]
    disk: u64,
    /// The lifetime where neither the application nor a rule gives one. At 0s, it is guessed from Last-Modified.
    #[arg(long, env = "PANNIER_DEFAULT_TTL", value_name = "TIME", default_value = "2m", value_parser = units::duration)]
    default_ttl: Duration,
    /// How long connecting to the application may take.
    #[arg(long, env = "PANNIER_CONNECT_TIMEOUT", value_name = "TIME", default_value = "5s", value_parser = timeout)]
    connect_timeout: Duration,
    /// How long the application may take to begin its response, once it has the whole request.
    #[arg(long, env = "PANNIER_HEADER_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = timeout)]
    header_timeout: Duration,
    /// How long a client's connection, or a body in either direction, may stand still.
    #[arg(long, env = "PANNIER_IDLE_TIMEOUT", value_name = "TIME", default_value = "5m", value_parser = timeout)]
    idle_timeout: Duration,
    /// How many connections the proxy port holds. Further ones get a 503.
    #[arg(long, env = "PANNIER_MAX_CONNECTIONS", value_name = "COUNT", default_value = "16384")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    max_connections: u32,
    /// Take routes and purges from this operator.
    #[arg(long, env = "PANNIER_OPERATOR", value_name = "HOST:PORT", help_heading = INJECTED)]
    #[arg(conflicts_with = "routes", requires_all = ["operator_ca", "operator_token_file"])]
    operator: Option<String>,
    /// The operator's CA certificate.
    #[arg(long, env = "PANNIER_OPERATOR_CA", value_name = "PEM", help_heading = INJECTED, requires = "operator")]
    operator_ca: Option<String>,
    /// The pod's projected service-account token.
    #[arg(long, env = "PANNIER_OPERATOR_TOKEN_FILE", value_name = "FILE", help_heading = INJECTED, requires = "operator")]
    operator_token_file: Option<PathBuf>,
}

const INJECTED: &str = "Set by injection";

fn timeout(text: &str) -> Result<Duration, String> {
    let is_sane = |span: &Duration| !span.is_zero() && span.as_secs() <= 365 * 86_400;
    Some(units::duration(text)?).filter(is_sane).ok_or_else(|| "a timeout is above zero and at most a year".into())
}

/// A sidecar that has its ports and its store.
pub struct Started {
    pub listener: TcpListener,
    proxy: Arc<Proxy>,
    max_connections: u32,
    store: Arc<Store>,
    _temporary: Option<TempDir>,
}

impl Serve {
    pub async fn start(self) -> anyhow::Result<Started> {
        let stop = on_signal()?;
        let (file, routes) = match &self.routes {
            Some(path) => RoutesFile::open(path).await.map(|(file, routes)| (Some(file), routes))?,
            None if self.operator.is_some() => (None, Vec::new()),
            None => (None, vec![Route::default()]),
        };
        let operator = self.operator.zip(self.operator_ca).zip(self.operator_token_file);
        let operator = operator.map(|((address, ca), token)| sync::Operator::new(address, &ca, token)).transpose()?;
        let tls = connect::tls(connect::trusted(self.upstream_ca.as_deref())?)?;
        // Each connection may need another to the application.
        let _ = rlimit::increase_nofile_limit(2 * u64::from(self.max_connections) + 1024);
        let (listener, admin) =
            (bind(self.listen, "--listen").await?, bind(self.admin_listen, "--admin-listen").await?);

        let temporary =
            (self.data_dir.is_none() && self.disk > 0).then(|| TempDir::with_prefix("pannier-")).transpose();
        let temporary = temporary.context("cannot make a temporary directory; give --data-dir, or --disk 0")?;
        let data_dir = self.data_dir.or_else(|| temporary.as_ref().map(|dir| dir.path().into())).unwrap_or_default();
        let store = Store::open(Options { memory: self.memory, disk: self.disk, data_dir }).await?;

        tracing::info!(proxy = %listener.local_addr()?, admin = %admin.local_addr()?, upstream = %self.upstream, "listening");
        let routes = Routes::new(routes, Defaults { upstream: self.upstream, ttl: self.default_ttl });
        let timeouts = Timeouts { connect: self.connect_timeout, header: self.header_timeout, idle: self.idle_timeout };
        let engine = Engine::new(routes, Arc::clone(&store), Origin::new(timeouts, tls));

        let ready = CancellationToken::new();
        tokio::spawn(axum::serve(admin, admin::router(ready.clone(), stop.clone())).into_future());
        if let Some(file) = file {
            tokio::spawn(reload(file, Arc::clone(&engine)));
        }
        if let Some(operator) = operator {
            tokio::spawn(sync::follow(operator, Arc::clone(&engine), ready.clone()));
            tokio::spawn(async move {
                tokio::time::sleep(FIRST_SYNC).await;
                ready.cancel();
            });
        } else {
            ready.cancel();
        }
        let proxy = Arc::new(Proxy { engine, stop });
        Ok(Started { listener, proxy, max_connections: self.max_connections, store, _temporary: temporary })
    }
}

impl Started {
    /// Serves until SIGINT or SIGTERM.
    pub async fn run(self) -> anyhow::Result<()> {
        proxy::server::serve(self.listener, self.proxy, self.max_connections).await;
        self.store.close().await;
        Ok(())
    }
}

/// `[::]` means every address, also on a host without IPv6.
async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let bound = match TcpListener::bind(address).await {
        Err(error) if address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        bound => bound,
    };
    bound.with_context(|| format!("cannot listen on {address} (choose another address with {flag})"))
}

fn on_signal() -> io::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}

async fn reload(mut file: RoutesFile, engine: Arc<Engine>) {
    loop {
        match file.changed().await {
            Ok(routes) => {
                engine.set_routes(routes);
                tracing::info!("routes reloaded");
            }
            Err(error) => tracing::error!("keeping the last good routes: {error}"),
        }
    }
}
