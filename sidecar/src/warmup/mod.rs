//! Warm-up: finds the pages that routes and rules want fetched, and feeds them to the scheduler a few at a time.

mod crawl;
mod keep_warm;
pub mod learn;
mod popular;
mod progress;
mod sitemap;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use futures_util::{StreamExt, stream};
use pannier_crds::route::Warmup;
use pannier_crds::url::{Location, Upstream, Url};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

pub use self::progress::Board;
use self::progress::Run;
use crate::config::Site;
use crate::engine::{Refresher, Services, jobs};
use crate::policy::head::Cause;
use crate::policy::vary::digest;
use crate::scheduler::Failure;

/// How long popular pages wait for the sitemaps to be read. A page that is fetched before its sitemap is known is fetched
/// again, to be stored as one that the sitemap lists.
const SITEMAP_WAIT: Duration = Duration::from_secs(2);

/// The URLs that a route's warm-up lists; `None` until its first run has found them.
type Pages = watch::Receiver<Option<Arc<[Box<str>]>>>;

pub struct Warmer {
    pub services: Services,
    pub refresher: Arc<Refresher>,
    pub board: Arc<Board>,
    /// The bytes that one route's list of URLs may take.
    pub budget: usize,
    /// Whether the sidecar has no operator, and so knows no other pods.
    pub is_alone: bool,
}

impl Warmer {
    /// Follows the routes for good, starting over when they change. `ready` fires when the first runs have ended or have
    /// had their time.
    pub async fn run(self: Arc<Self>, ready: CancellationToken) {
        let (began, mut changes) = (Instant::now(), self.services.routing.changes());
        loop {
            self.board.clear();
            self.services.discovery.clear();
            self.services.activity.popularity.keep_only(&self.services.routing.current());
            let (mut tasks, mut first_runs) = (JoinSet::new(), Vec::new());
            for (place, (site, rules)) in self.services.routing.current().sites().enumerate() {
                let (list, pages) = watch::channel(site.warmup.is_none().then(Arc::default));
                if let Some(warmup) = &site.warmup {
                    let (run, ended) = (self.board.add(site.name()), CancellationToken::new());
                    tasks.spawn(Arc::clone(&self).warm_route(
                        place,
                        Arc::clone(site),
                        warmup.clone(),
                        list,
                        run,
                        ended.clone(),
                    ));
                    first_runs.push((site.name(), warmup.ready_timeout, ended));
                }
                for (rule, keep_warm) in rules.iter().filter_map(|rule| Some((rule, rule.spec.keep_warm?))) {
                    let run = self.board.add(format!("{}, rule {}", site.name(), rule.number));
                    tasks.spawn(Arc::clone(&self).keep_warm(Arc::clone(rule), keep_warm, pages.clone(), run));
                }
            }
            let awaited = first_runs.into_iter().map(async |(name, patience, ended)| {
                let deadline = began + Duration::min(patience, Duration::from_secs(86_400));
                if !patience.is_zero()
                    && timeout_at(deadline, ended.cancelled()).await.is_err()
                    && !ready.is_cancelled()
                {
                    tracing::warn!(
                        of = name,
                        "ready before the warm-up has ended, which goes on; see warmup.readyTimeout"
                    );
                }
            });
            let get_ready = async {
                join_all(awaited).await;
                ready.cancel();
                std::future::pending().await
            };
            tokio::select! {
                _ = changes.changed() => {}
                () = self.board.asked.notified() => {}
                () = get_ready => {}
            }
        }
    }

    async fn warm_route(
        self: Arc<Self>,
        place: usize,
        site: Arc<Site>,
        warmup: Warmup,
        list: watch::Sender<Option<Arc<[Box<str>]>>>,
        run: Run,
        ended: CancellationToken,
    ) {
        // The other pods are asked at once, since they may be gone by the time that the application listens.
        let (mut learned, ()) = join(self.learn_popular(&site), sleep(warmup.initial_delay)).await;
        loop {
            let is_first = !ended.is_cancelled();
            if !(learned.pages.is_empty() && warmup.sitemaps.is_empty() && warmup.pages.is_empty()) {
                listening(&site.upstream).await;
            }
            run.begin();
            self.report_learned(&site, &learned, is_first, &run);
            let discovered = CancellationToken::new();
            let discover = async {
                let pages = self.discover(place, &site, &warmup, &run).await;
                list.send_replace(Some(Arc::clone(&pages)));
                discovered.cancel();
                pages
            };
            let warm_popular = async {
                let _ = timeout(SITEMAP_WAIT, discovered.cancelled()).await;
                self.warm_popular(&site, &warmup, &learned.pages, is_first, &run).await;
            };
            let (pages, ()) = join(discover, warm_popular).await;
            drop(learned);
            if !warmup.discover_only {
                run.expect(pages.len());
                stream::iter(0..pages.len())
                    .for_each_concurrent(warmup.concurrency, |index| self.warm_page(&pages[index], is_first, &run))
                    .await;
            }
            run.finish();
            ended.cancel();
            sleep(warmup.every.unwrap_or(Duration::MAX)).await;
            learned = self.learn_popular(&site).await;
        }
    }

    /// The pages that the route caches, each once: its own paths, and then those of its sitemaps.
    async fn discover(&self, place: usize, site: &Arc<Site>, warmup: &Warmup, run: &Run) -> Arc<[Box<str>]> {
        let (routes, mut listed) = (
            self.services.routing.current(),
            crawl::pages(&self.services.origin, site, warmup, self.budget, run).await,
        );
        let rule = |page: &str| Url::parse(page).ok().and_then(|url| Some((routes.rule(&url)?, url)));
        let is_foreign = |page: &str| rule(page).is_none_or(|(rule, _)| !Arc::ptr_eq(&rule.site, site));
        if let Some(page) = listed.iter().find(|page| is_foreign(page)) {
            run.count(page, Err(Failure::lasting("left out, with any others on a host that is not this route's")));
            run.expect(1);
        }
        let key = |page: &str| {
            rule(page)
                .filter(|(rule, _)| !rule.spec.bypass && !is_foreign(page))
                .map(|(rule, url)| rule.keying.key(&url))
        };
        self.services.discovery.set(place, listed.iter().filter_map(|page| key(page)));
        listed.splice(0..0, warmup.pages.iter().map(|page| page.to_string().into()));
        let mut seen = HashSet::new();
        listed.retain(|page| key(page).is_some_and(|key| seen.insert(digest(key.as_str().as_bytes()))));
        listed.into()
    }

    /// In each of its dimensions. A first run passes over what is fresh.
    async fn warm_page(&self, page: &str, is_first: bool, run: &Run) {
        let Ok(Location { address, url }) = Location::parse(page) else { return };
        let mut attempt = Ok(());
        for job in jobs::for_url(&self.services.routing.current(), &url, &address.into(), Cause::Warmup) {
            attempt = attempt.and(self.attempt_unless_warm(&job, is_first).await);
        }
        run.count(&page, attempt);
    }
}

/// In a pod, the application starts only after the sidecar has.
async fn listening(upstream: &Upstream) {
    let port = upstream.port();
    while tokio::net::TcpStream::connect((upstream.authority.host().trim_matches(['[', ']']), port)).await.is_err() {
        sleep(Duration::from_millis(250)).await;
    }
}
