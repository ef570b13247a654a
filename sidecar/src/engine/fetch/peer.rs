//! Asking a peer. On a shared route each page has one owner among the replicas, and a miss asks the owner, which answers
//! from its store or with its one fetch.
//!
//! The asker's copy is *borrowed*: it is kept in RAM alone, so that the disks of the replicas hold different pages.

use std::sync::Arc;
use std::time::Duration;

use async_stream::try_stream;
use http::header::CACHE_CONTROL;
use http::{HeaderValue, Response};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::timeout;

use super::fetched::Fetched;
use crate::body::{self, Body};
use crate::clock;
use crate::engine::peer_copy::PeerCopy;
use crate::engine::request::{CacheRequest, Role};
use crate::engine::resume::Resumer;
use crate::origin::Origin;
use crate::peers::Peers;
use crate::policy::conditional;
use crate::policy::head::{Cause, Head, Timing};
use crate::policy::target::Verbatim;
use crate::policy::vary::Variant;
use crate::store::Store;

/// How long a peer that is alive may take to begin a page, and how long its body may stand still.
const PATIENCE: Duration = Duration::from_secs(10);
/// A body up to this size is read whole before the copy is used, and must arrive within [`SMALL_PATIENCE`].
const SMALL: u64 = 256 << 10;
const SMALL_PATIENCE: Duration = Duration::from_secs(2);

/// What the owner is to do if it does not have the page.
#[derive(Clone, Copy, PartialEq)]
pub enum Asking {
    ToFetch,
    /// The owner must not fetch the page, because the visitor's own request has to be the first to reach the application.
    OnlyIfStored,
}

/// Whether the request may go to a peer. It must be for a page that could be stored, and say nothing of who is asking.
/// A job of the scheduler never asks, because it is after a newer page than any replica has.
pub fn may_ask(request: &CacheRequest) -> bool {
    request.rule.site.is_shared
        && matches!(request.role, Role::Visitor(_) | Role::Subrequest)
        && request.is_typical()
        && request.slice.is_none()
        && Verbatim::of(&request.message).is_none()
        && !request.facts.is_personal
        && !request.facts.wants_origin()
}

/// Whether the application's answer to `request` is borrowed like the `old` response that it replaces or confirms.
///
/// That holds for a routine refresh, which would otherwise move every replica's popular pages onto its disk. Any other
/// fetch may be for a page that has changed. Its result goes to disk, or else the owner's older copy would follow it.
pub fn stays_borrowed(request: &CacheRequest, old: &Head, peers: &Peers) -> bool {
    old.provenance.is_borrowed
        && request.refreshing().is_some_and(|refreshing| matches!(refreshing.cause, Cause::Ahead | Cause::Warmup))
        && request.rule.site.is_shared
        && peers.page_owner(&request.rule.site.route, request.key.as_str()).is_some()
}

/// The owner's copy. It is `None` if this replica is the owner, if the owner fails, or if a purge here is newer.
pub async fn ask(
    request: &CacheRequest,
    asking: Asking,
    peers: &Peers,
    store: &Store,
    origin: &Arc<Origin>,
) -> Option<Fetched> {
    let route = &request.rule.site.route;
    let owner = peers.page_owner(route, request.key.as_str())?;
    let mut message = request.message.clone();
    conditional::set_validators(&mut message.headers, None);
    if asking == Asking::OnlyIfStored {
        message.headers.append(CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
    }
    let asked_at = clock::now();
    let sent = peers.send(&owner, route, "page", message, Body::default(), PATIENCE);
    let (mut parts, body) = timeout(PATIENCE, sent).await.ok()?.ok()?.into_parts();

    let copy = PeerCopy::take(&mut parts.headers, asked_at)?;
    let timing = Timing { requested: copy.requested, received: clock::now() };
    let head = Head::new(parts.status, &parts.headers, timing, Variant::default());
    if store.was_purged_since(copy.first_requested, &request.key, &head) {
        return None;
    }
    let body = if body.size_hint().exact().is_some_and(|length| length <= SMALL) {
        body::full(timeout(SMALL_PATIENCE, body.collect()).await.ok()?.ok()?.to_bytes())
    } else {
        outliving_peer(body, Resumer::new(origin, request, Arc::new(head)))
    };
    Some(Fetched { response: Response::from_parts(parts, body), timing, copy: Some(copy) })
}

/// The peer's body, whose rest comes from this replica's own application if the peer breaks off.
fn outliving_peer(mut body: Body, resumer: Resumer) -> Body {
    let length = body.size_hint().exact();
    body::streamed(try_stream! {
        let mut unused_resumer = Some(resumer);
        let mut offset = 0;
        let mut checksum = crc32fast::Hasher::new();
        while let Some(frame) = body.frame().await {
            if let Some(resumer) = unused_resumer.take_if(|_| frame.is_err()) {
                body = resumer.rest(offset, length, Some(checksum.clone().finalize())).await?;
                continue;
            }
            let frame = frame?;
            if let Some(data) = frame.data_ref() {
                checksum.update(data);
                offset += data.len() as u64;
            }
            yield frame;
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixtures::{cacheable, routes, visitor};

    #[test]
    fn only_an_anonymous_request_for_a_whole_page_on_a_shared_route_asks_a_peer() {
        let shared = routes("{shared: true}");
        assert!(may_ask(&cacheable(&shared, "/", "", visitor())));
        assert!(!may_ask(&cacheable(&routes("{}"), "/", "", visitor())));
        assert!(!may_ask(&cacheable(&shared, "/", "", Role::Peer { asked_at: 0 })));
        for lines in ["cookie: a=1", "x-api-key: 1", "range: bytes=0-1", "cache-control: no-cache"] {
            assert!(!may_ask(&cacheable(&shared, "/", lines, visitor())), "{lines}");
        }
    }
}
