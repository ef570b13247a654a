//! In which form a request goes to the application, when it carries something that its rule ignores.
//!
//! Two rules decide. What is stored was fetched clean, and what is not stored gets the visitor's own request. So a page
//! that is [known to be shareable](crate::engine::shareable) is fetched clean, and is fetched again as the visitor asked
//! if that proves wrong. Any other page is fetched as the visitor asked. If that response looks shareable, the follow-up
//! phase has the page fetched clean.

use http::header::COOKIE;

use super::Fetcher;
use super::peer::Asking;
use crate::clock;
use crate::engine::flights::FetchPermit;
use crate::engine::lookup::Lookup;
use crate::engine::report::Outcome;
use crate::engine::request::{CacheRequest, Role};
use crate::engine::source::{Source, Sourced};

impl Fetcher {
    /// Answers a request that is not [clean](CacheRequest::is_clean).
    pub(super) async fn fetch_unclean(&self, request: &CacheRequest, lookup: Lookup, permit: FetchPermit) -> Sourced {
        // A peer has decided for itself which cookies to send, and stores the copy under those.
        let keeps_unknown_cookies = request.is_from_peer() || self.varies_on_cookie(request, &lookup);
        let clean = request.cleaned(keeps_unknown_cookies);
        let is_as_sent = keeps_unknown_cookies && request.withheld.is_empty();
        let has_visitor = matches!(request.role, Role::Visitor(_));
        let goes_clean = is_as_sent || !has_visitor || self.expects_to_store(request, &lookup);

        let copy = self.ask_owner(&clean, if goes_clean { Asking::ToFetch } else { Asking::OnlyIfStored }).await;
        if !goes_clean && copy.is_none() {
            return self.fetch_once(&request.as_sent(), lookup, None, permit).await;
        }
        let mut sourced = self.fetch_once(&clean, lookup, copy, permit).await;
        if has_visitor && is_as_sent {
            return sourced;
        }
        if sourced.outcome.is_unshareable() {
            self.shareable.note_failed(request.page_id(), clock::now());
        }
        if has_visitor && !answers(request, &sourced) {
            drop(sourced);
            return self
                .fetch_once(&request.as_sent(), Lookup::skipped(&self.store), None, self.flights.solo(None))
                .await;
        }
        // The application did not see the visitor's cookies, so a cookie that it sets could overwrite a session.
        if request.withheld.has_cookies() || clean.message.headers.get(COOKIE) != request.message.headers.get(COOKIE) {
            sourced.source.remove_set_cookie();
        }
        sourced
    }

    /// Whether the page's stored responses have `Vary: Cookie`. Unknown cookies then select the copy, and so may be sent.
    fn varies_on_cookie(&self, request: &CacheRequest, lookup: &Lookup) -> bool {
        match &lookup.found {
            Some(found) => found.entry.head.variant.names.contains(&COOKIE),
            None => self.store.vary(&request.key).is_some_and(|names| names.contains(&COOKIE)),
        }
    }

    /// Whether a clean fetch for this request is expected to be stored, and to answer the request.
    fn expects_to_store(&self, request: &CacheRequest, lookup: &Lookup) -> bool {
        let known = self.shareable.is_shareable(request.page_id());
        let is_expected = match &lookup.found {
            Some(_) => request.may_fill() && known != Some(false),
            None => request.is_typical() && !request.facts.is_authorized && known == Some(true),
        };
        let has_stored_redirect = || {
            self.store
                .peek_head(&request.key, request.selector())
                .is_some_and(|entry| request.needs_own_redirect(&entry.head))
        };
        is_expected && !self.expects_unshared(request) && !has_stored_redirect()
    }
}

/// Whether the result of a clean fetch will do for the visitor's `request`.
fn answers(request: &CacheRequest, sourced: &Sourced) -> bool {
    match &sourced.source {
        Source::Cached(page) => {
            request.selector().matches(&page.head.variant) && !request.needs_own_redirect(&page.head)
        }
        // An application that does not answer is not asked twice.
        Source::Unstored(_) => sourced.outcome == Outcome::Unreachable,
    }
}
