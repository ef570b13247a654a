//! `pannier serve`: the wiring of the parts.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use pannier_crds::route::Route;
use pannier_crds::tls;
use tempfile::TempDir;
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::credentials::{Credentials, Tokens};
use super::flags::{Injected, Serve};
use super::listen;
use crate::api::{Api, Budgets, Peer, User, admin, control, peer_port, probes, server};
use crate::config::wait0::{self, Invalidation, Wait0};
use crate::config::watched::Watched;
use crate::config::{Certificate, Defaults, Routes, Routing, file, tokens};
use crate::engine::{self, Journal, Outbox, Services};
use crate::objects::{Holdings, Objects};
use crate::origin::{Origin, Timeouts};
use crate::policy::pod_names::PodNames;
use crate::proxy::Proxy;
use crate::scheduler::{Queue, Scheduler};
use crate::store::{Options, Store};
use crate::warmup::Warmer;
use crate::{descriptors, memory, metrics, proxy, sync, takeover, zero_copy};

/// How long readiness waits for the operator.
const FIRST_SYNC: Duration = Duration::from_secs(5);
/// How long stopping waits for the operator to take over what is in the outbox.
const LAST_RELAY: Duration = Duration::from_secs(15);
const MEMORY: u64 = 128 << 20;
const DISK: u64 = 1 << 30;
const MAX_QUEUE_BYTES: u64 = 128 << 20;

/// A sidecar that has its ports and its store.
pub struct Started {
    pub listener: TcpListener,
    proxy: Arc<Proxy>,
    store: Arc<Store>,
    outbox: Option<Arc<Outbox>>,
    /// The task that follows the operator.
    following: Option<JoinHandle<()>>,
    max_connections: u32,
    socket: Option<PathBuf>,
    _temporary: Option<TempDir>,
}

pub async fn read_wait0(path: &Path) -> anyhow::Result<Wait0> {
    let wait0 = Watched::open(path, false, wait0::parse).await.value()?;
    wait0.warnings.iter().for_each(|warning| tracing::warn!("{}: {warning}", path.display()));
    Ok(wait0)
}

impl Serve {
    /// `routes` apply unless a file or the operator gives others.
    pub async fn start(mut self, credentials: Credentials, mut routes: Vec<Route>) -> anyhow::Result<Started> {
        let stop = listen::stop_signal()?;
        metrics::register();
        let (mut invalidation, mut other_tokens) =
            (Invalidation { enabled: true, ..Invalidation::default() }, Vec::new());
        if let Some(path) = self.wait0_config.take() {
            let wait0 = read_wait0(&path).await?;
            other_tokens =
                tokens::list(&wait0.tokens).map_err(|why| anyhow!("{}: auth.tokens: {why}", path.display()))?;
            (routes, invalidation) = (vec![wait0.route.validate()?], wait0.invalidation);
            self.listen.get_or_insert((Ipv6Addr::UNSPECIFIED, wait0.port).into());
            self.upstream.get_or_insert(wait0.origin);
            (self.memory, self.disk) = (self.memory.or(wait0.memory), self.disk.or(wait0.disk));
        }
        let Injected { operator, operator_ca, operator_token_file, peer_listen, pod_uid, allow_upstreams, .. } =
            &self.injected;
        let operator = operator.clone().zip(operator_ca.as_ref()).zip(operator_token_file.clone());
        let operator = operator.map(|((address, ca), token)| sync::Operator::new(address, ca, token)).transpose()?;
        let mut routes_file = None;
        if let Some(path) = &self.routes {
            routes = routes_file.insert(Watched::open(path, false, file::parse).await).value()?;
        } else if operator.is_some() {
            routes.clear();
        }
        let tokens = Tokens::load(&self.apis, &credentials, other_tokens, operator.is_some()).await?;
        let certificate = match self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            Some((chain, key)) => Some(Certificate::load(chain, key, operator.is_some()).await?),
            None => None,
        };

        self.fit_budgets();
        let listener = listen::tcp(self.listen.unwrap_or(SocketAddr::from((Ipv4Addr::LOCALHOST, 6180))), "--listen")?;
        let admin = listen::tcp(self.admin_listen, "--admin-listen")?;
        let journal = self.journal()?;
        let (services, data_dir, temporary) = self.services(routes, invalidation.worker_concurrency).await?;
        let objects = Objects::start(
            Arc::clone(&services.store),
            data_dir.clone(),
            self.limits.idle_timeout(),
            self.limits.upload_timeout,
        );
        // Routes and relays are kept even by a pod that has no disk tier.
        let state_dir = data_dir.or(self.data_dir.clone().filter(|_| self.disk == Some(0)));
        let outbox = match operator {
            Some(_) => Some(Arc::new(Outbox::open(state_dir.clone()).await)),
            None => None,
        };
        let engine = engine::start(&services, journal, outbox.clone());
        if self.no_advice {
            engine.pipeline.sampler().turn_off();
        }
        let routed = CancellationToken::new();
        let mut following = None;
        if let Some((operator, outbox)) = operator.zip(outbox.clone()) {
            let pod = sync::Pod {
                uid: pod_uid.clone().unwrap_or_default(),
                upstreams: allow_upstreams.clone().unwrap_or_default(),
                roots: operator.roots.clone(),
                data_dir: state_dir,
            };
            let purger = Arc::clone(&engine.purger);
            let follower =
                sync::Follower::start(pod, services.clone(), purger, Arc::clone(&objects), outbox, routed.clone());
            following = Some(tokio::spawn(operator.lead(follower.await)));
        } else {
            objects.hold(Holdings::alone(), true).await;
            routed.cancel();
        }

        let warmer = Arc::new(Warmer {
            services: services.clone(),
            refresher: Arc::clone(&engine.refresher),
            board: Arc::default(),
            budget: (self.memory() / 8) as usize,
            is_alone: following.is_none(),
        });
        let api = Api::start(
            services.clone(),
            &engine,
            objects,
            Arc::clone(&warmer.board),
            credentials.settings(&self.apis, self.budgets(), invalidation),
            tokens.all(),
        );
        let (ready, draining) = (CancellationToken::new(), stop.child_token());
        let probes = probes::router(&api, ready.clone(), stop.clone(), certificate.clone());
        let service = admin::router(&api, draining.clone()).merge(probes.clone());
        let timeouts = server::Timeouts { idle: self.limits.idle_timeout(), keep_alive: self.limits.keep_alive() };
        if let Some(path) = &self.admin_socket {
            tokio::spawn(server::serve(listen::unix(path).await?, service.clone(), |_, _| Peer::Socket, timeouts));
        }
        let name = listen::control_name(SocketAddr::new(self.admin_listen.ip(), admin.local_addr()?.port()));
        let commands = control::router(&api).merge(probes);
        match UnixListener::bind(name) {
            Ok(socket) => drop(tokio::spawn(server::serve(socket, commands, |stream, _| User::of(stream), timeouts))),
            Err(error) => tracing::warn!(%error, "commands such as pannier purge cannot reach this sidecar"),
        }
        if let Some(address) = peer_listen {
            let listener = listen::tcp(*address, "--peer-listen")?;
            tracing::info!(peers = %listener.local_addr()?, "open to other replicas");
            tokio::spawn(peer_port::serve(listener, Arc::clone(&api)));
        }
        tokio::spawn(tokens.follow(Arc::clone(&api)));
        if let Some(file) = routes_file {
            let routing = Arc::clone(&services.routing);
            tokio::spawn(file.follow("routes", move |routes| routing.set(routes)));
        }
        start_background(warmer, routed, ready);

        let upstream = &services.routing.current().defaults.upstream;
        tracing::info!(proxy = %listener.local_addr()?, admin = %admin.local_addr()?, %upstream, "listening");
        tokio::spawn(server::serve(admin, service, |_, from| Peer::Address(from.ip().to_canonical()), timeouts));
        let wait0 = (!self.apis.no_wait0_api).then(|| api.wait0_router());
        let proxy = Arc::new(Proxy {
            pipeline: engine.pipeline,
            certificate,
            idle_timeout: timeouts.idle,
            keep_alive: timeouts.keep_alive,
            api,
            wait0,
            stop,
            draining,
            logs_access: self.access_log,
            idle_check: Default::default(),
        });
        Ok(Started {
            listener,
            proxy,
            store: services.store,
            outbox,
            following,
            max_connections: self.limits.max_connections,
            socket: self.admin_socket,
            _temporary: temporary,
        })
    }

    fn memory(&self) -> u64 {
        self.memory.unwrap_or(MEMORY)
    }

    fn budgets(&self) -> Budgets {
        Budgets { memory: self.memory(), disk: self.disk.unwrap_or(DISK) }
    }

    /// Sets the budgets for the whole process's memory and open files.
    fn fit_budgets(&self) {
        memory::fit_to(self.memory());
        let connections = descriptors::raise_limit(self.limits.max_connections, zero_copy::MAX_FILES);
        if connections < self.limits.max_connections as usize {
            tracing::info!(connections, "the limit on open files allows fewer connections than --max-connections");
        }
    }

    fn journal(&self) -> anyhow::Result<Journal> {
        let path = &self.apis.purge_log;
        Journal::new(path.clone())
            .with_context(|| format!("cannot write --purge-log {}", path.clone().unwrap_or_default().display()))
    }

    /// Starts what the engine is built on. It also returns the data directory if the store can write there, and the
    /// guard of that directory if it is a temporary one.
    async fn services(
        &self,
        routes: Vec<Route>,
        recrawl_slots: usize,
    ) -> anyhow::Result<(Services, Option<PathBuf>, Option<TempDir>)> {
        let limits = &self.limits;
        let timeouts =
            Timeouts { connect: limits.connect_timeout, header: limits.header_timeout, idle: limits.idle_timeout() };
        let origin =
            Origin::new(timeouts, tls::client(tls::trusted(self.upstream_ca.as_deref()).context("--upstream-ca")?)?);

        // The disk is opened even under --no-cache, so that a purge made meanwhile holds when caching is back.
        let disk = self.budgets().disk;
        let temporary = (self.data_dir.is_none() && disk > 0).then(|| TempDir::with_prefix("pannier-")).transpose();
        let temporary = temporary.context("cannot make a temporary directory; give --data-dir, or --disk 0")?;
        let data_dir =
            self.data_dir.clone().or_else(|| temporary.as_ref().map(|dir| dir.path().into())).unwrap_or_default();
        if disk > 0 {
            takeover::take_over(&data_dir);
        }
        let queue_bytes = (disk / 16).min(MAX_QUEUE_BYTES);
        let store = Store::open(Options {
            memory: self.memory(),
            disk: disk - queue_bytes,
            data_dir: data_dir.clone(),
            must_start: self.injected.operator.is_some(),
        })
        .await?;
        tokio::spawn(Arc::clone(&store).shrink_under_pressure());
        let data_dir = store.has_disk().then_some(data_dir);
        let queue = Queue::open(data_dir.clone().map(|dir| (dir, queue_bytes)), self.memory() / 16).await?;
        let scheduler = Scheduler::new(queue, limits.origin_slots, recrawl_slots, Arc::clone(&origin.load.live));

        let upstream = self.upstream.clone().context("--upstream is missing")?;
        let pod_names = PodNames::new(&self.injected.pod_ips, self.injected.pod_name.as_deref());
        let defaults = Defaults { upstream, ttl: self.default_ttl, is_caching: !self.no_cache, pod_names };
        let routes = Routes::new(routes, defaults);
        let services = Services {
            routing: Arc::new(Routing::new(routes)),
            store,
            origin: Arc::new(origin),
            peers: Arc::default(),
            scheduler,
            activity: Arc::new(engine::Activity::new((self.memory() / 16) as usize)),
            discovery: Arc::default(),
        };
        Ok((services, data_dir, temporary))
    }
}

/// The scheduler and warm-up. `ready` fires when there are routes, or the wait for them is over, and they are warm.
fn start_background(warmer: Arc<Warmer>, synced: CancellationToken, ready: CancellationToken) {
    let scheduler = Arc::clone(&warmer.services.scheduler);
    let refresher = Arc::clone(&warmer.refresher);
    if synced.is_cancelled() && warmer.services.routing.current().sites().all(|(site, _)| site.warmup.is_none()) {
        ready.cancel();
    }
    let first_sync = tokio::time::timeout(FIRST_SYNC, synced.clone().cancelled_owned());
    tokio::spawn(async move {
        let _ = first_sync.await;
        warmer.run(ready).await;
    });
    tokio::spawn(async move {
        // A job whose route is not there would be dropped.
        synced.cancelled().await;
        scheduler.run(move |job| Box::pin(Arc::clone(&refresher).work(job))).await;
    });
}

impl Started {
    /// Serves until SIGINT or SIGTERM.
    pub async fn run(self) -> anyhow::Result<()> {
        proxy::server::serve(self.listener, Arc::clone(&self.proxy), self.max_connections).await;
        if let Some(outbox) = &self.outbox
            && tokio::time::timeout(LAST_RELAY, outbox.emptied()).await.is_err()
        {
            tracing::error!("stopping with purges that have not reached the other replicas");
        }
        // The follower would take a closed disk for a failed one, and give up its place in the ledger.
        if let Some(following) = self.following {
            following.abort();
            let _ = following.await;
        }
        self.store.close().await;
        self.socket.map(std::fs::remove_file);
        Ok(())
    }
}
