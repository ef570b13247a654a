//! Fetches that no client waits for: asking the scheduler for them, and making them when it says so.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use futures_util::future::BoxFuture;
use http::header::{ACCEPT, ACCEPT_ENCODING, USER_AGENT};
use http::{HeaderValue, Request, StatusCode};
use http_body_util::BodyExt;
use pannier_crds::url::Url;
use pannier_telemetry::trace;
use tracing::Instrument;

use super::Engine;
use super::exchange::{Exchange, Own};
use super::outcome::Outcome;
use crate::policy::context::Canonical;
use crate::policy::head::Cause;
use crate::policy::key::Key;
use crate::policy::recipe;
use crate::policy::storable::Refusal;
use crate::scheduler::{Attempt, Failure, Job, Priority};
use crate::store::Entry;
use crate::{clock, spans};

/// How many hits make a page worth refreshing before it expires.
const POPULAR: u64 = 5;
const BROWSER_ACCEPT: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7";
pub const OWN_USER_AGENT: &str = concat!("Mozilla/5.0 Pannier/", env!("CARGO_PKG_VERSION"));
/// From the range for documentation. With no address at all, an application could take the fetch for a trusted local one.
const OWN_ADDRESS: &str = "192.0.2.1";

fn lasting(why: impl Into<String>) -> Failure {
    Failure { why: why.into(), is_transient: false }
}

impl Exchange {
    /// A canonical page is refreshed as one, or it would stay stale for all visitors unlike this one.
    pub fn refresh_stale(&self, entry: &Entry) {
        if entry.head.variant.canonical.is_none() {
            return self.refresh_behind();
        }
        self.engine.scheduler.hurry(&self.key, || {
            let work =
                Arc::clone(&self.engine).work(self.engine.job(&self.key, &entry.head.provenance.recipe, Cause::User));
            Some(Box::pin(async { drop(work.await) }))
        });
    }

    /// Fetches the keyed URL into the store, without this request waiting for it.
    pub fn refresh_behind(&self) {
        self.engine.scheduler.hurry(&self.key, || {
            let mut behind = Self { is_keyed_whole: true, ask: self.ask.without_directives(), ..self.plain() };
            if !self.is_keyed_whole {
                let keyed = Url { path: self.request.uri.path().into(), ..self.key.url() };
                behind.request.uri = keyed.target().parse().ok()?;
            }
            let span = spans::refresh(self.key.path(), trace::current().as_deref());
            Some(Box::pin(async { drop(behind.refresh().await) }.instrument(span)))
        });
    }

    /// Has a popular page refreshed once, shortly before it expires.
    pub fn refresh_ahead(&self, entry: &Entry, hits: u64) {
        let recipe = &entry.head.provenance.recipe;
        if hits >= POPULAR
            && self.standing(entry).is_about_to_expire()
            && !entry.is_due.swap(true, Ordering::Relaxed)
            && !recipe.is_empty()
            && self.slice.is_none()
        {
            let (job, scheduler) =
                (self.engine.job(&self.key, recipe, Cause::Ahead), Arc::clone(&self.engine.scheduler));
            tokio::spawn(async move { scheduler.enqueue(&[job], Priority::Autorecache, None).await });
        }
    }

    /// Fetches the page whatever the store holds, and ends when all of it has come. Boxed, since a fetch can lead here.
    fn refresh(self) -> BoxFuture<'static, Attempt> {
        Box::pin(async move {
            let (began, lookup) = (Instant::now(), self.lookup().await);
            let pilot = self.lead_if_first(&lookup);
            let (response, outcome) = self.fetch(lookup, pilot).await;
            let (status, mut body) = (response.status(), response.into_body());
            let transient = |why: String| Err(Failure { why, is_transient: true });
            let mut attempt = match outcome {
                Outcome::Fetched(_, Ok(())) | Outcome::Revalidated(_) if status.as_u16() < 400 => Ok(()),
                Outcome::Unreachable | Outcome::Fallback { .. } => transient("the application failed".into()),
                Outcome::Fetched(_, Err(Refusal::Purged)) => transient("a purge overtook it".into()),
                _ if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                    transient(format!("status {status}"))
                }
                _ if !status.is_success() => Err(lasting(format!("status {status}"))),
                _ => Err(lasting(format!("not stored: {}", outcome.reason().unwrap_or_default()))),
            };
            while matches!(outcome, Outcome::Fetched(_, Ok(())))
                && let Some(frame) = body.frame().await
            {
                if frame.is_err() {
                    attempt = transient("the body broke off".into());
                    break;
                }
            }
            self.engine.activity.note_refusal(&self.key.url(), outcome, status);
            self.engine.activity.note_refresh(began.elapsed());
            attempt
        })
    }
}

impl Engine {
    /// A job for one variant of what is or was stored under `key`.
    pub fn job(&self, key: &Key, recipe: &str, cause: Cause) -> Job {
        self.job_for(key.url(), key.dimension(), recipe, cause)
    }

    fn job_for(&self, url: Url, dimension: u32, recipe: &str, cause: Cause) -> Job {
        let host_id = self.routes.load().rule(&url).and_then(|rule| rule.site.host_id).unwrap_or(0);
        Job { url, dimension, recipe: recipe.into(), cause, host_id, traceparent: trace::current() }
    }

    /// The jobs that fetch `url` in those of its route's dimensions that are `wanted`. None if it bypasses the cache.
    pub fn jobs(&self, url: &Url, wanted: impl Fn(u32) -> bool, recipe: &str, cause: Cause) -> Vec<Job> {
        let routes = self.routes.load();
        let Some(rule) = routes.rule(url).filter(|rule| !rule.spec.bypass) else { return Vec::new() };
        let job = |dimension| self.job_for(rule.keying.key(url).url(), dimension, recipe, cause);
        rule.site.dimension_ids().filter(|id| wanted(*id)).map(job).collect()
    }

    /// The request that Pannier makes by itself for `job`, after `recipe`.
    fn own_exchange(self: &Arc<Self>, job: &Job, recipe: &str) -> Result<Exchange, Failure> {
        let routes = self.routes.load();
        let rule =
            routes.rule(&job.url).filter(|rule| !rule.spec.bypass).ok_or_else(|| lasting("no rule caches it"))?;
        let url = Url { query: rule.keying.key(&job.url).query().into(), ..job.url.clone() };
        let (mut request, ()) = Request::get(recipe::spelling(recipe).map_or_else(|| url.target(), String::from))
            .body(())
            .map_err(|error| lasting(error.to_string()))?
            .into_parts();
        let address = recipe::address(recipe);
        request.headers = recipe::headers(&address.as_ref().map_or_else(|| recipe.into(), recipe::visiting));
        if !request.headers.contains_key(USER_AGENT) {
            let user_agent = match rule.site.dimension(job.dimension) {
                _ if job.dimension == 0 => Some(HeaderValue::from_static(OWN_USER_AGENT)),
                Some(dimension) => dimension.refresh_user_agent.clone(),
                None => return Err(lasting("its dimension is gone")),
            };
            request
                .headers
                .insert(USER_AGENT, user_agent.ok_or_else(|| lasting("its dimension needs a refreshUserAgent"))?);
        }
        if address.is_some() {
            request.headers.insert(ACCEPT, HeaderValue::from_static(BROWSER_ACCEPT));
        }
        request.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        request.headers.insert("x-forwarded-for", HeaderValue::from_static(OWN_ADDRESS));
        rule.site.set_host(&mut request.headers);
        let canonical = address.map(|address| Canonical { scheme: address.scheme().into(), host: address.host.into() });
        let mut exchange = Exchange::new(Arc::clone(self), Arc::clone(rule), &url, job.dimension, request);
        exchange.own = Some(Arc::new(Own { cause: job.cause, recipe: recipe.into(), canonical }));
        Ok(exchange)
    }

    /// Whether the job would only fetch again what is fresh.
    pub async fn is_warm(self: &Arc<Self>, job: &Job) -> bool {
        let Ok(exchange) = self.own_exchange(job, &job.recipe) else { return false };
        self.store.head(&exchange.key, exchange.selecting()).await.is_some_and(|entry| {
            exchange.standing(&entry).is_usable()
                && entry.head.provenance.is_discovered == self.discovery.lists(&exchange.key)
        })
    }

    /// Does what the scheduler has found time for. A recache or warm-up goes on to the page's other stored variants.
    pub async fn work(self: Arc<Self>, job: Job) -> Attempt {
        let span = spans::refresh(&job.url.path, job.traceparent.as_deref());
        self.refresh_variants(job).instrument(span).await
    }

    async fn refresh_variants(self: Arc<Self>, job: Job) -> Attempt {
        let (began, mut recipes) = (clock::now(), vec![job.recipe.clone()]);
        if matches!(job.cause, Cause::Recache | Cause::Warmup) {
            let key = self.routes.load().key(&job.url).in_dimension(job.dimension);
            recipes
                .extend(self.store.variants(&key).await.iter().map(|(entry, _)| entry.head.provenance.recipe.clone()));
            recipes[1..].sort_by_key(|recipe| (recipe::address(recipe).is_none(), recipe.clone()));
            recipes.dedup();
        }
        for (index, recipe) in recipes.iter().filter(|recipe| !recipe.is_empty()).enumerate() {
            let exchange = self.own_exchange(&job, recipe)?;
            let stored = self.store.peek_head(&exchange.key, exchange.selecting());
            if index == 0 || stored.is_none_or(|entry| entry.head.timing.requested < began) {
                exchange.refresh().await?;
            }
        }
        Ok(())
    }
}
