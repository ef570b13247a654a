//! The fourth phase: a request's own trip to a peer or to the application, and what becomes of the response.

mod clean;
mod fetched;
mod keep;
mod peer;
mod pump;

use std::borrow::Cow;
use std::sync::Arc;

use http::header::RANGE;
use http::{Response, StatusCode};

use self::fetched::Fetched;
pub use self::keep::Keeper;
use self::peer::Asking;
use super::flights::{FetchPermit, FetchResult, FlightId, Flights, Solo};
use super::local;
use super::lookup::Lookup;
use super::report::Outcome;
use super::request::CacheRequest;
use super::shareable::ShareablePages;
use super::source::Sourced;
use crate::body::Body;
use crate::clock;
use crate::origin::{Origin, OriginError};
use crate::peers::Peers;
use crate::policy::head::{Head, Timing};
use crate::policy::{conditional, range, slice};
use crate::store::Store;

pub struct Fetcher {
    pub(super) store: Arc<Store>,
    pub(super) origin: Arc<Origin>,
    pub(super) peers: Arc<Peers>,
    pub(super) flights: Arc<Flights>,
    pub(super) shareable: Arc<ShareablePages>,
    pub(super) keeper: Keeper,
}

impl Fetcher {
    /// Fetches or revalidates the page, and tells the requests that wait on `permit` what they can have of it.
    pub async fn fetch(&self, request: &CacheRequest, lookup: Lookup, permit: FetchPermit) -> Sourced {
        if !request.is_clean() {
            return Box::pin(self.fetch_unclean(request, lookup, permit)).await;
        }
        let copy = self.ask_owner(request, Asking::ToFetch).await;
        self.fetch_once(request, lookup, copy, permit).await
    }

    /// Sends the request's message as it is to the application, unless a peer has given its `copy` already.
    async fn fetch_once(
        &self,
        request: &CacheRequest,
        mut lookup: Lookup,
        copy: Option<Fetched>,
        permit: FetchPermit,
    ) -> Sourced {
        let why = lookup.why_forward(request);
        let stored = lookup.found.as_ref().map(|found| &*found.entry.head);
        let may_revalidate = |head: &&Head| request.may_fill() && request.taint(&head.variant).is_none();
        let validated = stored.filter(may_revalidate).filter(|head| conditional::can_validate(head));
        let is_revalidation = validated.is_some();

        let mut sent = match copy {
            Some(copy) => Ok(copy),
            None => self.send(request, validated).await,
        };
        if let Ok(fetched) = &sent
            && fetched.response.status() == StatusCode::NOT_MODIFIED
            && let Some(found) = lookup.found.take_if(|_| is_revalidation)
        {
            if conditional::confirms(fetched.response.headers(), &found.entry.head) {
                let page = self.keeper.renew(request, lookup.ticket, found, fetched, permit);
                return Sourced::cached(page, Outcome::Revalidated(why));
            }
            sent = Box::pin(self.send(request, None)).await;
        }

        self.conclude(request, lookup, sent, permit)
    }

    /// Decides what becomes of a response that the application has given to a request without a lookup, as if that
    /// request had been [fetched](Self::fetch).
    pub fn adopt(&self, request: &CacheRequest, solo: Solo, sent: Result<Response<Body>, OriginError>) -> Sourced {
        let timing = Timing { requested: solo.requested, received: clock::now() };
        let sent = sent.map(|response| Fetched { response, timing, copy: None });
        self.conclude(request, Lookup { ticket: solo.ticket, found: None }, sent, solo.permit)
    }

    /// Stores what was `sent` if it may be stored, unless the application has failed and a stale response stands in.
    fn conclude(
        &self,
        request: &CacheRequest,
        mut lookup: Lookup,
        sent: Result<Fetched, OriginError>,
        permit: FetchPermit,
    ) -> Sourced {
        let why = lookup.why_forward(request);
        let status = sent.as_ref().ok().map(|fetched| fetched.response.status());
        if let Some(stale) = lookup.fall_back(&self.store, request, status) {
            permit.finish(FetchResult::Failed(status));
            return stale;
        }
        match sent {
            Ok(fetched) => {
                let (source, stored) = self.keeper.keep(request, lookup, fetched, permit);
                Sourced { source, outcome: Outcome::Fetched(why, stored) }
            }
            Err(error) => {
                permit.finish(FetchResult::Failed(None));
                Sourced::unstored(local::unreachable(request.upstream(), error), Outcome::Unreachable)
            }
        }
    }

    /// The copy of the replica that owns the page, if the route is shared and that replica has one to give.
    async fn ask_owner(&self, request: &CacheRequest, asking: Asking) -> Option<Fetched> {
        if !peer::may_ask(request) || self.expects_unshared(request) {
            return None;
        }
        Box::pin(peer::ask(request, asking, &self.peers, &self.store, &self.origin)).await
    }

    /// Asks the application. With a `validated` response, the request is conditional on that response's validators.
    async fn send(&self, request: &CacheRequest, validated: Option<&Head>) -> Result<Fetched, OriginError> {
        let mut message = Cow::Borrowed(&request.message);
        let is_conditional = message.headers.keys().any(conditional::is_condition);
        // A 304 to the client's own conditions would leave the cache empty for as long as clients keep their copies.
        let expects_to_store = || request.may_fill() && !request.facts.is_personal && !self.expects_unshared(request);
        if validated.is_some() || (is_conditional && expects_to_store()) {
            conditional::set_validators(&mut message.to_mut().headers, validated);
        }
        if let Some(span) = request.slice.and_then(|index| range::field(slice::span(index))) {
            message.to_mut().headers.insert(RANGE, span);
        }
        let requested = clock::now();
        let response = self.origin.get(request.upstream(), &message, request.caller()).await?;
        Ok(Fetched { response, timing: Timing { requested, received: clock::now() }, copy: None })
    }

    /// Whether the last response to such a request was of no use to other requests.
    fn expects_unshared(&self, request: &CacheRequest) -> bool {
        self.flights.is_unshared(&FlightId::expected(&self.store, request))
    }
}
