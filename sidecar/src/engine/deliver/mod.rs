//! The sixth phase, and the one way out of the engine.
//!
//! A cached page gets its header fields, and then the request's conditions, range and coding are applied, in that order.
//! Every response to a visitor then gets the route's header changes, and the headers that say what the cache did.

mod content;
mod direct;
mod fields;
pub mod partial;
mod relayed;
#[cfg(test)]
mod tests;
mod whole;

use std::sync::Arc;

use http::header::RANGE;
use http::{Method, Response, StatusCode};

pub use self::direct::DirectHit;
pub use self::relayed::RelayedHead;
use super::compress::Compressor;
use super::lookup::Usable;
use super::peer_copy;
use super::report::Outcome;
use super::request::{CacheRequest, Role};
use super::source::{Fields, Page, PageContent, Source, Sourced};
use crate::body::{self, Body};
use crate::clock::Millis;
use crate::config::Rule;
use crate::origin::Origin;
use crate::policy::outgoing::Outgoing;
use crate::policy::{conditional, range};

#[derive(Clone)]
pub struct Delivery {
    /// Supplies the rest of a body that the store fails to give.
    pub(super) origin: Arc<Origin>,
    pub(super) compressor: Compressor,
}

impl Delivery {
    /// Makes the response to a request that was admitted to the cache.
    pub fn deliver(&self, request: &CacheRequest, sourced: Sourced) -> Response<Body> {
        let (mut response, lifetime) = match sourced.source {
            Source::Cached(page) => {
                let lifetime = fields::lifetime_to_tell(request, &page.head);
                let response = self.page(request, page);
                let is_the_page = response.status() != StatusCode::RANGE_NOT_SATISFIABLE;
                (response, lifetime.filter(|_| is_the_page))
            }
            Source::Unstored(response) => (response, None),
        };
        match request.role {
            Role::Visitor(_) => finish_for_visitor(request, lifetime, sourced.outcome, &mut response),
            Role::Peer { .. } => peer_copy::mark_outcome(sourced.outcome, response.headers_mut()),
            Role::Subrequest | Role::Refresh(_) => {}
        }
        response
    }

    /// The bytes that [`Self::deliver`] and hyper would send for a hit, if they can be had without either. The request
    /// [asks for the whole page](asks_for_whole_page).
    pub fn direct(&self, request: &CacheRequest, usable: Usable) -> Option<DirectHit> {
        let compressed = self.compressor.best_ready(request, &usable.found.entry);
        DirectHit::new(request, usable, compressed)
    }

    fn page(&self, request: &CacheRequest, page: Page) -> Response<Body> {
        let Page { head, length, fields, content } = page;
        let headers = &request.message.headers;
        let is_get = request.message.method == Method::GET;
        // The application has had its say on the conditions of a request that it has just answered.
        let is_judged = matches!(fields, Fields::Fetched(_));
        let mut response = fields::bodiless(request, &head, length, fields);

        if !is_judged && conditional::is_not_modified(headers, &head) {
            fields::turn_into_not_modified(headers, &head, &mut response);
            return response;
        }

        let ranges = length.filter(|_| is_get).and_then(|length| range::requested(headers, &head, length));
        if let (Some(ranges), Some(length)) = (ranges, length) {
            let read = content::parts(&self.origin, request, head, length, content);
            return partial::response(response.into_parts().0.headers, length, &ranges, read);
        }

        let compressed = match &content {
            PageContent::Stored { entry, .. } => self.compressor.best_ready(request, entry),
            PageContent::Arriving { .. } | PageContent::Sliced(_) => None,
        };
        if let Some(compressed) = &compressed {
            compressed.coding.apply(response.headers_mut(), compressed.bytes.len());
        }
        *response.body_mut() = match compressed {
            _ if !is_get => Body::default(),
            Some(compressed) => body::full(compressed.bytes),
            None => content::whole(&self.origin, request, head, length, content),
        };
        response
    }
}

/// Makes the route's header changes, and adds the headers that say what the cache did.
fn finish_for_visitor(
    request: &CacheRequest,
    lifetime: Option<Millis>,
    outcome: Outcome,
    response: &mut Response<Body>,
) {
    let is_stale = outcome.is_stale();
    let outgoing = Outgoing { path: request.key.path(), status: response.status(), lifetime, is_stale };
    request.rule.header_changes.apply(response.headers_mut(), outgoing);
    outcome.mark(response);
}

/// Whether the request has no range and no condition.
pub fn asks_for_whole_page(request: &CacheRequest) -> bool {
    !request.message.headers.keys().any(|name| name == RANGE || conditional::is_condition(name))
}

/// Makes the response to a visitor's request that bypassed the cache.
pub fn passed(rule: Option<&Rule>, path: &str, mut response: Response<Body>, outcome: Outcome) -> Response<Body> {
    if let Some(rule) = rule {
        let status = response.status();
        rule.header_changes.change_tags(response.headers_mut(), path, status);
    }
    outcome.mark(&mut response);
    response
}
