//! Requests that bypass the cache. An unsafe one, such as a POST, also invalidates what it may have changed
//! (RFC 9111 4.4), both here and on the other replicas.

use std::sync::Arc;
use std::time::Duration;

use http::Response;
use pannier_crds::purge::Target;
use pannier_crds::url::{Upstream, Url};

use super::admit::Bypassed;
use super::invalidate::Invalidator;
use super::local;
use super::report::Outcome;
use crate::body::Body;
use crate::config::Routing;
use crate::origin::{Caller, Origin, OriginError, is_grpc};
use crate::peers::notices::Notices;
use crate::policy::invalidation;
use crate::policy::request::Bypass;
use crate::store::{Kind, Selection};

/// The longest that the response to a write is held for the disk.
const MAX_HOLD: Duration = Duration::from_secs(1);

pub struct Passer {
    pub(super) origin: Arc<Origin>,
    pub(super) routing: Arc<Routing>,
    pub(super) invalidator: Invalidator,
    pub(super) notices: Arc<Notices>,
}

impl Passer {
    pub async fn pass(
        &self,
        url: &Url,
        request: Box<Bypassed>,
        body: Body,
        caller: &Arc<Caller>,
    ) -> (Response<Body>, Outcome) {
        let Bypassed { why, rule, upstream, message } = *request;
        // A gRPC call is a POST, but to a path that no GET can be for.
        let is_write = !message.method.is_safe() && !is_grpc(message.version, &message.headers);
        let write = rule.as_ref().filter(|_| is_write).map(|rule| Write {
            passer: self,
            route: &rule.site.route,
            changed: vec![url.clone()],
        });
        let sent = self.origin.send(&upstream, message, body, Some(caller)).await;
        let (response, outcome) = response_or_failure(sent, why, &upstream);
        match write {
            Some(write) if response.status().as_u16() >= 400 => write.failed(),
            Some(write) => write.succeeded(invalidation::named(url, response.headers())).await,
            None => {}
        }
        (response, outcome)
    }

    /// Drops the pages that a write at another replica of `route` has changed. That replica has no say over other routes.
    pub async fn hear_of_write(&self, route: &str, mut changed: Vec<Url>) {
        let routes = self.routing.current();
        changed.retain(|url| routes.rule(url).is_some_and(|rule| rule.site.route == route));
        if !changed.is_empty() {
            self.invalidate_here(changed).await;
        }
    }

    /// Drops the pages at once. The future need not be polled. This is not an acknowledged purge, so the future waits
    /// for the disk only to keep writers from outrunning it.
    fn invalidate_here(&self, changed: Vec<Url>) -> impl Future<Output = ()> + use<> {
        let targets = changed.into_iter().map(Target::Url).collect();
        let durable = self.invalidator.invalidate(Selection { kind: Kind::Write, ..Selection::hard(targets) });
        let is_behind = self.invalidator.is_behind();
        async move {
            if is_behind {
                let _ = tokio::time::timeout(MAX_HOLD, durable).await;
            }
        }
    }

    /// Those of the `changed` URLs that a replica could have stored.
    fn storable(&self, changed: &[Url]) -> Vec<Url> {
        let routes = self.routing.borrow();
        changed.iter().filter(|url| routes.rule(url).is_some_and(|rule| !rule.spec.bypass)).cloned().collect()
    }
}

/// The application's response to a request that bypassed the cache, or else the response that says why there is none.
pub fn response_or_failure(
    sent: Result<Response<Body>, OriginError>,
    why: Bypass,
    upstream: &Upstream,
) -> (Response<Body>, Outcome) {
    match sent {
        Ok(response) => (response, Outcome::Bypassed(why)),
        Err(error) => (local::unreachable(upstream, error), Outcome::Unreachable),
    }
}

/// An unsafe request under way. If its client leaves, the application may still carry the request out, so dropping a
/// write invalidates its URL.
struct Write<'a> {
    passer: &'a Passer,
    route: &'a str,
    changed: Vec<Url>,
}

impl Write<'_> {
    fn failed(mut self) {
        self.changed.clear();
    }

    /// Invalidates the write's URL, and the URLs that its response `named`.
    async fn succeeded(mut self, named: Vec<Url>) {
        self.changed.extend(named);
        self.invalidate().await;
    }

    /// Invalidates the changed URLs. The response waits for the future, so that the client's next request finds the
    /// pages gone on whichever replica it arrives.
    fn invalidate(&mut self) -> impl Future + use<> {
        let storable = self.passer.storable(&self.changed);
        let here = self.passer.invalidate_here(std::mem::take(&mut self.changed));
        futures_util::future::join(here, self.passer.notices.announce(self.route, &storable))
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        if !self.changed.is_empty() {
            drop(self.invalidate());
        }
    }
}
