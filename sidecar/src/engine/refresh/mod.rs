//! Refreshes, which are the fetches that no client waits for. This is the fifth phase of a request, which asks the
//! scheduler for them, and it is also the work that the scheduler runs when the application has time.

mod own_request;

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
use super::jobs;
use super::lookup::Lookup;
use super::report::{Activity, Outcome};
use super::request::CacheRequest;
use super::source::Sourced;
use crate::config::Routing;
use crate::policy::head::Cause;
use crate::policy::recipe::Recipe;
use crate::policy::storable::Refusal;
use crate::scheduler::{Attempt, Failure, Job, Priority, Scheduler};
use crate::store::{Entry, Store};
use crate::{clock, spans};

/// How many hits make a page worth refreshing before it expires.
const POPULAR: u64 = 5;

pub struct Refresher {
    pub(super) routing: Arc<Routing>,
    pub(super) store: Arc<Store>,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) collapser: Collapser,
    pub(super) delivery: Delivery,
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
        } else if matches!(sourced.outcome, Outcome::Fetched(_, Err(Refusal::IgnoredQuery))) {
            self.refresh_behind(request);
        }
    }

    /// Counts a hit, and has a popular page refreshed once, shortly before the page expires.
    pub(super) fn note_hit(&self, request: &CacheRequest, entry: &Arc<Entry>) {
        let recipe = &entry.head.provenance.recipe;
        if self.activity.note_hit(entry) >= POPULAR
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
            return self.refresh_behind(request);
        }
        // A canonical page is refreshed from its own recipe, or it would stay stale for all visitors unlike this one.
        self.scheduler.hurry(&request.key, || {
            let job = jobs::for_key(&self.routing.borrow(), &request.key, &entry.head.provenance.recipe, Cause::User);
            let work = Arc::clone(self).work(job);
            Some(Box::pin(async { drop(work.await) }))
        });
    }

    /// Fetches the URL in the request's key into the store, with the request's own headers.
    fn refresh_behind(self: &Arc<Self>, request: &CacheRequest) {
        self.scheduler.hurry(&request.key, || {
            let facts = request.facts.without_directives();
            let mut behind = CacheRequest { is_keyed_whole: true, facts, ..request.subrequest() };
            if !request.is_keyed_whole {
                let keyed = Url { path: request.message.uri.path().into(), ..request.key.url() };
                behind.message.uri = keyed.target().parse().ok()?;
            }
            let span = spans::refresh(request.key.path(), trace::current().as_deref());
            let refresher = Arc::clone(self);
            Some(Box::pin(async move { drop(refresher.refresh(&behind).await) }.instrument(span)))
        });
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
            Cause::Recache | Cause::Warmup => self.stored_recipes(job).await,
            _ => Vec::new(),
        };
        let recipes = std::iter::once(&job.recipe).chain(others.iter().filter(|recipe| **recipe != job.recipe));
        for (index, recipe) in recipes.filter(|recipe| recipe.is_repeatable()).enumerate() {
            let request = own_request(&self.routing.borrow(), job, recipe)?;
            let stored = self.store.peek_head(&request.key, request.selector());
            // The fetch for an earlier recipe may have covered this one.
            let is_covered = index > 0 && stored.is_some_and(|entry| entry.head.timing.requested >= began);
            if !is_covered {
                self.refresh(&request).await?;
            }
        }
        Ok(())
    }

    /// The recipes of the stored variants of the job's page. Addresses come first, since they cover the most visitors.
    async fn stored_recipes(&self, job: &Job) -> Vec<Recipe> {
        let key = self.routing.borrow().key(&job.url).in_dimension(job.dimension);
        let variants = self.store.variants(&key).await;
        let mut recipes: Vec<_> = variants.iter().map(|(entry, _)| entry.head.provenance.recipe.clone()).collect();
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
