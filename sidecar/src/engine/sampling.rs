//! Hands the sampled requests to [`crate::advice`]. For any other request, each function here is one look at a gate.

use std::sync::Arc;
use std::time::Instant;

use http::{Response, request};
use pannier_crds::url::Url;

use super::admit::{Admission, Bypassed};
use super::report::{Forward, Outcome};
use super::request::CacheRequest;
use super::source::Sourced;
use crate::advice::sampling::{Answered, Asked, Fetch, Sampler, Taken};
use crate::body::Body;
use crate::config::Rule;
use crate::policy::storable::Refusal;
use crate::store::{Content, Entry};

#[derive(Default)]
pub struct Sampling(pub Arc<Sampler>);

/// Whether a request that was no direct hit is sampled. That is drawn once, by whichever phase asks first.
pub struct Lot {
    began: Instant,
    /// Once the lot is drawn: how many requests this one stands for, if it is sampled.
    drawn: Option<Option<u32>>,
}

impl Lot {
    pub fn new(began: Instant) -> Self {
        Self { began, drawn: None }
    }
}

/// A sampled request whose response is yet to be delivered.
pub enum Pending {
    /// The application has yet to answer.
    Asked(Asked),
    /// The response will be made of fragments, and so is not what the application answered.
    Assembled(Asked),
    Taken(Taken),
}

impl Sampling {
    /// If the request is sampled, returns how many requests it stands for.
    #[inline]
    pub fn draw(&self, lot: &mut Lot, is_hit: bool) -> Option<u32> {
        *lot.drawn.get_or_insert_with(|| self.0.draw(is_hit, lot.began))
    }

    /// For a hit on the fast path.
    #[inline]
    pub fn hit(&self, url: &Url, request: &CacheRequest, entry: &Entry, began: Instant) {
        if let Some(weight) = self.0.draw(true, began) {
            self.take_hit(&as_sent(weight, url, request), entry);
        }
    }

    /// For a request that was admitted to the cache, before the route's header changes are made.
    #[inline]
    pub fn found(&self, url: &Url, request: &CacheRequest, sourced: &Sourced, mut lot: Lot) -> Option<Box<Pending>> {
        let weight = self.draw(&mut lot, cause(sourced.outcome).is_none())?;
        self.take_found(&as_sent(weight, url, request), sourced)
    }

    #[inline]
    pub fn bypassed(&self, url: &Url, bypassed: &Bypassed, mut lot: Lot) -> Option<Box<Pending>> {
        let weight = self.draw(&mut lot, false)?;
        Some(Box::new(Pending::Asked(asked(weight, url, bypassed.rule.clone(), &bypassed.message))))
    }

    /// For a request under a rule with ESI.
    #[inline]
    pub fn assembled(&self, url: &Url, admission: &Admission, mut lot: Lot) -> Option<Box<Pending>> {
        let weight = self.draw(&mut lot, false)?;
        Some(Box::new(Pending::Assembled(match admission {
            Admission::Cacheable(request) => as_sent(weight, url, request),
            Admission::Bypassed(bypassed) => asked(weight, url, bypassed.rule.clone(), &bypassed.message),
        })))
    }

    /// Completes the sample. If the response is the application's answer to this request, its body is watched.
    #[cold]
    pub fn finish(&self, pending: Pending, response: &mut Response<Body>, outcome: Outcome) {
        let answered = Answered { status: response.status(), headers: response.headers(), cause: cause(outcome) };
        let taken = match pending {
            Pending::Asked(asked) => self.0.take(&asked, &answered),
            Pending::Assembled(asked) => return drop(self.0.take(&asked, &answered)),
            Pending::Taken(taken) => taken,
        };
        let fetch = match outcome {
            Outcome::Fetched(_, Ok(())) => Fetch::Clean,
            Outcome::Fetched(_, Err(refusal)) if refusal.calls_for_clean_fetch() => Fetch::BeforeClean,
            Outcome::Fetched(_, Err(_)) | Outcome::Bypassed(_) => Fetch::AsSent,
            _ => return,
        };
        taken.watch(response, fetch);
    }

    #[cold]
    fn take_found(&self, asked: &Asked, sourced: &Sourced) -> Option<Box<Pending>> {
        if let Some(entry) = sourced.hit_entry() {
            self.take_hit(asked, entry);
            return None;
        }
        let (status, headers) = sourced.source.status_and_headers();
        let answered = Answered { status, headers, cause: cause(sourced.outcome) };
        Some(Box::new(Pending::Taken(self.0.take(asked, &answered))))
    }

    #[cold]
    fn take_hit(&self, asked: &Asked, entry: &Entry) {
        let head = &entry.head;
        let taken = self.0.take(asked, &Answered { status: head.status, headers: &head.headers, cause: None });
        if let Content::Memory(content) = &entry.content
            && !entry.key.is_slice()
        {
            taken.compare_stored(&head.headers, content, head.timing.requested);
        }
    }
}

#[cold]
fn as_sent(weight: u32, url: &Url, request: &CacheRequest) -> Asked {
    asked(weight, url, Some(Arc::clone(&request.rule)), &request.as_sent().message)
}

#[cold]
fn asked(weight: u32, url: &Url, rule: Option<Arc<Rule>>, message: &request::Parts) -> Asked {
    Asked { weight, rule, url: url.clone(), method: message.method.clone(), headers: message.headers.clone() }
}

/// Why a request with this outcome missed. It is `None` for the outcomes that `pannier stats` counts as hits.
fn cause(outcome: Outcome) -> Option<&'static str> {
    let forward = match outcome {
        Outcome::Hit { .. } | Outcome::Revalidated(_) | Outcome::Fallback { .. } => return None,
        Outcome::Fetched(_, Err(Refusal::VaryAll)) => return Some("vary-all"),
        Outcome::Fetched(_, Err(refusal)) if !refusal.calls_for_clean_fetch() => return Some(refusal.name()),
        Outcome::Bypassed(why) => return Some(why.name()),
        Outcome::Unreachable => return outcome.reason(),
        Outcome::Local => return Some("request"),
        Outcome::Fetched(forward, _) | Outcome::Collapsed(forward) => forward,
    };
    Some(match forward {
        Forward::Miss => "not-stored-yet",
        Forward::Stale => "expired",
        Forward::Request => "client-no-cache",
    })
}
