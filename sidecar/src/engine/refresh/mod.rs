//! Refreshes, which are the fetches that no client waits for. This is the fifth phase of a request, which asks the
//! scheduler for them, and it is also the work that the scheduler runs when the application has time.

mod own_request;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use http::StatusCode;
use http_body_util::BodyExt;
use pannier_crds::url::Url;
use pannier_telemetry::trace;
use tracing::Instrument;

pub use self::own_request::OWN_USER_AGENT;
use self::own_request::own_request;
use super::collapse::Collapser;
use super::deliver::Delivery;
use super::discovery::Discovery;
use super::invalidate::Invalidator;
use super::jobs;
use super::lookup::Lookup;
use super::report::{Activity, Outcome};
use super::request::CacheRequest;
use super::shareable::ShareablePages;
use super::source::Sourced;
use crate::clock::{self, Millis};
use crate::config::Routing;
use crate::policy::freshness::may_share;
use crate::policy::head::Cause;
use crate::policy::recipe::Recipe;
use crate::policy::storable::Refusal;
use crate::scheduler::{Attempt, Failure, Job, Priority, Scheduler};
use crate::spans;
use crate::store::{Entry, Store};

/// How many hits make a page worth refreshing before it expires.
const POPULAR: u64 = 5;
/// How many variants are fetched while an application waits for its refresh of a page.
const MAX_AWAITED_REFRESHES: usize = 16;

pub struct Refresher {
    pub(super) routing: Arc<Routing>,
    pub(super) store: Arc<Store>,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) shareable: Arc<ShareablePages>,
    pub(super) collapser: Collapser,
    pub(super) delivery: Delivery,
    pub(super) invalidator: Invalidator,
    pub(super) discovery: Arc<Discovery>,
    pub(super) activity: Arc<Activity>,
}

impl Refresher {
    /// Asks for whatever refresh the answer to `request` calls for. The request does not wait for the refresh.
    pub(super) fn follow_up(self: &Arc<Self>, request: &CacheRequest, sourced: &Sourced) {
        if let Some(entry) = sourced.hit_entry() {
            if !request.standing(entry).is_usable() {
                self.refresh_stale(request, entry);
            }
            self.note_hit(request, entry);
        } else if let Some(page) = sourced.source.page() {
            self.activity.popularity.note_miss(request, &page.head);
        } else if matches!(sourced.outcome, Outcome::Fetched(_, Err(refusal)) if refusal.calls_for_clean_fetch())
            // For a range, the next request fetches clean slices. The whole body may be far more than anyone wants.
            && request.is_typical()
            && self.shareable.is_shareable(request.page_id()) == Some(true)
        {
            self.behind(request, async |refresher, request| refresher.fill(&Arc::new(request)).await);
        }
    }

    /// Counts a hit, and has a popular page refreshed once, shortly before the page expires.
    pub(super) fn note_hit(&self, request: &CacheRequest, entry: &Arc<Entry>) {
        let recipe = &entry.head.provenance.recipe;
        let hits = self.activity.note_hit(entry);
        self.activity.popularity.note_hit(request, &entry.head, hits);
        if hits >= POPULAR
            && request.standing(entry).is_about_to_expire()
            && !entry.is_due.swap(true, Ordering::Relaxed)
            && recipe.is_repeatable()
            && request.slice.is_none()
        {
            let job = jobs::for_key(&self.routing.borrow(), &request.key, recipe, Cause::Ahead);
            let scheduler = Arc::clone(&self.scheduler);
            tokio::spawn(async move { scheduler.enqueue(&[job], Priority::Autorecache, None).await });
        }
    }

    /// Refreshes an entry that `request` was served stale.
    fn refresh_stale(self: &Arc<Self>, request: &CacheRequest, entry: &Entry) {
        if entry.head.variant.canonical.is_none() {
            return self.behind(request, async |refresher, request| drop(refresher.refresh(&request).await));
        }
        // A canonical page is refreshed from its own recipe, or it would stay stale for all visitors unlike this one.
        self.scheduler.hurry(&request.key, || {
            let job = jobs::for_key(&self.routing.borrow(), &request.key, &entry.head.provenance.recipe, Cause::User);
            let work = Arc::clone(self).work(job);
            Some(Box::pin(async { drop(work.await) }))
        });
    }

    /// Has the scheduler do `work` as soon as it can, with a subrequest for the same page and the visitor's headers.
    fn behind<F>(self: &Arc<Self>, request: &CacheRequest, work: impl FnOnce(Arc<Self>, CacheRequest) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.scheduler.hurry(&request.key, || {
            let subrequest = CacheRequest { facts: request.facts.without_directives(), ..request.subrequest() };
            let span = spans::refresh(request.key.path(), trace::current().as_deref());
            Some(Box::pin(work(Arc::clone(self), subrequest).instrument(span)))
        });
    }

    /// Makes the clean fetch of a page, unless another request has made it or is making it.
    async fn fill(&self, request: &Arc<CacheRequest>) {
        let began = Instant::now();
        let lookup = Lookup::of(&self.store, request).await;
        // The lookup passes over a stored redirect that this request may not have, but that too is the page's clean form.
        let stored = self.store.peek_head(&request.key, request.selector());
        let is_stored =
            stored.is_some_and(|entry| may_share(&entry.head, &request.facts) && request.standing(&entry).is_usable());
        // While this waited for the scheduler, another request's clean fetch may have failed.
        if is_stored || self.shareable.is_shareable(request.page_id()) == Some(false) {
            return;
        }
        let sourced = self.collapser.fetch_or_wait(request, lookup).await;
        if !matches!(sourced.outcome, Outcome::Hit { .. } | Outcome::Collapsed(_)) {
            let _ = self.see_through(request, sourced, began).await;
        }
    }

    /// Refreshes the variants of the page that `request` does not select, for an application that has asked for the page
    /// with `no-cache`. Its request lacks the headers of an ingress, so by itself it would renew no visitor's variant.
    pub(super) async fn refresh_other_variants(&self, request: &CacheRequest, url: &Url) {
        let began = clock::now();
        let routes = self.routing.current();
        let old = self.other_variants(request, url, began).await;
        let mut jobs: Vec<_> = old
            .iter()
            .map(|entry| jobs::for_key(&routes, &entry.key, &entry.head.provenance.recipe, Cause::Recache))
            .collect();
        let mut seen = HashSet::new();
        jobs.retain(|job| job.recipe.is_repeatable() && seen.insert((job.dimension, job.recipe.clone())));
        for job in jobs.iter().take(MAX_AWAITED_REFRESHES) {
            let Ok(own) = own_request(&routes, job, &job.recipe) else { continue };
            // While the application fails, the old pages are better than none.
            if self.refresh(&own).await.is_err_and(|failure| failure.is_transient) {
                return;
            }
        }
        // Whatever could not be asked for again is dropped, so that its next visitor fetches it.
        if !old.is_empty() {
            self.invalidator.drop_fetched_before(url, began);
        }
    }

    /// The page's stored responses whose fetch began before `time`, except the one that `request` selects.
    async fn other_variants(&self, request: &CacheRequest, url: &Url, time: Millis) -> Vec<Arc<Entry>> {
        let page = request.rule.keying.key(url);
        let mut entries = Vec::new();
        for dimension in request.rule.site.dimension_ids() {
            let variants = self.store.variants_of_all_copies(&page.clone().in_dimension(dimension)).await;
            entries.extend(variants.into_iter().map(|(entry, _)| entry));
        }
        let is_own = |entry: &Entry| entry.key == request.key && request.selector().matches(&entry.head.variant);
        entries.retain(|entry| entry.head.timing.requested < time && !is_own(entry));
        entries
    }

    /// Whether the job would only fetch again what is fresh.
    pub async fn is_warm(&self, job: &Job) -> bool {
        let Ok(request) = own_request(&self.routing.borrow(), job, &job.recipe) else { return false };
        let Some(entry) = self.store.head(&request.key, request.selector()).await else { return false };
        request.standing(&entry).is_usable()
            && entry.head.provenance.is_discovered == self.discovery.lists(&request.key)
    }

    /// Does a job for which the scheduler has found time.
    pub async fn work(self: Arc<Self>, job: Job) -> Attempt {
        let span = spans::refresh(&job.url.path, job.traceparent.as_deref());
        self.refresh_variants(&job).instrument(span).await
    }

    /// Refreshes the job's own variant. A recache or a warm-up then goes on to the page's other stored variants.
    async fn refresh_variants(&self, job: &Job) -> Attempt {
        let began = clock::now();
        let others = match job.cause {
            // Each variant of a popular page has a job of its own.
            Cause::Warmup if matches!(job.recipe, Recipe::Visitor { .. }) => Vec::new(),
            Cause::Recache | Cause::Warmup if !job.recipe.is_for_other_language() => self.stored_recipes(job).await,
            _ => Vec::new(),
        };
        let recipes = std::iter::once(&job.recipe).chain(others.iter().filter(|recipe| **recipe != job.recipe));
        let mut attempt = Ok(());
        for (index, recipe) in recipes.filter(|recipe| recipe.is_repeatable()).enumerate() {
            let request = own_request(&self.routing.borrow(), job, recipe)?;
            let stored = self.store.peek_head(&request.key, request.selector());
            // The fetch for an earlier recipe may have covered this one.
            if index > 0 && stored.is_some_and(|entry| entry.head.timing.requested >= began) {
                continue;
            }
            match self.refresh(&request).await {
                // A keyed copy is for whatever value a client once sent, so its failure says nothing of the other copies.
                Err(failure) if !failure.is_transient && request.key != request.key.default_copy() => {
                    attempt = Err(failure)
                }
                result => result?,
            }
        }
        attempt
    }

    /// The recipes of the stored variants of the job's page. Addresses come first, since they cover the most visitors.
    async fn stored_recipes(&self, job: &Job) -> Vec<Recipe> {
        let key = self.routing.borrow().key(&job.url).in_dimension(job.dimension);
        let variants = self.store.variants_of_all_copies(&key).await;
        let mut recipes: Vec<_> = variants.iter().map(|(entry, _)| entry.head.provenance.recipe.clone()).collect();
        // Whoever asks for a page at an address has made a job for each of its languages.
        recipes.retain(|recipe| !(recipe.is_for_other_language() && job.recipe.canonical().is_some()));
        recipes.sort_unstable();
        recipes.dedup();
        recipes
    }

    /// Fetches the page whatever the store holds, and returns when all of the page has come.
    async fn refresh(&self, request: &CacheRequest) -> Attempt {
        let began = Instant::now();
        let lookup = Lookup::of(&self.store, request).await;
        let permit = self.collapser.permit_to_refresh(request, &lookup);
        let sourced = self.collapser.fetch_with(request, lookup, permit).await;
        self.see_through(request, sourced, began).await
    }

    /// Reads a refresh's response to its end, so that the fill is not abandoned, and says how the refresh went.
    async fn see_through(&self, request: &CacheRequest, sourced: Sourced, began: Instant) -> Attempt {
        let outcome = sourced.outcome;
        let (parts, mut body) = self.delivery.deliver(request, sourced).into_parts();
        let mut attempt = judge(outcome, parts.status);
        while matches!(outcome, Outcome::Fetched(_, Ok(())))
            && let Some(frame) = body.frame().await
        {
            if frame.is_err() {
                attempt = Err(Failure::transient("the body broke off"));
                break;
            }
        }
        self.activity.note_refusal(&request.key.url(), outcome, parts.status);
        self.activity.note_refresh(began.elapsed());
        attempt
    }
}

/// Whether a refresh has succeeded, and if it has not, whether a later attempt could.
fn judge(outcome: Outcome, status: StatusCode) -> Attempt {
    let is_overloaded = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
    match outcome {
        Outcome::Fetched(_, Ok(())) | Outcome::Revalidated(_) if status.as_u16() < 400 => Ok(()),
        Outcome::Unreachable | Outcome::Fallback { .. } => Err(Failure::transient("the application failed")),
        Outcome::Fetched(_, Err(Refusal::Purged)) => Err(Failure::transient("a purge overtook it")),
        _ if is_overloaded => Err(Failure::transient(format!("status {status}"))),
        _ if !status.is_success() => Err(Failure::lasting(format!("status {status}"))),
        _ => Err(Failure::lasting(format!("not stored: {}", outcome.reason().unwrap_or_default()))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::report::Forward;

    #[test]
    fn a_refresh_is_tried_again_only_if_the_next_attempt_could_go_otherwise() {
        let fetched = |stored| Outcome::Fetched(Forward::Miss, stored);
        for (outcome, status, is_transient) in [
            (fetched(Ok(())), 301, None),
            (fetched(Ok(())), 404, Some(false)),
            (fetched(Err(Refusal::Private)), 200, Some(false)),
            (fetched(Err(Refusal::Purged)), 200, Some(true)),
            (fetched(Err(Refusal::Status)), 429, Some(true)),
            (Outcome::Fallback { ttl: -1 }, 200, Some(true)),
        ] {
            let failure = judge(outcome, StatusCode::from_u16(status).unwrap()).err();
            assert_eq!(failure.map(|failure| failure.is_transient), is_transient, "{outcome:?} {status}");
        }
    }
}
