//! The fast path for a GET whose response is not expected to be stored: the request bypasses the cache, or its page has
//! lately proved uncacheable.
//!
//! The request goes straight to the application, and the response is [relayed](RelayedHead) if it can be. Any other
//! response rejoins the ordinary [phases](super::phases) at the point where it has just been fetched.

use std::sync::Arc;
use std::time::Instant;

use http::{Response, request};
use pannier_crds::url::{Upstream, Url};

use super::admit::{Admission, Bypassed};
use super::deliver::{self, RelayedHead};
use super::flights::Solo;
use super::pass;
use super::phases::{Admitted, Checked, Pipeline};
use super::report::{Forward, Outcome};
use super::request::CacheRequest;
use crate::body::Body;
use crate::clock;
use crate::config::Rule;
use crate::origin::{Caller, OriginError, RawHead, Received};
use crate::policy::cache_control::Directives;
use crate::policy::storable;

/// An admitted request that takes this path.
pub struct Relay {
    url: Url,
    began: Instant,
    request: Unstorable,
}

/// A request, by why its response is not expected to be stored.
enum Unstorable {
    Bypassed(Box<Bypassed>),
    Unshared(Arc<CacheRequest>, Solo),
}

impl Pipeline {
    /// Readies a GET that was no direct hit for [`Self::relay`], or else gives it back for [`Self::answer`].
    #[expect(clippy::result_large_err, reason = "a box would cost each miss an allocation")]
    pub fn relay_for(&self, mut admitted: Admitted) -> Result<Relay, Admitted> {
        let is_candidate = admitted.checked == Checked::Missed || matches!(admitted.admission, Admission::Bypassed(_));
        // A sample for advice needs the response's header as a map.
        let mut is_sampled = || self.sampling.draw(&mut admitted.lot, false).is_some();
        if !is_candidate || admitted.admission.esi_rule().is_some() || is_sampled() {
            return Err(admitted);
        }
        let request = match admitted.admission {
            Admission::Bypassed(bypassed) => Unstorable::Bypassed(bypassed),
            Admission::Cacheable(mut request) => {
                let Some(permit) = self.collapser.permit_if_uncacheable(&request) else {
                    admitted.admission = Admission::Cacheable(request);
                    admitted.checked = Checked::MayBeShared;
                    return Err(admitted);
                };
                Arc::make_mut(&mut request).restore_withheld();
                Unstorable::Unshared(request, Solo { permit, ticket: self.store.ticket(), requested: clock::now() })
            }
        };
        Ok(Relay { url: admitted.url, began: admitted.began, request })
    }

    /// The same as [`Self::answer`]. But the response is relayed if it can be, and if that `is_wanted` when it comes.
    pub async fn relay(
        &self,
        relay: Relay,
        caller: &Arc<Caller>,
        is_wanted: impl Fn() -> bool,
    ) -> Received<RelayedHead> {
        let (upstream, message) = relay.request.message();
        let take_head = |head: &RawHead| relay.request.relayed(head).filter(|_| is_wanted());
        match self.passer.origin.get_or_relay(upstream, message, Some(caller), take_head).await {
            Ok(Received::Relayed(head, body)) => {
                self.report(relay.request.rule(), &relay.url, head.outcome, head.status, relay.began);
                Received::Relayed(head, body)
            }
            Ok(Received::Parsed(response)) => Received::Parsed(self.rejoin(relay, Ok(response))),
            Err(error) => Received::Parsed(self.rejoin(relay, Err(error))),
        }
    }

    /// Takes what came of the fetch through the remaining phases.
    fn rejoin(&self, relay: Relay, sent: Result<Response<Body>, OriginError>) -> Response<Body> {
        let Relay { url, began, request } = relay;
        let (rule, response, outcome) = match request {
            Unstorable::Bypassed(bypassed) => {
                let (response, outcome) = pass::response_or_failure(sent, bypassed.why, &bypassed.upstream);
                let response = deliver::passed(bypassed.rule.as_deref(), &url.path, response, outcome);
                (bypassed.rule, response, outcome)
            }
            Unstorable::Unshared(request, solo) => {
                let sourced = self.collapser.fetcher.adopt(&request, solo, sent);
                self.refresher.follow_up(&request, &sourced);
                let outcome = sourced.outcome;
                let response = self.delivery.deliver(&request, sourced);
                (Some(Arc::clone(&request.rule)), response, outcome)
            }
        };
        self.report(rule.as_deref(), &url, outcome, response.status(), began);
        response
    }
}

impl Unstorable {
    fn rule(&self) -> Option<&Rule> {
        match self {
            Self::Bypassed(bypassed) => bypassed.rule.as_deref(),
            Self::Unshared(request, _) => Some(&request.rule),
        }
    }

    /// Where the request goes, and the request as the visitor sent it.
    fn message(&self) -> (&Upstream, &request::Parts) {
        match self {
            Self::Bypassed(bypassed) => (&bypassed.upstream, &bypassed.message),
            Self::Unshared(request, _) => (request.upstream(), &request.message),
        }
    }

    /// The response's head for the visitor, if the response may not be stored and the route adds nothing to it.
    fn relayed(&self, head: &RawHead) -> Option<RelayedHead> {
        if self.rule().is_some_and(|rule| rule.header_changes.has_cdn()) {
            return None;
        }
        let outcome = match self {
            Self::Bypassed(bypassed) => Outcome::Bypassed(bypassed.why),
            Self::Unshared(request, _) if !request.rule.header_changes.vary().is_empty() => return None,
            Self::Unshared(..) => {
                let directives = Directives::of_lines(head.values("cache-control"));
                let refusal = storable::is_allowed(&directives, head.status).err()?;
                Outcome::Fetched(Forward::Miss, Err(refusal))
            }
        };
        RelayedHead::new(head, outcome)
    }
}
