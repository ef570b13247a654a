//! A route's `warmup.popular`: fetches the pages that the route's pods have served most, from this pod's application.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use pannier_crds::route::Warmup;
use pannier_crds::sync::MAX_REPLICAS;
use tokio::time::{Instant, sleep};

use super::Warmer;
use super::learn::{self, Learned};
use super::progress::Run;
use crate::config::Site;
use crate::engine::{PopularPage, jobs};
use crate::scheduler::{Attempt, Job};

/// How long an application that listens, but fails every page, is taken to be still starting.
const STARTING: Duration = Duration::from_secs(10);
const STARTING_PAUSE: Duration = Duration::from_millis(500);

impl Warmer {
    /// Asks the route's other pods. This pod inherits their counts, since it may be asked before it has served anything.
    pub(super) async fn learn_popular(&self, site: &Arc<Site>) -> Learned {
        if site.popular_pages() == 0 {
            return Learned::default();
        }
        let learned = learn::learn(&self.services, site, self.budget).await;
        self.services.activity.popularity.inherit(site, &learned.pages);
        learned
    }

    /// Notes in the run's progress what was learned, and why that may be less than expected.
    pub(super) fn report_learned(&self, site: &Site, learned: &Learned, is_first: bool, run: &Run) {
        if site.popular_pages() == 0 {
            return;
        }
        run.note_popular(learned.pages.len(), learned.pods);
        for (pod, why) in &learned.silent {
            run.note_fault(&format!("pod {pod}"), &format!("its popular pages are not known: {why}"));
        }
        if self.is_alone && is_first {
            let why = "a sidecar that runs alone has no other pods to learn from, so warmup.popular fetches nothing at \
                       its start; a later run fetches the pages that this sidecar has served most";
            run.note_fault(&"warmup.popular", why);
        } else if !self.services.peers.unlisted(std::slice::from_ref(&site.route)).is_empty() {
            let why = format!("a route of over {MAX_REPLICAS} pods must be shared for its pods to know each other");
            run.note_fault(&"warmup.popular", &why);
        }
    }

    /// Fetches the `pages` in their order. A first run passes over what is fresh.
    pub(super) async fn warm_popular(
        &self,
        site: &Site,
        warmup: &Warmup,
        pages: &[PopularPage],
        is_first: bool,
        run: &Run,
    ) {
        if !pages.is_empty() {
            run.expect(pages.len());
        }
        let (began, has_answered) = (Instant::now(), AtomicBool::new(false));
        let is_starting = || is_first && !has_answered.load(Ordering::Relaxed) && began.elapsed() < STARTING;
        let warm = async |index: usize| {
            let page = &pages[index];
            let job = jobs::for_popular(&self.services.routing.current(), page.url(), page.dimension, &page.recipe);
            let mut attempt = self.attempt_unless_warm(&job, is_first).await;
            while is_transient(&attempt) && is_starting() {
                sleep(STARTING_PAUSE).await;
                attempt = self.attempt_unless_warm(&job, is_first).await;
            }
            has_answered.fetch_or(!is_transient(&attempt), Ordering::Relaxed);
            if attempt.is_err() && !is_transient(&attempt) {
                self.services.activity.popularity.forget(site, page);
            }
            run.count(&job.url, attempt);
        };
        stream::iter(0..pages.len()).for_each_concurrent(warmup.concurrency, warm).await;
    }

    pub(super) async fn attempt_unless_warm(&self, job: &Job, passes_over_fresh: bool) -> Attempt {
        if passes_over_fresh && self.refresher.is_warm(job).await {
            return Ok(());
        }
        self.services.scheduler.attempt(job.clone()).await
    }
}

fn is_transient(attempt: &Attempt) -> bool {
    attempt.as_ref().is_err_and(|failure| failure.is_transient)
}
