//! The cache engine: answers one request from the store or the origin, and offers the one purge operation.

mod collapse;
mod compress;
mod content;
mod exchange;
mod fetch;
mod flights;
mod outcome;
mod partial;
mod pump;
mod refresh;
pub mod respond;
mod slices;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, Request, Response};
use hyper::body::Body as _;
use pannier_crds::host::HostPattern;
use pannier_crds::purge::{Strategy, Target};
use pannier_crds::route::Route;
use pannier_crds::url::{Upstream, Url};

use self::compress::Compressor;
use self::exchange::Exchange;
use self::flights::Flights;
pub use self::outcome::Outcome;
use self::refresh::Refresher;
use crate::body::Body;
use crate::config::Routes;
use crate::origin::{Caller, Origin, OriginError, is_grpc};
use crate::policy::key::Key;
use crate::policy::request::{Bypass, bypass};
use crate::store::{DiskError, Purge, Store};

/// The longest that the response to a write is held for the disk.
const MAX_HOLD: Duration = Duration::from_secs(1);

pub type Answer = (Response<Body>, Outcome);

pub struct Engine {
    routes: ArcSwap<Routes>,
    store: Arc<Store>,
    pub origin: Origin,
    refresher: Refresher,
    flights: Arc<Flights>,
    compressor: Compressor,
}

impl Engine {
    pub fn new(routes: Routes, store: Arc<Store>, origin: Origin) -> Arc<Self> {
        let (routes, compressor) = (ArcSwap::from_pointee(routes), Compressor::start(Arc::clone(&store)));
        Arc::new(Self { routes, store, origin, refresher: Refresher::default(), flights: Flights::new(), compressor })
    }

    /// `routes` are in order of precedence. Stored responses stay.
    pub fn set_routes(&self, routes: Vec<Route>) {
        self.routes.store(Arc::new(Routes::new(routes, self.routes.load().defaults.clone())));
    }

    /// The purge operation, limited to `hosts` if there are any. See [`Store::purge`] for when it holds.
    pub fn purge(
        &self,
        targets: Vec<Target>,
        hosts: Vec<HostPattern>,
        strategy: Strategy,
    ) -> impl Future<Output = Result<u64, DiskError>> + use<> {
        let routes = self.routes.load();
        self.store.purge(Purge::new(targets, hosts, strategy, |url| routes.key(url)))
    }

    /// Drops what is stored of a page that has changed, without waiting for the disk.
    fn drop_page(&self, key: &Key) {
        let url = Url { host: key.host().into(), path: key.path().into(), query: key.query().into() };
        drop(self.purge(vec![Target::Url(url)], Vec::new(), Strategy::Hard));
    }

    /// `request` is ready to be forwarded as it is, and `url` is its normal form.
    pub async fn answer(self: &Arc<Self>, url: Url, request: Request<Body>, caller: &Arc<Caller>) -> Answer {
        let routes = self.routes.load_full();
        let Some(rule) = routes.rule(&url) else {
            return self.pass(&routes.defaults.upstream, request, caller, Bypass::NoRoute).await;
        };
        let has_body = !request.body().is_end_stream();
        let Some(why) = bypass(request.method(), &url, request.headers(), has_body, &rule.spec) else {
            let (request, caller) = (request.into_parts().0, Some(Arc::clone(caller)));
            return Exchange::new(Arc::clone(self), Arc::clone(rule), &url, request, caller).answer().await;
        };
        // A gRPC call is a POST, to a path that no GET can be for.
        let is_safe = request.method().is_safe() || is_grpc(request.version(), request.headers());
        let (response, outcome) = self.pass(&rule.upstream, request, caller, why).await;
        if !is_safe && response.status().as_u16() < 400 {
            // This is not an acknowledged purge, so the client waits for the disk only to keep from outrunning it.
            let durable = self.purge(changed_by(url, response.headers()), Vec::new(), Strategy::Hard);
            if self.store.is_behind_on_purges() {
                let _ = tokio::time::timeout(MAX_HOLD, durable).await;
            }
        }
        (response, outcome)
    }

    async fn pass(&self, upstream: &Upstream, request: Request<Body>, caller: &Arc<Caller>, why: Bypass) -> Answer {
        let (head, body) = request.into_parts();
        match Box::pin(self.origin.send(upstream, head, body, Some(caller))).await {
            Ok(response) => (response, Outcome::Bypassed(why)),
            Err(error) => unreachable(upstream, error),
        }
    }
}

fn unreachable(upstream: &Upstream, error: OriginError) -> Answer {
    let response = respond::text(error.status(), "pannier: the application did not answer");
    tracing::warn!(%upstream, "{:#}", anyhow::Error::new(error));
    (response, Outcome::Unreachable)
}

/// What a successful unsafe request to `url` invalidates (RFC 9111 4.4).
fn changed_by(url: Url, response: &HeaderMap) -> Vec<Target> {
    let resolve = |reference: &str| match reference {
        _ if reference.starts_with("//") => Url::parse(&format!("http:{reference}")).ok(),
        _ if reference.starts_with('/') => Url::parse(&format!("http://{}{reference}", url.host)).ok(),
        _ => Url::parse(reference).ok(),
    };
    let named = [LOCATION, CONTENT_LOCATION].map(|name| resolve(response.get(name)?.to_str().ok()?));
    let named: Vec<_> = named.into_iter().flatten().filter(|other| other.host == url.host).collect();
    named.into_iter().chain([url]).map(Target::Url).collect()
}
