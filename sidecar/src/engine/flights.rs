//! The table of flights. A *flight* is a fetch under way that other requests may wait for.
//!
//! The table also remembers which fetches were of no use to other requests, so that requests for an uncacheable page
//! do not queue behind one another.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

use http::{HeaderName, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::request::CacheRequest;
use super::unshared::Unshared;
use crate::clock::{self, Millis};
use crate::policy::head::Head;
use crate::policy::key::{Key, KeyHasher};
use crate::policy::vary::Digest;
use crate::store::{Entry, Feed, Opened, Store, Ticket};

/// How many fetches may go on waiting for their headers after every client has left.
const MAX_DESERTED: usize = 16;

/// Names the requests that are expected to get the same response.
#[derive(Clone, Eq, Hash, PartialEq)]
pub struct FlightId {
    pub key: Key,
    pub variant: Digest,
    pub is_personal: bool,
}

impl FlightId {
    /// The flight of `request`, if its response varies on the headers `vary`.
    pub fn new(request: &CacheRequest, vary: &[HeaderName]) -> Self {
        let variant = request.selector().digest(vary, None);
        Self { key: request.key.clone(), variant, is_personal: request.facts.is_personal }
    }

    /// The flight of `request`, if its response varies as the page's stored responses do.
    pub fn expected(store: &Store, request: &CacheRequest) -> Self {
        Self::new(request, &store.vary(&request.key).unwrap_or_default())
    }
}

/// What a fetch has for the requests that waited. A fetch that ends without a result tells them to look again.
#[derive(Clone)]
pub enum FetchResult {
    /// The response is being stored, and others can read it as it arrives.
    Filling(Arc<Head>, Feed),
    /// The whole response has been stored, or a 304 has confirmed the stored one.
    Stored(Arc<Entry>, Opened),
    /// The page can be shared, but this fetch was not clean. One of the waiting requests leads a clean fetch.
    Promising,
    /// The application failed, with this status if it answered at all.
    Failed(Option<StatusCode>),
    /// The response is only for the request that fetched it.
    Unshared,
}

impl FetchResult {
    /// The head of the response that waiting requests can have.
    pub fn head(&self) -> Option<&Head> {
        match self {
            Self::Filling(head, _) => Some(head),
            Self::Stored(entry, _) => Some(&entry.head),
            Self::Promising | Self::Failed(_) | Self::Unshared => None,
        }
    }
}

/// A waiting request's view of a fetch.
pub struct Flight {
    /// Marks the last purge before the fetch began.
    pub ticket: Ticket,
    result: watch::Receiver<Option<FetchResult>>,
}

impl Flight {
    /// Waits for the result. It is `None` if the fetch ended without one.
    pub async fn result(&mut self) -> Option<FetchResult> {
        self.result.wait_for(Option::is_some).await.ok()?.clone()
    }

    pub fn result_so_far(&self) -> Option<FetchResult> {
        self.result.borrow().clone()
    }
}

/// Reaches the requests that wait for a fetch. Each of those has one receiver, and nothing else has any.
///
/// No request waits for most fetches, so the channel is made only when it is needed.
#[derive(Default)]
struct Waiters(OnceLock<watch::Sender<Option<FetchResult>>>);

impl Waiters {
    fn channel(&self) -> &watch::Sender<Option<FetchResult>> {
        self.0.get_or_init(watch::Sender::default)
    }

    fn are_any(&self) -> bool {
        self.0.get().is_some_and(|channel| channel.receiver_count() > 0)
    }
}

/// Whether a request leads a new flight, or waits for one that is under way.
pub enum Boarding {
    Leads(FetchPermit),
    Waits(Flight),
}

pub struct Flights {
    /// Each open flight, with its [ticket](Flight::ticket).
    open: Mutex<HashMap<FlightId, (Ticket, Arc<Waiters>), KeyHasher>>,
    /// The hashes of the ids whose last fetch was unshared.
    unshared: Unshared,
    hasher: KeyHasher,
    /// Places for the fetches that no client waits for any more.
    pub deserted: Semaphore,
}

impl Flights {
    pub fn new() -> Arc<Self> {
        let deserted = Semaphore::new(MAX_DESERTED);
        Arc::new(Self { open: Mutex::default(), unshared: Unshared::default(), hasher: KeyHasher::default(), deserted })
    }

    /// Whether the last fetch with this id was of no use to other requests.
    pub fn is_unshared(&self, id: &FlightId) -> bool {
        self.unshared.contains(self.hasher.hash_one(id), clock::now)
    }

    pub fn set_unshared(&self, id: &FlightId, is_unshared: bool) {
        let hash = self.hasher.hash_one(id);
        if is_unshared { self.unshared.insert(hash, clock::now()) } else { self.unshared.remove(hash) }
    }

    /// Joins the flight with this id if there is one that `suits`, and otherwise opens a new one in its place.
    pub fn board(self: &Arc<Self>, id: FlightId, ticket: Ticket, suits: impl Fn(&Flight) -> bool) -> Boarding {
        let mut open = self.open.lock();
        if let Some((ticket, waiters)) = open.get(&id) {
            let flight = Flight { ticket: *ticket, result: waiters.channel().subscribe() };
            if suits(&flight) {
                return Boarding::Waits(flight);
            }
        }
        let waiters = Arc::new(Waiters::default());
        open.insert(id.clone(), (ticket, Arc::clone(&waiters)));
        let mut permit = self.solo(Some(id));
        permit.waiters = Some(waiters);
        Boarding::Leads(permit)
    }

    /// A permit for a fetch that no other request waits for. With an `id`, the table remembers if it was unshared.
    pub fn solo(self: &Arc<Self>, id: Option<FlightId>) -> FetchPermit {
        FetchPermit { flights: Arc::clone(self), id, waiters: None, is_known_unshared: false }
    }

    /// A permit to fetch alone, if the last fetch with this id was unshared.
    pub fn solo_if_unshared(self: &Arc<Self>, id: FlightId) -> Option<FetchPermit> {
        self.is_unshared(&id).then(|| {
            let mut permit = self.solo(Some(id));
            permit.is_known_unshared = true;
            permit
        })
    }
}

/// A fetch that is made alone and without a lookup. This is what is needed to store its response after all.
pub struct Solo {
    pub permit: FetchPermit,
    pub ticket: Ticket,
    pub requested: Millis,
}

/// The right to fetch, and the duty to say what came of it. The permit's flight is open until the permit is dropped.
pub struct FetchPermit {
    flights: Arc<Flights>,
    id: Option<FlightId>,
    /// A solo fetch has none.
    waiters: Option<Arc<Waiters>>,
    /// Whether the table has the id as unshared already, which spares a passed request a second look at the table.
    is_known_unshared: bool,
}

impl FetchPermit {
    /// Tells the waiting requests the result, and leaves the flight open for later ones.
    pub fn announce(&mut self, result: FetchResult) {
        self.note_if_unshared(&result);
        if let Some(waiters) = &self.waiters {
            waiters.channel().send_replace(Some(result));
        }
    }

    /// Closes the flight, and tells the waiting requests the result.
    pub fn finish(mut self, result: FetchResult) {
        self.note_if_unshared(&result);
        // No request can join a closed flight, so none can miss the result.
        if let Some(waiters) = self.close().filter(|waiters| waiters.are_any()) {
            waiters.channel().send_replace(Some(result));
        }
    }

    /// Returns a function that says whether any request waits for this fetch. It does not keep the flight open.
    pub fn awaited(&self) -> impl Fn() -> bool + use<> {
        let waiters = self.waiters.as_ref().map(Arc::downgrade).unwrap_or_default();
        move || waiters.upgrade().is_some_and(|waiters| waiters.are_any())
    }

    /// Has the table remember whether the fetch was of use to other requests.
    fn note_if_unshared(&mut self, result: &FetchResult) {
        let is_unshared = matches!(result, FetchResult::Unshared);
        let is_old_news = std::mem::take(&mut self.is_known_unshared) && is_unshared;
        let says_nothing_new = is_old_news || matches!(result, FetchResult::Failed(_));
        if let Some(id) = self.id.as_ref().filter(|_| !says_nothing_new) {
            self.flights.set_unshared(id, is_unshared);
        }
    }

    /// Takes the flight out of the table, and returns its waiters. The result is `None` if there is no flight to close.
    fn close(&mut self) -> Option<Arc<Waiters>> {
        let (id, waiters) = (self.id.as_ref()?, self.waiters.take()?);
        let mut open = self.flights.open.lock();
        // A later flight may have taken this one's place, after a purge.
        if open.get(id).is_some_and(|(_, listed)| Arc::ptr_eq(listed, &waiters)) {
            open.remove(id);
        }
        Some(waiters)
    }
}

impl Drop for FetchPermit {
    fn drop(&mut self) {
        self.close();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::engine::fixtures::{cacheable, routes, store, visitor};

    async fn table() -> (Arc<Flights>, FlightId, Ticket) {
        let id = FlightId::new(&cacheable(&routes("{}"), "/", "", visitor()), &[]);
        (Flights::new(), id, store().await.ticket())
    }

    #[tokio::test]
    async fn the_first_request_leads_and_its_waiters_look_again_if_it_gives_up() {
        let (flights, id, ticket) = table().await;
        let Boarding::Leads(permit) = flights.board(id.clone(), ticket, |_| true) else { panic!("no one led") };
        let is_awaited = permit.awaited();
        assert!(!is_awaited());
        let Boarding::Waits(mut flight) = flights.board(id.clone(), ticket, |_| true) else { panic!("two led") };
        assert!(is_awaited());
        drop(permit);
        assert!(flight.result().await.is_none());
        assert!(matches!(flights.board(id, ticket, |_| true), Boarding::Leads(_)));
    }

    #[tokio::test]
    async fn a_flight_that_was_replaced_does_not_close_its_successor() {
        let (flights, id, ticket) = table().await;
        let replaced = flights.board(id.clone(), ticket, |_| true);
        let _successor = flights.board(id.clone(), ticket, |_| false);
        drop(replaced);
        assert!(matches!(flights.board(id, ticket, |_| true), Boarding::Waits(_)));
    }

    #[tokio::test]
    async fn the_only_waiter_of_a_flight_that_was_replaced_is_counted_and_gets_its_result() {
        let (flights, id, ticket) = table().await;
        let Boarding::Leads(mut permit) = flights.board(id.clone(), ticket, |_| true) else { panic!("no one led") };
        let Boarding::Waits(mut flight) = flights.board(id.clone(), ticket, |_| true) else { panic!("two led") };
        let mut result = Box::pin(flight.result());
        assert!(result.as_mut().now_or_never().is_none());
        let _successor = flights.board(id, ticket, |_| false);
        assert!(permit.awaited()());
        permit.announce(FetchResult::Unshared);
        assert!(matches!(result.now_or_never(), Some(Some(FetchResult::Unshared))));
    }

    #[tokio::test]
    async fn a_request_that_joins_after_an_announcement_finds_it_and_then_gets_the_last_result() {
        let (flights, id, ticket) = table().await;
        let Boarding::Leads(mut permit) = flights.board(id.clone(), ticket, |_| true) else { panic!("no one led") };
        permit.announce(FetchResult::Failed(None));
        let Boarding::Waits(flight) = flights.board(id.clone(), ticket, |_| true) else { panic!("two led") };
        assert!(matches!(flight.result_so_far(), Some(FetchResult::Failed(None))));
        permit.finish(FetchResult::Unshared);
        assert!(matches!(flight.result_so_far(), Some(FetchResult::Unshared)));
        assert!(matches!(flights.board(id, ticket, |_| true), Boarding::Leads(_)));
    }

    #[tokio::test]
    async fn an_unshared_fetch_is_remembered_through_a_failure_until_a_fetch_is_shared() {
        let (flights, id, _) = table().await;
        for (result, expected) in
            [(FetchResult::Unshared, true), (FetchResult::Failed(None), true), (FetchResult::Promising, false)]
        {
            flights.solo(Some(id.clone())).finish(result);
            assert_eq!(flights.is_unshared(&id), expected);
        }
    }
}
