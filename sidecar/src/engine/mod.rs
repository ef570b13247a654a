//! The cache engine: answers one request from the store or the origin, and offers the one purge operation.

mod activity;
mod collapse;
mod compress;
mod content;
mod discovery;
mod exchange;
mod fetch;
mod flights;
mod hit;
mod journal;
mod outbox;
mod outcome;
pub mod partial;
mod pump;
mod purge;
mod refresh;
pub mod respond;
mod sharing;
mod slices;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use http::{HeaderMap, Request, Response};
use hyper::body::Body as _;
use pannier_crds::purge::Target;
use pannier_crds::route::Route;
use pannier_crds::url::{Upstream, Url};
use tokio::sync::watch;

use self::activity::Activity;
use self::compress::Compressor;
use self::discovery::Discovery;
use self::exchange::Exchange;
use self::flights::Flights;
pub use self::hit::Miss;
pub use self::journal::Journal;
pub use self::outbox::Outbox;
pub use self::outcome::Outcome;
pub use self::purge::{Order, PurgeError, Reach, Refresh};
pub use self::refresh::OWN_USER_AGENT;
use crate::body::Body;
use crate::config::{Routes, Rule};
use crate::metrics::Requests;
use crate::origin::{Caller, Origin, OriginError, is_grpc};
use crate::peers::Peers;
use crate::policy::request::{Bypass, bypass};
use crate::policy::{fields, invalidation, tags};
use crate::scheduler::Scheduler;
use crate::store::{Kind, Selection, Store};

/// The longest that the response to a write is held for the disk.
const MAX_HOLD: Duration = Duration::from_secs(1);

pub type Answer = (Response<Body>, Outcome);

pub struct Engine {
    routes: ArcSwap<Routes>,
    route_changes: watch::Sender<()>,
    pub store: Arc<Store>,
    pub origin: Origin,
    pub scheduler: Arc<Scheduler>,
    pub journal: Journal,
    pub peers: Peers,
    /// For an injected sidecar.
    pub outbox: OnceLock<Arc<Outbox>>,
    pub activity: Activity,
    pub discovery: Discovery,
    flights: Arc<Flights>,
    compressor: Compressor,
}

impl Engine {
    pub fn new(
        routes: Routes,
        store: Arc<Store>,
        origin: Origin,
        scheduler: Arc<Scheduler>,
        journal: Journal,
    ) -> Arc<Self> {
        let (routes, compressor) = (ArcSwap::from_pointee(routes), Compressor::start(Arc::clone(&store)));
        let (route_changes, activity, discovery, peers, outbox) = Default::default();
        let flights = Flights::new();
        Arc::new(Self {
            routes,
            route_changes,
            store,
            origin,
            scheduler,
            journal,
            peers,
            outbox,
            activity,
            discovery,
            flights,
            compressor,
        })
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.routes.load_full()
    }

    /// `routes` are in order of precedence. Stored responses stay.
    pub fn set_routes(&self, routes: Vec<Route>) {
        let new = Arc::new(Routes::new(routes, self.routes.load().defaults.clone()));
        let old = self.routes.swap(Arc::clone(&new));
        let gone = old.sites().filter(|(old, _)| new.sites().all(|(new, _)| new.route != old.route));
        gone.for_each(|(site, _)| Requests::forget(&site.route));
        self.route_changes.send_replace(());
    }

    pub fn route_changes(&self) -> watch::Receiver<()> {
        self.route_changes.subscribe()
    }

    /// `request` is ready to be forwarded as it is, and `url` is its normal form.
    pub async fn answer(self: &Arc<Self>, url: Url, request: Request<Body>, caller: &Arc<Caller>) -> Answer {
        let routes = self.routes();
        let (began, rule) = (Instant::now(), routes.rule(&url));
        let answer = match rule {
            Some(rule) => self.answer_by(rule, &url, request, caller).await,
            None => self.pass(&routes.defaults.upstream, request, caller, Bypass::NoRoute).await,
        };
        self.conclude(rule, &url, answer, began)
    }

    fn conclude(&self, rule: Option<&Arc<Rule>>, url: &Url, (mut response, outcome): Answer, began: Instant) -> Answer {
        rule.inspect(|rule| finish(rule, outcome, response.headers_mut()));
        self.activity.count(rule, outcome, began);
        outcome.record(rule);
        self.activity.note_refusal(url, outcome, response.status());
        (response, outcome)
    }

    async fn answer_by(
        self: &Arc<Self>,
        rule: &Arc<Rule>,
        url: &Url,
        mut request: Request<Body>,
        caller: &Arc<Caller>,
    ) -> Answer {
        rule.site.set_host(request.headers_mut());
        let has_body = !request.body().is_end_stream();
        let Some(why) = bypass(request.method(), url, request.headers(), has_body, &rule.spec) else {
            let mut exchange = Exchange::of_visitor(self, rule, url, request.into_parts().0);
            exchange.caller = Some(Arc::clone(caller));
            return exchange.answer().await;
        };
        // A gRPC call is a POST, to a path that no GET can be for.
        let is_safe = request.method().is_safe() || is_grpc(request.version(), request.headers());
        let mut write = Write { engine: self, changed: if is_safe { Vec::new() } else { vec![url.clone()] } };
        let (response, outcome) = self.pass(&rule.site.upstream, request, caller, why).await;
        if response.status().as_u16() >= 400 {
            write.changed.clear();
        } else if !is_safe {
            write.changed.extend(invalidation::named(url, response.headers()));
            // This is not an acknowledged purge, so the client waits for the disk only to keep from outrunning it.
            let durable = write.invalidate();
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

/// What the route asks of every response.
fn finish(rule: &Rule, outcome: Outcome, headers: &mut HeaderMap) {
    tags::strip(headers, rule.site.strip_tags);
    if !rule.site.dimensions.is_empty() && !matches!(outcome, Outcome::Bypassed(_)) {
        fields::add_member(headers, http::header::VARY, "User-Agent");
    }
}

fn unreachable(upstream: &Upstream, error: OriginError) -> Answer {
    let response = respond::text(error.status(), "pannier: the application did not answer");
    tracing::warn!(%upstream, "{:#}", anyhow::Error::new(error));
    (response, Outcome::Unreachable)
}

/// An unsafe request under way. If its client leaves, the application may still carry it out.
struct Write<'a> {
    engine: &'a Engine,
    changed: Vec<Url>,
}

impl Write<'_> {
    fn invalidate(&mut self) -> impl Future + use<> {
        self.engine.invalidate(Selection {
            kind: Kind::Write,
            ..Selection::hard(self.changed.drain(..).map(Target::Url).collect())
        })
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        if !self.changed.is_empty() {
            drop(self.invalidate());
        }
    }
}
