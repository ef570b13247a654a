//! Pages among replicas: a miss asks the key's owner, which answers from its store or with its one fetch.
//!
//! The owner says how long before the request its copy's fetch began. That gives the copy its true age, and lets the
//! asker refuse one that is older than a purge of its own, whether or not the owner has heard of that (promise 1).

use std::sync::Arc;
use std::time::Duration;

use async_stream::try_stream;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, Response, StatusCode, request};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use pannier_crds::url::Url;
use tokio::time::timeout;

use super::exchange::Exchange;
use super::{Engine, Outcome, respond};
use crate::body::{self, Body};
use crate::clock::{self, Millis};
use crate::policy::conditional;
use crate::policy::head::{Head, Timing};
use crate::policy::request::bypass;
use crate::policy::vary::Variant;

/// On a response that the owner has in its store: the milliseconds since its last fetch or 304 began, those since
/// the fetch of its body did, and `1` if only the origin's lifetimes apply.
const COPY: &str = "pannier-copy";
/// The owner's `Cache-Status`.
const OUTCOME: &str = "pannier-outcome";
/// How long a peer that is alive may take to begin a page, and its body may stand still.
const PATIENCE: Duration = Duration::from_secs(10);
/// A body up to this size is read whole before it is trusted to come.
const SMALL: u64 = 256 << 10;
const SMALL_PATIENCE: Duration = Duration::from_secs(2);

/// What the asker needs to know of a copy besides its fields.
#[derive(Clone)]
pub(super) struct Copied {
    pub first_requested: Millis,
    pub is_origin_timed: bool,
    /// A member for `Cache-Status`.
    pub outcome: Option<HeaderValue>,
}

/// For the owner: marks a response as one of its store's, for a peer that asked at `asked_at`.
pub(super) fn mark(head: &Head, asked_at: Millis, headers: &mut HeaderMap) {
    let (requested, provenance) = (head.timing.requested, &head.provenance);
    let [last, first] =
        [requested, provenance.first_requested.unwrap_or(requested)].map(|at| (asked_at + 1).saturating_sub(at));
    if let Ok(copy) = format!("{last} {first} {}", u8::from(provenance.is_origin_timed)).try_into() {
        headers.insert(COPY, copy);
    }
}

impl Engine {
    /// For a peer of `route`, which takes nothing but a marked response.
    pub async fn answer_peer(self: &Arc<Self>, route: &str, url: Url, request: request::Parts) -> Response<Body> {
        let routes = self.routes();
        let rule = routes.rule(&url).filter(|rule| rule.site.is_shared && rule.site.route == route);
        let Some(rule) =
            rule.filter(|rule| bypass(&request.method, &url, &request.headers, false, &rule.spec).is_none())
        else {
            return respond::text(StatusCode::MISDIRECTED_REQUEST, "pannier: this replica does not cache that page");
        };
        let mut exchange = Exchange::of_visitor(self, rule, &url, request);
        (exchange.asked_at, exchange.ask.directives.no_transform) = (Some(clock::now()), true);
        let (mut response, outcome) = exchange.answer().await;
        outcome.record(Some(rule));
        let mut status = String::new();
        outcome.write_cache_status(&mut status);
        if let Ok(status) = status.replacen("pannier", "pannier-peer", 1).try_into() {
            response.headers_mut().insert(OUTCOME, status);
        }
        if matches!(outcome, Outcome::Fallback { .. }) {
            response.headers_mut().remove(COPY);
        }
        response
    }
}

impl Exchange {
    /// Only what could be stored, and says nothing of who is asking. Pannier's own refreshes are for a newer page than
    /// any replica has.
    fn may_ask_peer(&self) -> bool {
        self.is_typical()
            && self.asked_at.is_none()
            && self.own.is_none()
            && self.slice.is_none()
            && !self.ask.personal
            && !self.ask.wants_origin()
            && !self.expects_unshared()
    }

    /// The owner's copy as if it came from the origin, with [`Copied`] among its extensions.
    pub async fn ask_peer(&self) -> Option<(Response<Body>, Timing)> {
        let route = Some(&self.rule.site.route).filter(|_| self.may_ask_peer())?;
        let owner = self.engine.peers.page_owner(route, self.key.as_str())?;
        let (mut request, asked_at) = (self.request.clone(), clock::now());
        conditional::set_validators(&mut request.headers, None);
        let sent = self.engine.peers.send(&owner, route, "page", request, Body::default(), PATIENCE);
        let (mut parts, body) = timeout(PATIENCE, sent).await.ok()?.ok()?.into_parts();
        let (copy, outcome) = (parts.headers.remove(COPY)?, parts.headers.remove(OUTCOME));
        let numbers: Vec<u64> = copy.to_str().ok()?.split(' ').map_while(|number| number.parse().ok()).collect();
        let &[last, first, is_origin_timed, ..] = &numbers[..] else { return None };
        let (timing, first_requested) = (
            Timing { requested: asked_at.saturating_sub(last), received: clock::now() },
            asked_at.saturating_sub(first),
        );
        let head = Head::new(parts.status, &parts.headers, timing, Variant::default());
        if self.engine.store.was_purged_since(first_requested, &self.key, &head) {
            return None;
        }
        parts.extensions.insert(Copied { first_requested, is_origin_timed: is_origin_timed == 1, outcome });
        let body = match body.size_hint().exact() {
            Some(length) if length <= SMALL => {
                body::full(timeout(SMALL_PATIENCE, body.collect()).await.ok()?.ok()?.to_bytes())
            }
            _ => self.outliving_peer(head, body),
        };
        Some((Response::from_parts(parts, body), timing))
    }

    /// If the peer breaks off, the rest comes from this replica's own application.
    fn outliving_peer(&self, head: Head, mut body: Body) -> Body {
        let (exchange, length) = (self.plain(), body.size_hint().exact());
        body::streamed(try_stream! {
            let (mut offset, mut checksum, mut is_resumed) = (0, crc32fast::Hasher::new(), false);
            while let Some(frame) = body.frame().await {
                if frame.is_err() && !std::mem::replace(&mut is_resumed, true) {
                    body = exchange.resume(&head, offset, length, Some(checksum.clone().finalize())).await?;
                    continue;
                }
                let frame = frame?;
                frame.data_ref().inspect(|data| checksum.update(data));
                offset += frame.data_ref().map_or(0, |data| data.len() as u64);
                yield frame;
            }
        })
    }
}

/// The length of a body from the origin or a peer, if that was announced.
pub(super) fn announced_length(response: &Response<Body>) -> Option<u64> {
    let from_peer = || response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
    response.body().size_hint().exact().or_else(|| response.extensions().get::<Copied>().and_then(|_| from_peer()))
}
