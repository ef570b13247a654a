//! Which pages' slices could not be stored lately, so that their ranges go to the application as they are.
//!
//! A mark must not outlast its cause. It ends when the page is purged, when the application's answer to a range shows that
//! its slices could now be stored, and otherwise after a short time.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use http::{Response, StatusCode};

use super::flights::FlightId;
use super::request::CacheRequest;
use crate::body::Body;
use crate::clock;
use crate::policy::head::{Head, Timing};
use crate::policy::vary::Variant;
use crate::policy::{range, storable};
use crate::store::{Store, Ticket, Verdict};

const MAX_MARKS: u64 = 8192;
/// How long a mark lasts. A page that can never be sliced costs one needless request in each such time.
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
struct Mark {
    /// Stands for the last purge before the slice was refused.
    ticket: Ticket,
    /// Whether the slice's headers looked as good as any. A later good answer to a range then proves nothing.
    looked_storable: bool,
}

pub struct Unsliceable {
    /// By the hash of the page's key and of the request's context.
    marks: moka::sync::Cache<u64, Mark>,
    hasher: RandomState,
}

impl Default for Unsliceable {
    fn default() -> Self {
        let marks = moka::sync::Cache::builder().max_capacity(MAX_MARKS).time_to_live(LIFETIME).build();
        Self { marks, hasher: RandomState::new() }
    }
}

impl Unsliceable {
    pub fn is_marked(&self, store: &Store, request: &CacheRequest) -> bool {
        self.marks
            .get(&self.hash(request))
            .is_some_and(|mark| store.judge(mark.ticket, &request.key, None) == Verdict::Clear)
    }

    /// Marks the page, because its slice in `refused` was not stored. The slice was asked for after `ticket`.
    pub fn mark(&self, request: &CacheRequest, refused: &Response<Body>, ticket: Ticket) {
        self.marks.insert(self.hash(request), Mark { ticket, looked_storable: looks_storable(request, refused) });
    }

    /// Takes the application's answer to the request's own range into account.
    pub fn note_passed(&self, request: &CacheRequest, response: &Response<Body>) {
        let hash = self.hash(request);
        if self.marks.get(&hash).is_some_and(|mark| !mark.looked_storable && looks_storable(request, response)) {
            self.marks.invalidate(&hash);
        }
    }

    fn hash(&self, request: &CacheRequest) -> u64 {
        self.hasher.hash_one(FlightId::new(request, &[]))
    }
}

/// Whether the response is a 206 whose headers would let a slice be stored.
fn looks_storable(request: &CacheRequest, response: &Response<Body>) -> bool {
    let timing = Timing { requested: clock::now(), received: clock::now() };
    let head = Head::new(StatusCode::OK, response.headers(), timing, Variant::default());
    response.status() == StatusCode::PARTIAL_CONTENT
        && range::strong_validators(&head).next().is_some()
        && storable::check(&head, response.headers(), &request.facts, &request.rule.supplied).is_ok()
}
