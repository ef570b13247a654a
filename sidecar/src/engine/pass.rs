//! Requests that bypass the cache. An unsafe one, such as a POST, also invalidates what it may have changed
//! (RFC 9111 4.4).

use std::sync::Arc;
use std::time::Duration;

use http::Response;
use pannier_crds::purge::Target;
use pannier_crds::url::Url;

use super::admit::Bypassed;
use super::invalidate::Invalidator;
use super::local;
use super::report::Outcome;
use crate::body::Body;
use crate::origin::{Caller, Origin, is_grpc};
use crate::policy::invalidation;
use crate::store::{Kind, Selection};

/// The longest that the response to a write is held for the disk.
const MAX_HOLD: Duration = Duration::from_secs(1);

pub struct Passer {
    pub(super) origin: Arc<Origin>,
    pub(super) invalidator: Invalidator,
}

impl Passer {
    pub async fn pass(
        &self,
        url: &Url,
        request: Bypassed,
        body: Body,
        caller: &Arc<Caller>,
    ) -> (Response<Body>, Outcome) {
        let Bypassed { why, rule, upstream, message } = request;
        // A gRPC call is a POST, but to a path that no GET can be for.
        let is_write = rule.is_some() && !message.method.is_safe() && !is_grpc(message.version, &message.headers);
        let write = is_write.then(|| Write { invalidator: &self.invalidator, changed: vec![url.clone()] });
        let (response, outcome) = match self.origin.send(&upstream, message, body, Some(caller)).await {
            Ok(response) => (response, Outcome::Bypassed(why)),
            Err(error) => (local::unreachable(&upstream, error), Outcome::Unreachable),
        };
        match write {
            Some(write) if response.status().as_u16() >= 400 => write.failed(),
            Some(write) => write.succeeded(invalidation::named(url, response.headers())).await,
            None => {}
        }
        (response, outcome)
    }
}

/// An unsafe request under way. If its client leaves, the application may still carry the request out, so dropping a
/// write invalidates its URL.
struct Write<'a> {
    invalidator: &'a Invalidator,
    changed: Vec<Url>,
}

impl Write<'_> {
    fn failed(mut self) {
        self.changed.clear();
    }

    /// Invalidates the write's URL, and the URLs that its response `named`.
    async fn succeeded(mut self, named: Vec<Url>) {
        self.changed.extend(named);
        let durable = self.invalidate();
        // This is not an acknowledged purge, so the client waits for the disk only to keep from outrunning it.
        if self.invalidator.is_behind() {
            let _ = tokio::time::timeout(MAX_HOLD, durable).await;
        }
    }

    fn invalidate(&mut self) -> impl Future + use<> {
        let targets = self.changed.drain(..).map(Target::Url).collect();
        self.invalidator.invalidate(Selection { kind: Kind::Write, ..Selection::hard(targets) })
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        if !self.changed.is_empty() {
            drop(self.invalidate());
        }
    }
}
