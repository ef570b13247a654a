//! An exchange's own trip to the origin: the fetch or revalidation, what is stored of it, and the stale fallback.

use std::sync::Arc;

use http::header::{AGE, HeaderName, IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE, SET_COOKIE};
use http::{HeaderMap, Response, StatusCode};
use hyper::body::Body as _;

use super::exchange::{Exchange, Lookup};
use super::flights::{Landing, Pilot};
use super::outcome::Outcome;
use super::sharing::{Copied, announced_length};
use super::{Answer, pump, slices, unreachable};
use crate::body::Body;
use crate::clock;
use crate::origin::OriginError;
use crate::policy::cache_control::Directives;
use crate::policy::coding::Coding;
use crate::policy::head::{Cause, Head, Provenance, Timing};
use crate::policy::storable::{self, Refusal};
use crate::policy::vary::Variant;
use crate::policy::{conditional, range, recipe};
use crate::store::{Fill, Found, Ticket, Verdict};

impl Exchange {
    async fn send(&self, validated: Option<&Head>) -> Result<(Response<Body>, Timing), OriginError> {
        let mut request = self.request.clone();
        // A 304 to the client's own conditions would leave the cache empty for as long as clients keep their copies.
        let is_conditional = request.headers.keys().any(|name| matches!(*name, IF_NONE_MATCH | IF_MODIFIED_SINCE));
        if validated.is_some() || (is_conditional && self.may_fill() && !self.ask.personal && !self.expects_unshared())
        {
            conditional::set_validators(&mut request.headers, validated);
        }
        request
            .headers
            .extend(self.slice.and_then(|index| range::field(slices::span(index))).map(|span| (RANGE, span)));
        let requested = clock::now();
        let response = self.engine.origin.send(self.upstream(), request, Body::default(), self.caller.as_ref()).await?;
        Ok((response, Timing { requested, received: clock::now() }))
    }

    /// Tells `pilot` what the requests that wait for this fetch can have of it.
    pub async fn fetch(&self, mut lookup: Lookup, pilot: Pilot) -> Answer {
        let why = self.why_forward(&lookup);
        let validates = |found: &Found| self.may_fill() && self.is_keyed_whole && found.entry.head.has_validator();
        let validated = lookup.found.as_ref().filter(|found| validates(found));
        let mut sent = match if self.rule.site.is_shared { Box::pin(self.ask_peer()).await } else { None } {
            Some(copy) => Ok(copy),
            None => self.send(validated.map(|found| &*found.entry.head)).await,
        };
        if let Ok((response, timing)) = &mut sent
            && response.status() == StatusCode::NOT_MODIFIED
            && let Some(found) = lookup.found.take_if(|found| validates(found))
        {
            if conditional::confirms(response.headers(), &found.entry.head) {
                return (self.renew(lookup.ticket, found, response, *timing, pilot), Outcome::Revalidated(why));
            }
            sent = Box::pin(self.send(None)).await;
        }

        let status = sent.as_ref().ok().map(|(response, _)| response.status());
        if let Some(answer) = self.fall_back(&mut lookup, status) {
            pilot.land(Landing::Failed(status));
            return answer;
        }
        let (mut response, timing) = match sent {
            Ok(sent) => sent,
            Err(error) => {
                pilot.land(Landing::Failed(None));
                return unreachable(self.upstream(), error);
            }
        };
        let stored = match self.begin_fill(&lookup, &response, timing) {
            Ok((fill, head)) => {
                Box::pin(self.fill(fill, head, &mut response, pilot)).await;
                Ok(())
            }
            // Those who wait look again, and one of them fetches anew.
            Err(Refusal::Purged) => Err(Refusal::Purged),
            Err(refusal) => {
                pilot.land(Landing::Unshared);
                Err(refusal)
            }
        };
        if let Some(copied) = response.extensions_mut().remove::<Copied>() {
            let age = Head::new(response.status(), response.headers(), timing, Variant::default()).age(clock::now());
            response.headers_mut().insert(AGE, (age / 1000).into());
            response
                .headers_mut()
                .extend(copied.outcome.map(|outcome| (HeaderName::from_static("cache-status"), outcome)));
        }
        let old = lookup.found.map(|found| found.entry);
        if self.withdraws(&response, stored, old.as_ref().map(|old| &*old.head)) {
            match old {
                // Its request stands for every visitor's.
                _ if self.own.is_some() => self.engine.drop_page(&self.key),
                Some(old) => self.engine.store.forget(&old),
                None => {}
            }
        }
        (response, Outcome::Fetched(why, stored))
    }

    /// Whether the origin's latest word on the public page is that it is not to be cached, is gone, or has changed.
    fn withdraws(&self, response: &Response<Body>, stored: Result<(), Refusal>, old: Option<&Head>) -> bool {
        let is_withdrawn = match response.status() {
            StatusCode::PARTIAL_CONTENT => old.is_some_and(|old| !range::agrees(old, response.headers())),
            StatusCode::NOT_MODIFIED => false,
            // Nothing else would ever end such a page's life.
            _ if self.rule.supplied.is_instant => !matches!(stored, Ok(()) | Err(Refusal::Purged | Refusal::Request)),
            status if status.is_server_error() || storable::is_about_the_request(status) => false,
            _ => matches!(stored, Err(Refusal::NoStore | Refusal::Private | Refusal::Status)),
        };
        is_withdrawn && self.is_keyed_whole && !self.ask.personal
    }

    /// `replaces` says whether the store had the page.
    fn head(&self, status: StatusCode, received: &HeaderMap, timing: Timing, variant: Variant, replaces: bool) -> Head {
        let mut head = Head::new(status, received, timing, variant);
        let visitor = || {
            recipe::spelled(
                recipe::of(&self.request.headers, &head.variant.names, self.key.dimension() > 0),
                &self.spelling,
            )
        };
        head.provenance = Provenance {
            recipe: self.own.as_ref().map_or_else(visitor, |own| own.recipe.clone()),
            refreshed_by: self.own.as_ref().map(|own| own.cause).or(replaces.then_some(Cause::User)),
            first_requested: None,
            is_discovered: self.engine.discovery.lists(&self.key),
            is_origin_timed: head.provenance.is_origin_timed || self.ask.personal,
        };
        head
    }

    /// The stored response, if it may stand in for an origin that answered with `status`, or not at all.
    pub fn fall_back(&self, lookup: &mut Lookup, status: Option<StatusCode>) -> Option<Answer> {
        let stands_in = |found: &Found| match status {
            Some(status) => storable::is_error(status) && self.standing(&found.entry).is_usable_on_error(),
            None => self.standing(&found.entry).is_usable_disconnected(),
        };
        let ticket = lookup.ticket;
        let found = lookup.found.take_if(|found| stands_in(found) && !self.is_purged(ticket, &found.entry.head))?;
        Some((self.stored(&found.entry, found.body), Outcome::Fallback { ttl: self.standing(&found.entry).ttl() }))
    }

    fn is_purged(&self, ticket: Ticket, head: &Head) -> bool {
        self.engine.store.judge(ticket, &self.key, Some(head)) == Verdict::Purged
    }

    fn begin_fill(
        &self,
        lookup: &Lookup,
        response: &Response<Body>,
        timing: Timing,
    ) -> Result<(Fill, Arc<Head>), Refusal> {
        // Most of what is not stored says so, and need not be copied first.
        storable::is_allowed(&Directives::of_response(response.headers()))?;
        let ticket = lookup.ticket;
        // A slice is stored as a 200 that keeps its `Content-Range`. Any other answer is about the whole page.
        let slice = self.slice.filter(|_| response.status() == StatusCode::PARTIAL_CONTENT);
        let (key, status) = match slice {
            Some(_) => (self.key.clone(), StatusCode::OK),
            None => (self.key.whole(), response.status()),
        };
        let variant = match &self.own {
            Some(own) => self.selecting().own_variant(response.headers(), own.canonical.clone()),
            None => self.selecting().variant(response.headers()),
        };
        let mut head =
            self.head(status, response.headers(), timing, variant.ok_or(Refusal::VaryAll)?, lookup.found.is_some());
        if let Some(copied) = response.extensions().get::<Copied>() {
            head.provenance.first_requested = Some(copied.first_requested);
            head.provenance.is_origin_timed |= copied.is_origin_timed;
        }
        let head = Arc::new(head);
        storable::check(&head, response.headers(), &self.ask, self.rule.supplied)?;
        let length = announced_length(response);
        if slice.is_some_and(|index| !slices::is_slice(&head, index, length)) {
            return Err(Refusal::Partial);
        }
        if !self.may_fill() {
            return Err(Refusal::Request);
        }
        if !self.is_keyed_whole {
            self.refresh_behind();
            return Err(Refusal::IgnoredQuery);
        }
        if self.is_purged(ticket, &head) {
            return Err(Refusal::Purged);
        }
        let fill = Fill::begin(&self.engine.store, ticket, key, Arc::clone(&head), length).ok_or(Refusal::NoRoom)?;
        self.engine.activity.note_stored(&self.key, &head.provenance.recipe);
        Ok((fill, head))
    }

    /// Has the origin's body go into `fill`, and `response` read from there.
    async fn fill(&self, fill: Fill, head: Arc<Head>, response: &mut Response<Body>, mut pilot: Pilot) {
        let feed = fill.feed();
        self.annotate(&head, feed.length(), response.headers_mut());
        let is_shared = self.can_use(&head, &self.ask.without_directives())
            && !storable::is_live(&head, feed.length(), clock::now());
        pilot.announce(if is_shared { Landing::Filling(Arc::clone(&head), feed.clone()) } else { Landing::Unshared });
        let origin = std::mem::take(response.body_mut());
        if origin.is_end_stream() {
            fill.finish().await;
            return;
        }
        // Browsers will ask for what Pannier has fetched by itself.
        let wanted = self.codings().next().or(self.own.as_ref().map(|_| Coding::Brotli));
        let (tap, engine, feed_state) = (feed.tap(), Arc::clone(&self.engine), feed.clone());
        let rest = pump::start(origin, fill, move |entry| {
            if feed_state.had_no_room() {
                pilot.announce(Landing::Unshared);
            }
            drop(pilot);
            entry.zip(wanted).inspect(|(entry, coding)| engine.compressor.request(entry, *coding));
        });
        *response.body_mut() = self.tapped(head, feed.length(), tap, Some(rest));
    }

    /// Applies a 304 to the entry that it confirms.
    fn renew(
        &self,
        ticket: Ticket,
        found: Found,
        not_modified: &Response<Body>,
        timing: Timing,
        pilot: Pilot,
    ) -> Response<Body> {
        let (old, store) = (&found.entry, &self.engine.store);
        let headers = old.head.updated_headers(not_modified.headers());
        let keeps_variant = self.selecting().variant(&headers).is_some_and(|new| new.varies_like(&old.head.variant));
        let mut head = self.head(old.head.status, &headers, timing, old.head.variant.clone(), true);
        head.provenance.recipe.clone_from(&old.head.provenance.recipe);
        head.provenance.first_requested = old.head.provenance.first_requested.or(Some(old.head.timing.requested));
        head.provenance.is_origin_timed |= old.head.provenance.is_origin_timed;
        let is_storable = keeps_variant && storable::check(&head, &headers, &self.ask, self.rule.supplied).is_ok();
        let entry = Arc::new(old.with_head(head));
        if is_storable {
            store.renew(ticket, old, &entry);
        } else {
            store.forget(old);
        }
        let is_shared = is_storable && self.can_use(&entry.head, &self.ask.without_directives());
        pilot.land(if is_shared { Landing::Renewed } else { Landing::Unshared });
        let mut response = self.stored(&entry, found.body);
        for cookie in not_modified.headers().get_all(SET_COOKIE) {
            response.headers_mut().append(SET_COOKIE, cookie.clone());
        }
        response
    }
}
