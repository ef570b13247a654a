//! What is stored of a response that has just been fetched, and what that response makes of the page's older copy.

use std::sync::Arc;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, Response, StatusCode};

use super::fetched::Fetched;
use super::{peer, pump};
use crate::body::{self, Body};
use crate::clock;
use crate::engine::compress::{self, Compressor};
use crate::engine::discovery::Discovery;
use crate::engine::flights::{FetchPermit, FetchResult};
use crate::engine::invalidate::Invalidator;
use crate::engine::lookup::Lookup;
use crate::engine::report::Activity;
use crate::engine::request::{CacheRequest, Carries};
use crate::engine::shareable::{PageId, ShareablePages};
use crate::engine::source::{Fields, Page, PageContent, Source};
use crate::peers::Peers;
use crate::policy::cache_control::Directives;
use crate::policy::coding::Coding;
use crate::policy::freshness::may_share;
use crate::policy::head::{Cause, Head, Provenance, sets_cookie};
use crate::policy::key::Key;
use crate::policy::recipe::Recipe;
use crate::policy::request::RequestFacts;
use crate::policy::storable::{self, Refusal};
use crate::policy::vary::Variant;
use crate::policy::{range, slice};
use crate::store::{Fill, Found, Store, Ticket, Verdict};

pub struct Keeper {
    pub(in crate::engine) store: Arc<Store>,
    pub(in crate::engine) peers: Arc<Peers>,
    pub(in crate::engine) compressor: Compressor,
    pub(in crate::engine) invalidator: Invalidator,
    pub(in crate::engine) shareable: Arc<ShareablePages>,
    pub(in crate::engine) discovery: Arc<Discovery>,
    pub(in crate::engine) activity: Arc<Activity>,
}

/// How far the storing of a response has got by the time that its head is delivered.
enum Storing {
    Done(Found),
    Begun(Box<Fill>),
}

impl Keeper {
    /// Stores the response if it may be stored, and otherwise says why not.
    pub(super) fn keep(
        &self,
        request: &CacheRequest,
        lookup: Lookup,
        fetched: Fetched,
        permit: FetchPermit,
    ) -> (Source, Result<(), Refusal>) {
        let length = fetched.length();
        let judged = self.judge(request, &lookup, &fetched);
        let mut response = fetched.into_response();
        let begun = judged.and_then(|(key, head)| {
            let head = Arc::new(head);
            let storing = self.begin_storing(lookup.ticket, key, &head, length, response.body_mut());
            Ok((storing.ok_or(Refusal::NoRoom)?, head))
        });
        let refusal = match begun {
            Ok((storing, head)) => {
                self.activity.note_stored(&request.key, &head);
                return (Source::Cached(self.share(request, storing, head, response, permit)), Ok(()));
            }
            Err(refusal) => refusal,
        };
        if refusal.calls_for_clean_fetch() && self.shareable.note_promising(request.page_id(), clock::now()) {
            permit.finish(FetchResult::Promising);
        } else if refusal != Refusal::Purged {
            // After a purge, the waiting requests get no result. So they look again, and one of them fetches anew.
            permit.finish(FetchResult::Unshared);
        }
        let old = lookup.found.map(|found| found.entry);
        if withdraws(request, &response, refusal, old.as_ref().map(|old| &*old.head)) {
            // A refresh stands for every visitor, so its answer applies to every variant.
            if request.refreshing().is_some() {
                self.invalidator.drop_page(&request.key);
            } else if let Some(old) = old {
                self.store.forget(&old);
            }
        }
        (Source::Unstored(response), Err(refusal))
    }

    /// Applies a 304 to the stored response that it confirms.
    pub(super) fn renew(
        &self,
        request: &CacheRequest,
        ticket: Ticket,
        found: Found,
        not_modified: &Fetched,
        permit: FetchPermit,
    ) -> Page {
        let old = &found.entry.head;
        let update = not_modified.response.headers();
        let headers = old.updated_headers(update);
        let mut head = Head::new(old.status, &headers, not_modified.timing, old.variant.clone());
        head.provenance = self.provenance(request, &headers, &head.variant);
        head.provenance.refreshed_by.get_or_insert(Cause::User);
        head.provenance.recipe.clone_from(&old.provenance.recipe);
        head.provenance.first_requested = old.provenance.first_requested.or(Some(old.timing.requested));
        head.provenance.is_origin_timed |= old.provenance.is_origin_timed;
        head.provenance.is_borrowed = peer::stays_borrowed(request, old, &self.peers);

        let keeps_variant = request.selector().variant(&headers).is_some_and(|new| new.varies_like(&old.variant));
        let is_storable = keeps_variant && may_store(request, &head, &headers).is_ok();
        let entry = Arc::new(found.entry.with_head(head));
        if is_storable {
            self.store.renew(ticket, &found.entry, &entry);
        } else {
            self.store.forget(&found.entry);
        }
        let is_shared = is_storable && request.others_can_use(&entry.head);
        self.remember(request, &entry.head, is_shared);
        if !is_shared {
            permit.finish(FetchResult::Unshared);
        } else if self.store.judge(ticket, &request.key, Some(old)) == Verdict::Clear {
            // The waiting requests judge the new head for themselves, but a purge may have named only the old one's tags.
            permit.finish(FetchResult::Stored(Arc::clone(&entry), found.body.clone()));
        }

        let set_cookies = update.get_all(SET_COOKIE).iter().cloned().collect();
        Page { fields: Fields::Stored { set_cookies }, ..Page::stored(Found { entry, ..found }) }
    }

    /// The key and the head under which the response is to be stored, unless something forbids storing it.
    fn judge(&self, request: &CacheRequest, lookup: &Lookup, fetched: &Fetched) -> Result<(Key, Head), Refusal> {
        let response = &fetched.response;
        // Most responses that are not stored say so, and their headers need not be copied first.
        let directives = Directives::of_response(response.headers());
        storable::is_allowed(&directives, response.status())?;
        // A slice is stored as a 200 that keeps its `Content-Range`. Any other answer is about the whole page.
        let is_partial = response.status() == StatusCode::PARTIAL_CONTENT;
        let slice = request.slice.filter(|_| is_partial);
        let key = if slice.is_some() { request.key.clone() } else { request.key.whole() };
        // A visitor's own range is never stored, but it shows whether clean slices could be.
        let is_judged_as_whole = is_partial && (slice.is_some() || request.carries != Carries::Nothing);
        let status = if is_judged_as_whole { StatusCode::OK } else { response.status() };
        let variant = match request.refreshing() {
            Some(refreshing) => request.selector().own_variant(response.headers(), refreshing.recipe.canonical()),
            None => request.selector().variant(response.headers()),
        };
        let variant = variant.ok_or(Refusal::VaryAll)?;
        let mut head = Head::with_directives(status, response.headers(), directives, fetched.timing, variant);
        head.provenance = self.provenance(request, response.headers(), &head.variant);
        if let Some(old) = &lookup.found {
            head.provenance.refreshed_by.get_or_insert(Cause::User);
            head.provenance.is_borrowed = peer::stays_borrowed(request, &old.entry.head, &self.peers);
        }
        if let Some(copy) = &fetched.copy {
            head.provenance.first_requested = Some(copy.first_requested);
            head.provenance.is_origin_timed |= copy.is_origin_timed;
            head.provenance.is_borrowed = true;
        }

        may_store(request, &head, response.headers())?;
        if !request.may_fill() {
            return Err(Refusal::Request);
        }
        if let Some(taint) = request.taint(&head.variant) {
            return Err(why_no_clean_fetch(request, &head, fetched).unwrap_or(taint));
        }
        if is_partial && !slice.is_some_and(|index| slice::is_storable(&head, index, fetched.length())) {
            return Err(Refusal::Partial);
        }
        if self.store.judge(lookup.ticket, &request.key, Some(&head)) == Verdict::Purged {
            return Err(Refusal::Purged);
        }
        Ok((key, head))
    }

    /// Stores a body that has come with its head, or else makes room for the body. `None` if there is no room.
    fn begin_storing(
        &self,
        ticket: Ticket,
        key: Key,
        head: &Arc<Head>,
        length: Option<u64>,
        body: &mut Body,
    ) -> Option<Storing> {
        if let Some(whole) = pump::take_whole(body) {
            if let Some(found) = self.store.put(ticket, &key, head, &whole) {
                return Some(Storing::Done(found));
            }
            *body = body::full(whole);
        }
        Fill::begin(&self.store, ticket, key, Arc::clone(head), length).map(|fill| Storing::Begun(Box::new(fill)))
    }

    /// The record of how a response was asked for. The response came with the header `received`.
    fn provenance(&self, request: &CacheRequest, received: &HeaderMap, variant: &Variant) -> Provenance {
        let recipe = match request.refreshing() {
            Some(refreshing) => refreshing.recipe.clone(),
            None => {
                let keyed = request.rule.cleaner.keyed_lines(&request.message.headers);
                Recipe::of_visitor(request.selector(), &keyed, &variant.names, request.key.dimension() > 0)
            }
        };
        let is_bound_by_cookie = sets_cookie(received) && !request.rule.supplied.ignores_set_cookie;
        Provenance {
            recipe,
            refreshed_by: request.refreshing().map(|refreshing| refreshing.cause),
            is_discovered: self.discovery.lists(&request.key),
            is_origin_timed: is_bound_by_cookie || request.facts.is_personal,
            ..Provenance::default()
        }
    }

    /// Notes whether the page has proved shareable, for the visitors who come after it has expired or been purged.
    fn remember(&self, request: &CacheRequest, head: &Head, is_shared: bool) {
        if !request.rule.ignores_anything() {
            return;
        }
        let page = request.page_id();
        if !is_shared {
            return self.shareable.note_failed(page, clock::now());
        }
        self.shareable.note_stored(PageId { is_personal: false, ..page });
        let personal = RequestFacts { is_personal: true, ..RequestFacts::default() };
        if page.is_personal || (may_share(head, &personal) && !head.variant.names.contains(&COOKIE)) {
            self.shareable.note_stored(PageId { is_personal: true, ..page });
        }
    }

    /// Offers the response to the waiting requests, starts moving its body into the store if that is still to come, and
    /// returns the page for this request.
    fn share(
        &self,
        request: &CacheRequest,
        storing: Storing,
        head: Arc<Head>,
        response: Response<Body>,
        mut permit: FetchPermit,
    ) -> Page {
        let length = match &storing {
            Storing::Done(found) => Some(found.body.size()),
            Storing::Begun(fill) => fill.feed().length(),
        };
        let is_shared = request.others_can_use(&head) && !storable::is_live(&head, length, clock::now());
        self.remember(request, &head, is_shared);
        // A refresh names no coding, but the browsers that come after it will.
        let wanted_coding = || compress::wanted_by(request).next().or(request.refreshing().map(|_| Coding::Brotli));
        let coding = head.is_compressible.then(wanted_coding).flatten();
        let (parts, body) = response.into_parts();
        let fill = match storing {
            Storing::Begun(fill) => *fill,
            Storing::Done(found) => {
                let stored = || FetchResult::Stored(Arc::clone(&found.entry), found.body.clone());
                permit.finish(if is_shared { stored() } else { FetchResult::Unshared });
                coding.inspect(|coding| self.compressor.request(&found.entry, *coding));
                return Page { fields: Fields::Fetched(parts), ..Page::stored(found) };
            }
        };
        let feed = fill.feed();
        permit.announce(match is_shared {
            true => FetchResult::Filling(Arc::clone(&head), feed.clone()),
            false => FetchResult::Unshared,
        });
        let (tap, compressor) = (feed.tap(), self.compressor.clone());
        let overflow = pump::start(body, fill, move |entry| {
            if feed.had_no_room() {
                permit.announce(FetchResult::Unshared);
            }
            drop(permit);
            if let (Some(entry), Some(coding)) = (entry, coding) {
                compressor.request(&entry, coding);
            }
        });
        Page {
            head,
            length,
            fields: Fields::Fetched(parts),
            content: PageContent::Arriving { tap, overflow: Some(overflow) },
        }
    }
}

/// Checks the response, whose header came as `received`, against the rules of HTTP and against the request's key.
fn may_store(request: &CacheRequest, head: &Head, received: &HeaderMap) -> Result<(), Refusal> {
    storable::check(head, received, &request.facts, &request.rule.supplied)?;
    if request.rule.cleaner.changes_key(&request.message.headers, received) {
        return Err(Refusal::KeyChanged);
    }
    Ok(())
}

/// Why a clean fetch would be of no use to others, although the response to the visitor's own request may be stored.
fn why_no_clean_fetch(request: &CacheRequest, head: &Head, fetched: &Fetched) -> Option<Refusal> {
    let is_partial = fetched.response.status() == StatusCode::PARTIAL_CONTENT;
    if request.needs_own_redirect(head) {
        Some(Refusal::Redirect)
    } else if !request.others_can_use(head) {
        Some(Refusal::NoLifetime)
    } else if storable::is_live(head, fetched.length(), clock::now()) {
        Some(Refusal::Stream)
    } else if is_partial && range::strong_validators(head).next().is_none() {
        Some(Refusal::Partial)
    } else {
        None
    }
}

/// Whether a response that was refused shows that the public page is gone, has changed, or is no longer to be cached.
fn withdraws(request: &CacheRequest, response: &Response<Body>, refusal: Refusal, old: Option<&Head>) -> bool {
    let is_withdrawn = match response.status() {
        StatusCode::PARTIAL_CONTENT => old.is_some_and(|old| !range::agrees(old, response.headers())),
        StatusCode::NOT_MODIFIED => false,
        // Instant mode serves a page however old, so nothing else would ever end the page's life.
        _ if request.rule.supplied.is_instant => !matches!(refusal, Refusal::Purged | Refusal::Request),
        status if status.is_server_error() || storable::is_about_the_request(status) => false,
        _ => matches!(refusal, Refusal::NoStore | Refusal::Private | Refusal::Status),
    };
    is_withdrawn && request.carries == Carries::Nothing && !request.facts.is_personal
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixtures::{cacheable, routes, visitor};

    #[test]
    fn only_an_anonymous_request_s_answer_about_the_page_withdraws_the_stored_copy() {
        for (spec, lines, status, refusal, expected) in [
            ("{}", "", 200, Refusal::Private, true),
            ("{}", "", 403, Refusal::Status, true),
            ("{}", "cookie: id=ann", 200, Refusal::Private, false),
            ("{}", "", 200, Refusal::SetCookie, false),
            ("{}", "", 503, Refusal::Status, false),
            ("{}", "", 429, Refusal::Status, false),
            ("{rules: [{mode: Instant}]}", "", 503, Refusal::Status, true),
            ("{rules: [{mode: Instant}]}", "", 200, Refusal::Purged, false),
        ] {
            let request = cacheable(&routes(spec), "/", lines, visitor());
            let response = Response::builder().status(status).body(Body::default()).unwrap();
            assert_eq!(withdraws(&request, &response, refusal, None), expected, "{spec} {lines} {status} {refusal:?}");
        }
    }
}
