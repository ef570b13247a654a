//! An injected sidecar's stream to the operator, from which it takes its routes and purges.
//!
//! While the stream is down the last routes stay in force.

use std::collections::HashMap;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use pannier_crds::host::HostPattern;
use pannier_crds::purge::{CachePurgeSpec, Target};
use pannier_crds::route::{CacheRouteSpec, Route};
use pannier_crds::sync::{self, AssignedPurge, AssignedRoute, Assignment, FromOperator, Hello, Receiver, Report};
use pannier_crds::yaml;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;
use tokio_util::sync::CancellationToken;

use crate::engine::{Engine, Order, Refresh};
use crate::origin::connect;
use crate::policy::head::Cause;
use crate::store::Selection;

const MAX_MESSAGE: usize = 16 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(3);

/// Where the operator is, and how each side proves itself.
pub struct Operator {
    address: String,
    name: ServerName<'static>,
    tls: TlsConnector,
    token_file: PathBuf,
}

impl Operator {
    pub fn new(address: String, ca: &str, token_file: PathBuf) -> anyhow::Result<Self> {
        let (host, _) = address.rsplit_once(':').context("--operator needs a port, as in HOST:PORT")?;
        let name = ServerName::try_from(host.to_owned()).context("--operator has no valid host")?;
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(ca.as_bytes()).context("--operator-ca is not a PEM certificate")?)?;
        let tls = connect::tls(roots)?;
        Ok(Self { address, name, tls: Arc::new(tls).into(), token_file })
    }
}

struct Follower {
    engine: Arc<Engine>,
    synced: CancellationToken,
    routes: Vec<AssignedRoute>,
    /// The hosts of each route in force.
    hosts: HashMap<String, Vec<HostPattern>>,
    report: Report,
}

/// Follows the operator for good. `synced` fires when the first assignment is in force.
pub async fn follow(operator: Operator, engine: Arc<Engine>, synced: CancellationToken) {
    // A new process cannot prove that it saw every purge since its disk was written. It has no routes until after this,
    // so it serves nothing from there meanwhile.
    let _ = engine.invalidate(Selection::hard(vec![Target::All])).await;
    let mut follower =
        Follower { engine, synced, routes: Vec::new(), hosts: HashMap::new(), report: Report::default() };
    let (mut backoff, mut last_fault) = (MIN_BACKOFF, String::new());
    loop {
        let began = Instant::now();
        let Err(error) = follower.stream(&operator).await;
        let (fault, lasted) = (format!("{error:#}"), began.elapsed() > sync::HEARTBEAT);
        if lasted || fault != last_fault {
            tracing::warn!(operator = operator.address, "out of sync, retrying: {fault}");
        }
        (backoff, last_fault) = (if lasted { MIN_BACKOFF } else { (backoff * 2).min(MAX_BACKOFF) }, fault);
        sleep(backoff.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }
}

impl Follower {
    async fn stream(&mut self, operator: &Operator) -> anyhow::Result<Infallible> {
        let token = tokio::fs::read_to_string(&operator.token_file).await.context("cannot read the token")?;
        let connect = async {
            let stream = TcpStream::connect(&operator.address).await?;
            stream.set_nodelay(true)?;
            operator.tls.connect(operator.name.clone(), stream).await
        };
        let stream = timeout(CONNECT_TIMEOUT, connect).await.context("cannot connect")?.context("cannot connect")?;
        let (reader, mut writer) = tokio::io::split(stream);
        let mut receiver = Receiver::new(reader, MAX_MESSAGE);
        sync::send(&mut writer, &Hello { version: sync::VERSION, token: token.trim().to_owned() }).await?;
        loop {
            match receiver.receive().await? {
                FromOperator::Assigned(assignment) => self.apply(assignment).await,
                FromOperator::Refused(why) => bail!("the operator refused this sidecar: {why}"),
            }
            sync::send(&mut writer, &self.report).await?;
        }
    }

    async fn apply(&mut self, assignment: Assignment) {
        let earlier = std::mem::take(&mut self.report.purges);
        for purge in assignment.purges {
            let result = match earlier.get(&purge.revision) {
                Some(Ok(entries)) => Ok(*entries),
                _ => self.purge(&purge).await.map_err(|error| format!("{error:#}")),
            };
            self.report.purges.insert(purge.revision, result);
        }
        if assignment.routes != self.routes {
            self.set_routes(assignment.routes);
        }
        self.synced.cancel();
    }

    async fn purge(&self, purge: &AssignedPurge) -> anyhow::Result<u64> {
        let spec: CachePurgeSpec = yaml::typed("spec", &purge.spec)?;
        let hosts: Result<_, _> = purge.hosts.iter().map(|host| HostPattern::parse(host)).collect();
        let selection = Selection {
            strategy: spec.strategy,
            hosts: hosts.map_err(anyhow::Error::msg)?,
            ..Selection::hard(spec.validate()?)
        };
        let refresh = spec.refresh.then_some(Refresh { cause: Cause::Purge, batch: None, fallback: None });
        let order = Order { refresh, ..Order::new(selection, "CachePurge", purge.name.clone()) };
        // Acknowledged even if the disk failed: that tier is out of use until wiped, and a restart empties it too.
        Ok(self.engine.purge(order).await.unwrap_or(0))
    }

    /// Purges that name a route did not come here for the hosts that it is only now bringing.
    fn forget_gained_hosts(&self, name: &str, route: &Route) {
        let had = self.hosts.get(name);
        let is_new = |host: &&HostPattern| had.is_none_or(|had| !had.contains(host));
        let gained: Vec<_> = route.hosts.iter().filter(is_new).cloned().collect();
        if !had.is_some_and(Vec::is_empty) && (route.hosts.is_empty() || !gained.is_empty()) {
            drop(self.engine.invalidate(Selection { hosts: gained, ..Selection::hard(vec![Target::All]) }));
        }
    }

    /// If any route is beyond this sidecar, the last good set stays: without that route its hosts could fall to another.
    fn set_routes(&mut self, assigned: Vec<AssignedRoute>) {
        let validate = |route: &AssignedRoute| {
            let validated = yaml::typed::<CacheRouteSpec>("spec", &route.spec).and_then(|spec| spec.validate());
            validated.map_err(|invalid| format!("route {}: {invalid}", route.name))
        };
        let result = assigned.iter().map(validate).collect::<Result<Vec<Route>, _>>().map(|routes| {
            for (name, route) in assigned.iter().map(|route| &route.name).zip(&routes) {
                self.forget_gained_hosts(name, route);
            }
            self.hosts =
                assigned.iter().zip(&routes).map(|(named, route)| (named.name.clone(), route.hosts.clone())).collect();
            self.engine.set_routes(routes);
        });
        match &result {
            Ok(()) => {
                tracing::info!(routes = ?assigned.iter().map(|route| &route.name).collect::<Vec<_>>(), "routes applied")
            }
            Err(fault) => tracing::error!("keeping the last good routes: {fault}"),
        }
        self.report.routes = assigned.iter().map(|route| (route.revision.clone(), result.clone())).collect();
        self.routes = assigned;
    }
}
