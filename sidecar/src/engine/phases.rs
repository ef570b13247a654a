//! A request's phases, in order.
//!
//! 1. [Admit](super::admit): find the request's rule, decide whether it bypasses the cache, take out what the rule
//!    ignores, and make its key. A request that bypasses is [passed](super::pass) to the application, and goes on at
//!    phase 6.
//! 2. [Look up](super::lookup): ask RAM, and then the disk.
//! 3. [Collapse](super::collapse): wait for a fetch of the same page, or lead one.
//!    A request for a range goes through [slices](super::slices), each of which takes these phases for itself.
//! 4. [Fetch](super::fetch): ask a peer or the application, and store what may be stored.
//! 5. [Follow up](super::refresh): have a page fetched behind the request, if it is stale, is popular, or
//!    has yet to be fetched clean.
//! 6. [Deliver](super::deliver): apply the request's conditions, range and coding, and the route's header changes.
//!    A page with ESI tags is [assembled](super::esi) instead, and each of its fragments takes phases 1 to 5 for itself.
//! 7. [Report](super::report): count the outcome, and note why a response was not stored. A few requests are
//!    also [sampled](super::sampling) for `pannier advise`.

use std::sync::Arc;
use std::time::Instant;

use http::header::RANGE;
use http::{Response, StatusCode, request};
use pannier_crds::url::Url;

use super::admit::{Admission, admit};
use super::collapse::Collapser;
use super::deliver::{self, Delivery, DirectHit};
use super::esi::{self, Assembler};
use super::local;
use super::lookup::{self, Lookup};
use super::pass::Passer;
use super::refresh::Refresher;
use super::report::{Activity, Outcome};
use super::request::{CacheRequest, Role};
use super::sampling::{Lot, Sampling};
use super::slices::Slicer;
use super::source::Sourced;
use crate::advice::sampling::Sampler;
use crate::body::Body;
use crate::config::{Routing, Rule};
use crate::origin::{Caller, Load};
use crate::store::Store;
use crate::{boxed, clock};

/// Answers the requests of visitors and of peers.
pub struct Pipeline {
    pub(super) routing: Arc<Routing>,
    pub(super) store: Arc<Store>,
    pub(super) passer: Passer,
    pub(super) assembler: Assembler,
    pub(super) collapser: Collapser,
    pub(super) slicer: Arc<Slicer>,
    pub(super) refresher: Arc<Refresher>,
    pub(super) delivery: Delivery,
    pub(super) activity: Arc<Activity>,
    pub(super) sampling: Sampling,
}

/// A visitor's request that has been through the first phase, which has no effects.
pub struct Admitted {
    pub(super) url: Url,
    pub(super) began: Instant,
    pub(super) admission: Admission,
    pub(super) checked: Checked,
    pub(super) lot: Lot,
}

/// What the fast paths have found out about a request that they could not answer, so that it is not asked again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Checked {
    Nothing,
    /// The store has nothing to serve at once.
    Missed,
    /// Besides, the page is not known to be uncacheable.
    MayBeShared,
}

impl Pipeline {
    /// Admits a visitor's request. `message` is ready to be forwarded as it is, and `url` is its normal form.
    pub fn admit(&self, url: Url, message: request::Parts, has_body: bool, caller: &Arc<Caller>) -> Admitted {
        let began = Instant::now();
        let role = Role::Visitor(Arc::clone(caller));
        let admission = admit(&self.routing.borrow(), &url, message, has_body, role);
        Admitted { url, began, admission, checked: Checked::Nothing, lot: Lot::new(began) }
    }

    /// The fast path: all the phases of a GET whose whole response can be had with nothing to wait for.
    /// If this returns `None`, the request is for [`Self::answer`].
    pub fn direct_hit(&self, admitted: &mut Admitted) -> Option<DirectHit> {
        let Admission::Cacheable(request) = &admitted.admission else { return None };
        let usable = deliver::asks_for_whole_page(request).then(|| lookup::at_once(&self.store, request))?;
        if usable.is_none() {
            admitted.checked = Checked::Missed;
        }
        let usable = usable.filter(|usable| !esi::may_need_assembly(&request.rule, &usable.found.entry))?;
        let hit = self.delivery.direct(request, usable)?;
        hit.outcome().record_on_span(Some(&request.rule));
        self.refresher.note_hit(request, hit.entry());
        self.activity.count(Some(&request.rule), hit.outcome(), admitted.began);
        self.sampling.hit(&admitted.url, request, hit.entry(), admitted.began);
        Some(hit)
    }

    /// Refreshes the variants of an admitted request's page that other visitors get. This is for a `no-cache` request from
    /// a client that may purge, before that request is answered.
    pub async fn refresh_for_visitors(&self, admitted: &Admitted) {
        if let Admission::Cacheable(request) = &admitted.admission {
            self.refresher.refresh_other_variants(request, &admitted.url).await;
        }
    }

    /// Takes a visitor's request through the remaining phases. `caller` is the one that it was admitted with.
    pub async fn answer(&self, admitted: Admitted, body: Body, caller: &Arc<Caller>) -> Response<Body> {
        let Admitted { url, began, admission, checked, lot } = admitted;
        let sample;
        let (rule, mut response, outcome) = match admission {
            _ if let Some(rule) = admission.esi_rule().cloned() => {
                sample = self.sampling.assembled(&url, &admission, lot);
                let answer = || self.assembler.answer(self, &rule, &url, admission, body, caller);
                let (response, outcome) = boxed::future(answer).await;
                (Some(rule), response, outcome)
            }
            Admission::Cacheable(request) => {
                let sourced = self.find(&request, checked).await;
                sample = self.sampling.found(&url, &request, &sourced, lot);
                let outcome = sourced.outcome;
                let response = self.delivery.deliver(&request, sourced);
                (Some(Arc::clone(&request.rule)), response, outcome)
            }
            Admission::Bypassed(bypassed) => {
                sample = self.sampling.bypassed(&url, &bypassed, lot);
                let rule = bypassed.rule.clone();
                let (response, outcome) = boxed::future(|| self.passer.pass(&url, bypassed, body, caller)).await;
                let response = deliver::passed(rule.as_deref(), &url.path, response, outcome);
                (rule, response, outcome)
            }
        };
        if let Some(sample) = sample {
            self.sampling.finish(*sample, &mut response, outcome);
        }
        self.report(rule.as_deref(), &url, outcome, response.status(), began);
        response
    }

    /// The seventh phase.
    pub(super) fn report(&self, rule: Option<&Rule>, url: &Url, outcome: Outcome, status: StatusCode, began: Instant) {
        self.activity.count(rule, outcome, began);
        self.activity.note_refusal(url, outcome, status);
        outcome.record_on_span(rule);
    }

    /// How busy the application is.
    pub fn load(&self) -> &Load {
        &self.passer.origin.load
    }

    /// Answers another replica of `route`, which asks for a copy of a page that this replica owns.
    pub async fn answer_peer(&self, route: &str, url: Url, message: request::Parts) -> Response<Body> {
        let role = Role::Peer { asked_at: clock::now() };
        let request = match admit(&self.routing.borrow(), &url, message, false, role) {
            Admission::Cacheable(request) if request.rule.site.is_shared && request.rule.site.route == route => request,
            _ => return local::text(StatusCode::MISDIRECTED_REQUEST, "pannier: this replica does not cache that page"),
        };
        let sourced = self.find(&request, Checked::Nothing).await;
        sourced.outcome.record_on_span(Some(&request.rule));
        self.delivery.deliver(&request, sourced)
    }

    /// Drops the pages that a write at another replica of `route` has changed.
    pub async fn hear_of_write(&self, route: &str, changed: Vec<Url>) {
        self.passer.hear_of_write(route, changed).await;
    }

    pub fn sampler(&self) -> &Arc<Sampler> {
        &self.sampling.0
    }

    /// Phases 2 to 5, which find what the response is made of.
    async fn find(&self, request: &Arc<CacheRequest>, checked: Checked) -> Sourced {
        let usable = if checked == Checked::Nothing { lookup::at_once(&self.store, request) } else { None };
        let sourced = match usable {
            Some(usable) => usable.into(),
            // The future is boxed so that a hit does not pay for the size of a miss.
            None => boxed::future(|| self.find_by_waiting(request, checked)).await,
        };
        self.refresher.follow_up(request, &sourced);
        sourced
    }

    async fn find_by_waiting(&self, request: &Arc<CacheRequest>, checked: Checked) -> Sourced {
        // A page that keeps proving uncacheable needs no further look.
        if checked != Checked::MayBeShared
            && let Some(permit) = self.collapser.permit_if_uncacheable(request)
        {
            return self.collapser.fetch_with(request, Lookup::skipped(&self.store), permit).await;
        }
        let mut lookup = Lookup::of(&self.store, request).await;
        if let Some(sourced) = lookup.answer_without_fetch(request) {
            return sourced;
        }
        let sliced = if lookup.found.is_none() { self.slicer.answer(request).await } else { None };
        let mut sourced = match sliced {
            Some(sourced) => sourced,
            None => self.collapser.fetch_or_wait(request, lookup).await,
        };
        if request.may_fill() && request.message.headers.contains_key(RANGE) {
            Box::pin(self.slicer.after_fetch(request, &mut sourced)).await;
        }
        sourced
    }
}

impl esi::Phases for Pipeline {
    async fn source(&self, url: &Url, admission: &Admission, body: Body, caller: &Arc<Caller>) -> Sourced {
        match admission {
            Admission::Cacheable(request) => self.find(request, Checked::Nothing).await,
            Admission::Bypassed(bypassed) => {
                let (response, outcome) = boxed::future(|| self.passer.pass(url, bypassed.clone(), body, caller)).await;
                Sourced::unstored(response, outcome)
            }
        }
    }
}
