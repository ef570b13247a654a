//! The third phase: whether a request that needs the application leads a fetch, waits for one, or fetches alone.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::StatusCode;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::fetch::Fetcher;
use super::flights::{Boarding, FetchPermit, FetchResult, Flight, FlightId, Flights};
use super::local;
use super::lookup::Lookup;
use super::report::Outcome;
use super::request::CacheRequest;
use super::source::{Page, Sourced};
use crate::policy::head::Head;
use crate::policy::storable::is_live;
use crate::store::{Found, Store, Verdict};
use crate::{boxed, clock, metrics, spans};

/// How many fetches a request waits for, when each turns out not to be clean, to be of another variant, or to be
/// overtaken by a purge.
const ROUNDS: usize = 4;
/// How long a personal request waits for another when nothing is stored. Either of the two may be a long poll.
const PERSONAL_PATIENCE: Duration = Duration::from_secs(2);
/// How often a fetch whose client has left checks that some request still waits for it.
const DESERTED_CHECK: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Collapser {
    pub(super) store: Arc<Store>,
    pub(super) flights: Arc<Flights>,
    pub(super) fetcher: Arc<Fetcher>,
}

/// What a request does after it has waited for another request's fetch.
enum AfterWait {
    Answer(Sourced),
    LookAgain,
    /// The response was another variant. It showed what the page varies on, and so which flight is the request's own.
    WaitForVariant(FlightId),
    FetchAlone,
}

impl Collapser {
    /// A permit to fetch at once, if RAM has nothing for the request and the last such fetch could not be shared.
    pub fn permit_if_uncacheable(&self, request: &CacheRequest) -> Option<FetchPermit> {
        let vary = self.store.vary(&request.key);
        let is_in_ram = vary.is_some() && self.store.peek_head(&request.key, request.selector()).is_some();
        if is_in_ram || !request.is_typical() || request.facts.directives.only_if_cached {
            return None;
        }
        self.flights.solo_if_unshared(FlightId::new(request, &vary.unwrap_or_default()))
    }

    /// A permit for a fetch that is made in any case. Other requests can wait for the fetch if it is the first.
    pub fn permit_to_refresh(&self, request: &CacheRequest, lookup: &Lookup) -> FetchPermit {
        let id = FlightId::expected(&self.store, request);
        match self.flights.board(id.clone(), lookup.ticket, |_| true) {
            Boarding::Leads(permit) => permit,
            Boarding::Waits(_) => self.flights.solo(Some(id)),
        }
    }

    /// Fetches without waiting for any other request.
    pub fn fetch_with(
        &self,
        request: &CacheRequest,
        lookup: Lookup,
        permit: FetchPermit,
    ) -> impl Future<Output = Sourced> {
        boxed::future(|| self.fetcher.fetch(request, lookup, permit))
    }

    /// Answers a request for which `lookup` has no usable response, with as few fetches as it can.
    pub async fn fetch_or_wait(&self, request: &Arc<CacheRequest>, mut lookup: Lookup) -> Sourced {
        if !request.is_typical() {
            return self.fetch_with(request, lookup, self.flights.solo(None)).await;
        }
        let mut id = FlightId::expected(&self.store, request);
        // Few responses to `Authorization` are shared, so a request expects one only if one is stored.
        let expects_to_share = !request.facts.is_authorized || lookup.found.is_some();
        let mut may_wait = expects_to_share && !request.facts.wants_origin();
        for _ in 0..ROUNDS {
            if !may_wait || self.flights.is_unshared(&id) {
                break;
            }
            match self.flights.board(id.clone(), lookup.ticket, |flight| self.is_worth_joining(request, flight)) {
                Boarding::Leads(_) if self.was_just_stored(request) => {}
                Boarding::Leads(permit) => return self.lead(request, lookup, permit).await,
                Boarding::Waits(flight) => match Box::pin(self.wait(request, &mut lookup, &id, flight)).await {
                    AfterWait::Answer(sourced) => return sourced,
                    AfterWait::LookAgain => {}
                    AfterWait::WaitForVariant(own) => id = own,
                    AfterWait::FetchAlone => may_wait = false,
                },
            }
            lookup = Lookup::of(&self.store, request).await;
            if let Some(sourced) = lookup.answer_without_fetch(request) {
                return sourced;
            }
        }
        self.fetch_with(request, lookup, self.flights.solo(Some(id))).await
    }

    async fn wait(&self, request: &CacheRequest, lookup: &mut Lookup, id: &FlightId, mut flight: Flight) -> AfterWait {
        let _counted = metrics::InProgress::begin(&metrics::WAITING);
        let may_be_long_poll = request.facts.is_personal && lookup.found.is_none();
        let patience = if may_be_long_poll { PERSONAL_PATIENCE } else { Duration::MAX };
        let result = flight.result().instrument(tracing::info_span!("collapsed wait"));
        let Ok(result) = timeout(patience, result).await else {
            self.flights.set_unshared(id, true);
            return AfterWait::FetchAlone;
        };
        let page = match result {
            Some(FetchResult::Filling(head, feed)) => Page::joined(head, &feed),
            Some(FetchResult::Stored(entry, body)) => Page::stored(Found { entry, body, from_disk: false }),
            Some(FetchResult::Failed(status)) => {
                return lookup.fall_back(&self.store, request, status).map_or(AfterWait::FetchAlone, AfterWait::Answer);
            }
            Some(FetchResult::Unshared) => return AfterWait::FetchAlone,
            Some(FetchResult::Promising) | None => return AfterWait::LookAgain,
        };
        if !request.selector().matches(&page.head.variant) {
            AfterWait::WaitForVariant(FlightId::new(request, &page.head.variant.names))
        } else if !self.is_current(request, &flight) {
            AfterWait::LookAgain
        } else if request.can_use_after_waiting(&page.head) && !is_live(&page.head, page.length, clock::now()) {
            AfterWait::Answer(Sourced::cached(page, Outcome::Collapsed(lookup.why_forward(request))))
        } else {
            AfterWait::FetchAlone
        }
    }

    /// Whether the request can hope for the flight's response. Once the headers have come, a response that is no longer
    /// fresh is only for those who waited for it, so a later request leads a new flight.
    fn is_worth_joining(&self, request: &CacheRequest, flight: &Flight) -> bool {
        let result = flight.result_so_far();
        let is_too_old = |head: &Head| request.can_use_after_waiting(head) && !request.can_use(head);
        !result.as_ref().and_then(FetchResult::head).is_some_and(is_too_old) && self.is_current(request, flight)
    }

    /// Whether no purge has overtaken the flight (promise 1). A purge by tag shows only once the headers have come.
    fn is_current(&self, request: &CacheRequest, flight: &Flight) -> bool {
        let result = flight.result_so_far();
        self.store.judge(flight.ticket, &request.key, result.as_ref().and_then(FetchResult::head)) == Verdict::Clear
    }

    /// Whether another request's flight has come and gone since this request's lookup.
    fn was_just_stored(&self, request: &CacheRequest) -> bool {
        let entry = self.store.peek_head(&request.key, request.selector());
        entry.is_some_and(|entry| entry.expired_at().is_none() && request.can_use(&entry.head))
    }

    /// Makes a fetch that outlives this request's client. It then goes on for the requests that wait. If none waits it goes
    /// on for the store, as long as few other fetches do the same.
    async fn lead(&self, request: &Arc<CacheRequest>, lookup: Lookup, permit: FetchPermit) -> Sourced {
        let (fetcher, own_request, is_awaited) = (Arc::clone(&self.fetcher), Arc::clone(request), permit.awaited());
        let fetch = || async move { fetcher.fetch(&own_request, lookup, permit).await };
        // Putting the future in a span copies all of it.
        let fetch: BoxFuture<_> = match spans::current() {
            Some(span) => Box::pin(fetch().instrument(span)),
            None => boxed::future(fetch),
        };
        let lead = Lead(Some(Led { fetch, flights: Arc::clone(&self.flights), is_awaited }));
        // A visitor's connection keeps polling until it has a response. A subrequest is polled only as fast as its client
        // reads, and must not hold up those who wait.
        if request.caller().is_some() {
            return lead.await;
        }
        let failed =
            || Sourced::unstored(local::refusal(StatusCode::BAD_GATEWAY, "the fetch failed"), Outcome::Unreachable);
        AbortOnDropHandle::new(tokio::spawn(lead)).await.unwrap_or_else(|_| failed())
    }
}

/// The fetch of a flight. If this is dropped before the fetch has ended, the fetch goes on in a task of its own.
struct Lead<A: Fn() -> bool + Send + Unpin + 'static>(Option<Led<A>>);

/// A fetch that has yet to end.
struct Led<A> {
    fetch: BoxFuture<'static, Sourced>,
    flights: Arc<Flights>,
    /// Says whether any request waits for the fetch.
    is_awaited: A,
}

impl<A: Fn() -> bool + Send + Unpin> Future for Lead<A> {
    type Output = Sourced;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Sourced> {
        // The fetch is put back only if it has neither ended nor panicked.
        let Some(mut led) = self.0.take() else { return Poll::Pending };
        let polled = led.fetch.as_mut().poll(cx);
        self.0 = polled.is_pending().then_some(led);
        polled
    }
}

impl<A: Fn() -> bool + Send + Unpin> Drop for Lead<A> {
    fn drop(&mut self) {
        let Some(Led { fetch, flights, is_awaited }) = self.0.take() else { return };
        let Ok(runtime) = Handle::try_current() else { return };
        let given_up = async move {
            let place = flights.deserted.try_acquire();
            while place.is_ok() || is_awaited() {
                sleep(DESERTED_CHECK).await;
            }
        };
        runtime.spawn(async move {
            tokio::select! {
                _ = fetch => {}
                () = given_up => {}
            }
        });
    }
}
