//! The fetches under way that other requests may wait for, and a memory of those that were not worth waiting for.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use moka::policy::EvictionPolicy;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use crate::policy::head::Head;
use crate::policy::key::Key;
use crate::policy::vary::Digest;
use crate::store::{Feed, Ticket};

const MAX_DESERTED: usize = 16;
const MAX_UNSHARED: u64 = 8192;
const UNSHARED_IDLE: Duration = Duration::from_secs(600);

/// The requests that are expected to get the same response.
#[derive(Clone, Eq, Hash, PartialEq)]
pub(super) struct FlightId {
    pub key: Key,
    pub variant: Digest,
    pub personal: bool,
}

/// What a fetch has for those who waited. One that ends without any tells them to look again.
#[derive(Clone)]
pub(super) enum Landing {
    Filling(Arc<Head>, Feed),
    Renewed,
    /// With the origin's status, if it answered.
    Failed(Option<StatusCode>),
    Unshared,
}

#[derive(Clone)]
pub(super) struct Flight {
    pub ticket: Ticket,
    landing: watch::Receiver<Option<Landing>>,
}

impl Flight {
    pub async fn landing(&mut self) -> Option<Landing> {
        self.landing.wait_for(Option::is_some).await.ok()?.clone()
    }

    pub fn landed(&self) -> Option<Landing> {
        self.landing.borrow().clone()
    }
}

pub(super) struct Flights {
    open: Mutex<HashMap<FlightId, Flight>>,
    /// Hashes of ids. A collision costs no more than a request that is not collapsed.
    unshared: moka::sync::Cache<u64, ()>,
    hasher: RandomState,
    /// Places for fetches that no client waits for any more.
    pub deserted: Semaphore,
}

impl Flights {
    pub fn new() -> Arc<Self> {
        let unshared = moka::sync::Cache::builder().max_capacity(MAX_UNSHARED).time_to_idle(UNSHARED_IDLE);
        let unshared = unshared.eviction_policy(EvictionPolicy::lru()).build();
        Arc::new(Self {
            open: Mutex::default(),
            unshared,
            hasher: RandomState::new(),
            deserted: Semaphore::new(MAX_DESERTED),
        })
    }

    /// Whether the last such fetch was of no use to other requests.
    pub fn is_unshared(&self, id: &FlightId) -> bool {
        self.unshared.get(&self.hasher.hash_one(id)).is_some()
    }

    pub fn set_unshared(&self, id: &FlightId, is_unshared: bool) {
        let hash = self.hasher.hash_one(id);
        match (self.unshared.contains_key(&hash), is_unshared) {
            (false, true) => self.unshared.insert(hash, ()),
            (true, false) => self.unshared.invalidate(&hash),
            _ => {}
        }
    }

    /// Opens a flight, unless one is under way that `suits`.
    pub fn lead(
        self: &Arc<Self>,
        id: FlightId,
        ticket: Ticket,
        suits: impl Fn(&Flight) -> bool,
    ) -> Result<Pilot, Flight> {
        let mut open = self.open.lock();
        if let Some(flight) = open.get(&id).filter(|flight| suits(flight)) {
            return Err(flight.clone());
        }
        let (sender, landing) = watch::channel(None);
        open.insert(id.clone(), Flight { ticket, landing });
        Ok(Pilot { flights: Arc::clone(self), id: Some(id), landing: Some(sender.into()), is_noted_unshared: false })
    }

    /// For a fetch that no request waits for. With an `id`, its landing is remembered.
    pub fn solo(self: &Arc<Self>, id: Option<FlightId>) -> Pilot {
        Pilot { flights: Arc::clone(self), id, landing: None, is_noted_unshared: false }
    }

    pub fn solo_if_unshared(self: &Arc<Self>, id: FlightId) -> Option<Pilot> {
        let is_noted_unshared = self.is_unshared(&id);
        is_noted_unshared.then(|| Pilot { flights: Arc::clone(self), id: Some(id), landing: None, is_noted_unshared })
    }
}

/// Held by the request that fetches. The flight is open until this is dropped.
pub(super) struct Pilot {
    flights: Arc<Flights>,
    id: Option<FlightId>,
    landing: Option<Arc<watch::Sender<Option<Landing>>>>,
    is_noted_unshared: bool,
}

impl Pilot {
    pub fn announce(&mut self, landing: Landing) {
        let is_unshared = matches!(landing, Landing::Unshared);
        let is_old_news = std::mem::take(&mut self.is_noted_unshared) && is_unshared;
        if let Some(id) = self.id.as_ref().filter(|_| !is_old_news && !matches!(landing, Landing::Failed(_))) {
            self.flights.set_unshared(id, is_unshared);
        }
        self.landing.as_ref().map(|sender| sender.send_replace(Some(landing)));
    }

    /// Tells whether a request waits for it. The table of flights holds a receiver too.
    pub fn awaited(&self) -> impl Fn() -> bool + use<> {
        let watching = self.landing.as_ref().map(Arc::downgrade);
        move || watching.as_ref().and_then(std::sync::Weak::upgrade).is_some_and(|sender| sender.receiver_count() > 1)
    }

    pub fn land(mut self, landing: Landing) {
        self.announce(landing);
    }
}

impl Drop for Pilot {
    fn drop(&mut self) {
        let Some((id, sender)) = self.id.as_ref().zip(self.landing.as_ref()) else { return };
        let mut open = self.flights.open.lock();
        if open.get(id).is_some_and(|flight| flight.landing.same_channel(&sender.subscribe())) {
            open.remove(id);
        }
    }
}
