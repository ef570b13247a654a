//! Request collapsing: whether an exchange that needs the origin leads a fetch, waits for one, or goes alone.

use std::time::Duration;

use http::header::RANGE;
use http::{HeaderName, StatusCode};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::exchange::{Exchange, Lookup};
use super::flights::{Flight, FlightId, Landing, Pilot};
use super::outcome::Outcome;
use super::{Answer, respond};
use crate::clock;
use crate::policy::storable::is_live;
use crate::store::Verdict;

/// How many fetches a request waits for, when each turns out to be of another variant or is overtaken by a purge.
const ROUNDS: usize = 3;
const PERSONAL_PATIENCE: Duration = Duration::from_secs(2);

impl Exchange {
    pub fn flight_id(&self, vary: &[HeaderName]) -> FlightId {
        FlightId { key: self.key.clone(), variant: self.selecting().digest(vary, None), personal: self.ask.personal }
    }

    fn expected_flight(&self) -> FlightId {
        self.flight_id(&self.engine.store.vary(&self.key).unwrap_or_default())
    }

    /// Whether its response says anything of what other requests would get.
    pub fn is_typical(&self) -> bool {
        self.may_fill() && self.is_keyed_whole && !self.request.headers.contains_key(RANGE)
    }

    /// Whether the last response to such a request was of no use to others.
    pub fn expects_unshared(&self) -> bool {
        self.engine.flights.is_unshared(&self.expected_flight())
    }

    /// A personal request may be a long poll, and so may the one that it waits for.
    async fn landing(&self, flight: &mut Flight, id: &FlightId, lookup: &Lookup) -> Option<Landing> {
        let patience = if self.ask.personal && lookup.found.is_none() { PERSONAL_PATIENCE } else { Duration::MAX };
        let landing = flight.landing().instrument(tracing::info_span!("collapsed wait"));
        timeout(patience, landing).await.unwrap_or_else(|_| {
            self.engine.flights.set_unshared(id, true);
            Some(Landing::Unshared)
        })
    }

    /// Whether no purge has overtaken the flight (promise 1). Its tags are known once it has landed.
    fn is_current(&self, flight: &Flight) -> bool {
        let landed = flight.landed();
        let head = if let Some(Landing::Filling(head, _)) = &landed { Some(&**head) } else { None };
        self.engine.store.judge(flight.ticket, &self.key, head) == Verdict::Clear
    }

    /// For a fetch that is made in any case.
    pub fn lead_if_first(&self, lookup: &Lookup) -> Pilot {
        let (flights, id) = (&self.engine.flights, self.expected_flight());
        flights.lead(id.clone(), lookup.ticket, |_| true).unwrap_or_else(|_| flights.solo(Some(id)))
    }

    pub async fn collapse(&self, mut lookup: Lookup) -> Answer {
        let flights = &self.engine.flights;
        if !self.is_typical() {
            return self.fetch(lookup, flights.solo(None)).await;
        }
        let mut id = self.expected_flight();
        // Few responses to `Authorization` are shared, so it takes a stored one to expect that.
        let mut may_wait = !self.ask.wants_origin() && (!self.ask.authorized || lookup.found.is_some());
        for _ in 0..ROUNDS {
            if !may_wait || flights.is_unshared(&id) {
                break;
            }
            match flights.lead(id.clone(), lookup.ticket, |flight| self.is_current(flight)) {
                Ok(pilot) if !self.was_just_stored() => return self.lead(lookup, pilot).await,
                Ok(_) => {}
                Err(mut flight) => match self.landing(&mut flight, &id, &lookup).await {
                    Some(Landing::Filling(head, _)) if !self.selecting().matches(&head.variant) => {
                        id = self.flight_id(&head.variant.names);
                    }
                    Some(Landing::Filling(..)) if !self.is_current(&flight) => {}
                    Some(Landing::Filling(head, feed))
                        if self.can_use(&head, &self.ask) && !is_live(&head, feed.length(), clock::now()) =>
                    {
                        return (self.filling(head, &feed), Outcome::Collapsed(self.why_forward(&lookup)));
                    }
                    Some(Landing::Failed(status)) => match self.fall_back(&mut lookup, status) {
                        Some(answer) => return answer,
                        None => may_wait = false,
                    },
                    Some(Landing::Filling(..) | Landing::Unshared) => may_wait = false,
                    Some(Landing::Renewed) | None => {}
                },
            }
            lookup = self.lookup().await;
            if let Some(answer) = self.without_origin(&mut lookup) {
                return answer;
            }
        }
        self.fetch(lookup, flights.solo(Some(id))).await
    }

    /// Whether a flight has come and gone since the lookup.
    fn was_just_stored(&self) -> bool {
        let entry = self.engine.store.peek_head(&self.key, self.selecting());
        entry.is_some_and(|entry| entry.expired_at().is_none() && self.can_use(&entry.head, &self.ask))
    }

    /// Fetches in a task of its own. If this client leaves, that goes on for those who wait, or else for the store, as
    /// long as few others do.
    async fn lead(&self, lookup: Lookup, pilot: Pilot) -> Answer {
        let (leader, is_awaited, (mut sender, answer)) = (self.clone(), pilot.awaited(), oneshot::channel());
        let span = tracing::Span::current();
        tokio::spawn(async move {
            let deserted = async {
                sender.closed().await;
                let place = leader.engine.flights.deserted.try_acquire();
                while place.is_ok() || is_awaited() {
                    sleep(Duration::from_millis(100)).await;
                }
            };
            tokio::select! {
                answer = leader.fetch(lookup, pilot).instrument(span) => drop(sender.send(answer)),
                () = deserted => {}
            }
        });
        answer.await.unwrap_or_else(|_| {
            (respond::text(StatusCode::BAD_GATEWAY, "pannier: the fetch failed"), Outcome::Unreachable)
        })
    }
}
