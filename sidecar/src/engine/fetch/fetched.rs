//! A response that has just come from the application or from a peer.

use http::Response;
use http::header::{AGE, CACHE_STATUS, CONTENT_LENGTH};
use hyper::body::Body as _;

use crate::body::Body;
use crate::clock;
use crate::engine::peer_copy::PeerCopy;
use crate::policy::head::{Head, Timing};
use crate::policy::vary::Variant;

pub struct Fetched {
    pub response: Response<Body>,
    pub timing: Timing,
    /// What the peer said of the response, if it came from a peer.
    pub copy: Option<PeerCopy>,
}

impl Fetched {
    /// The length of the body, if the sender announced one.
    pub fn length(&self) -> Option<u64> {
        // A peer's large body is wrapped so that it can be resumed, and the wrapper does not know the length.
        let from_peer =
            || self.copy.as_ref().and(self.response.headers().get(CONTENT_LENGTH))?.to_str().ok()?.parse().ok();
        self.response.body().size_hint().exact().or_else(from_peer)
    }

    /// The response for the request that fetched it. A peer's copy gets its true age, and the peer's `Cache-Status`.
    pub fn into_response(self) -> Response<Body> {
        let Self { mut response, timing, copy } = self;
        if let Some(copy) = copy {
            let age = Head::new(response.status(), response.headers(), timing, Variant::default()).age(clock::now());
            response.headers_mut().insert(AGE, (age / 1000).into());
            response.headers_mut().extend(copy.cache_status.map(|status| (CACHE_STATUS, status)));
        }
        response
    }
}
