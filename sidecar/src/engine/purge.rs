//! The one purge operation: a selection, soft or hard, with or without a refresh.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use pannier_crds::host::HostPattern;
use pannier_crds::purge::{CachePurgeSpec, Target};
use pannier_crds::url::{Address, Url};
use tracing::Instrument;

use super::Engine;
use super::journal::Record;
use crate::metrics;
use crate::policy::head::Cause;
use crate::policy::key::{ANY_HOST, Key};
use crate::policy::recipe;
use crate::scheduler::{Job, Priority};
use crate::store::{DiskError, Kind, Listed, Purge, Selection};

const AWAIT: Duration = Duration::from_secs(30);

/// A purge that someone asked for.
pub struct Order {
    pub selection: Selection,
    /// The API, and who called it.
    pub via: &'static str,
    pub by: String,
    pub refresh: Option<Refresh>,
    pub reach: Reach,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Here,
    /// Every replica gets it, and the answer does not wait for them.
    Relayed,
    Awaited,
}

#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("purged here and on its way, but not every replica has confirmed it within {} s", AWAIT.as_secs())]
    Unconfirmed,
}

impl PurgeError {
    pub fn status(&self) -> StatusCode {
        if matches!(self, Self::Unconfirmed) { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::INTERNAL_SERVER_ERROR }
    }
}

/// Has what was purged fetched again, and also the paths and URLs that were named but not stored.
pub struct Refresh {
    pub cause: Cause,
    pub batch: Option<String>,
    /// The recipe for a path that is not stored, on a route that names no host and has stored nothing yet.
    pub fallback: Option<String>,
}

impl Order {
    pub fn new(selection: Selection, via: &'static str, by: String) -> Self {
        Self { selection, via, by, refresh: None, reach: Reach::Here }
    }
}

impl Engine {
    /// Applies the purge at once, and sees it through even if the future is dropped. That resolves to the number of
    /// entries reached, once neither the purge nor its refreshes would be lost in a crash.
    pub fn purge(self: &Arc<Self>, order: Order) -> impl Future<Output = Result<u64, PurgeError>> + use<> {
        let Order { selection, via, by, refresh, reach } = order;
        let is_relayed = reach != Reach::Here && self.outbox.get().is_some();
        let specs = if is_relayed { selection.to_specs(refresh.is_some()) } else { Vec::new() };
        let span = tracing::info_span!(
            "purge",
            pannier.purge.via = via,
            pannier.purge.by = by,
            pannier.purge.strategy = ?selection.strategy,
            pannier.purge.entries = tracing::field::Empty,
        );
        let (began, record) = (Instant::now(), Record::new(&selection, via, by));
        let named = refresh
            .is_some()
            .then(|| (selection.targets.clone(), selection.hosts.clone(), selection.dimensions.clone()));
        let routes = self.routes.load_full();
        let purge = Purge::new(selection, |url| routes.key(url));
        let purge = Arc::new(if refresh.is_some() { purge.listing() } else { purge });
        let (durable, engine) = (self.store.purge(Arc::clone(&purge)), Arc::clone(self));
        let finish = async move {
            let reached = durable.await;
            let entries = reached.as_ref().ok().copied();
            metrics::PURGES.with_label_values(&[via]).inc();
            metrics::PURGED_ENTRIES.inc_by(entries.unwrap_or(0));
            metrics::PURGE_SECONDS.observe(began.elapsed().as_secs_f64());
            tracing::Span::current().record("pannier.purge.entries", entries.map(u64::cast_signed));
            if let Some((refresh, (targets, hosts, dimensions))) = refresh.zip(named) {
                let mut jobs = engine.refetches(purge.take_listed().into_iter().collect(), &targets, &refresh);
                jobs.retain(|job| {
                    purge_covers(&hosts, &job.url) && (dimensions.is_empty() || dimensions.contains(&job.dimension))
                });
                if let Err(full) = engine.scheduler.enqueue(&jobs, Priority::Normal, refresh.batch.as_deref()).await {
                    tracing::warn!(pages = jobs.len(), "purged pages are not fetched again: {full}");
                }
            }
            engine.journal.add(record, entries).await;
            engine.relay(&specs, reached.is_ok(), reach).await?;
            Ok(reached?)
        };
        let finished = tokio::spawn(finish.instrument(span));
        async { finished.await.map_err(|_| DiskError::NotDurable)? }
    }

    /// Has the other replicas, if there are any, do what this one has. It `is_applied` if this one need not do it again.
    pub async fn relay(&self, specs: &[CachePurgeSpec], is_applied: bool, reach: Reach) -> Result<(), PurgeError> {
        let Some(outbox) = self.outbox.get() else { return Ok(()) };
        let mut completions = Vec::new();
        for spec in specs {
            completions.push(outbox.add(spec, is_applied, reach == Reach::Awaited).await);
        }
        let all = tokio::time::timeout(AWAIT, futures_util::future::try_join_all(completions));
        if reach != Reach::Awaited || matches!(all.await, Ok(Ok(_))) { Ok(()) } else { Err(PurgeError::Unconfirmed) }
    }

    /// Whether another replica may hold what this one does not.
    pub fn has_replicas(&self) -> bool {
        self.outbox.get().is_some_and(|outbox| outbox.has_replicas())
    }

    /// For what the application has changed. No one is told of it, or waits for the disk unless the future is polled.
    pub fn invalidate(&self, selection: Selection) -> impl Future<Output = Result<u64, DiskError>> + use<> {
        let routes = self.routes.load();
        self.store.purge(Purge::new(selection, |url| routes.key(url)).into())
    }

    /// Drops what is stored of a page, in the key's dimension.
    pub(super) fn drop_page(&self, key: &Key) {
        drop(self.invalidate(Selection {
            dimensions: vec![key.dimension()],
            kind: Kind::Housekeeping,
            ..Selection::hard(vec![Target::Url(key.url())])
        }));
    }

    fn refetches(&self, mut purged: Vec<Listed>, targets: &[Target], refresh: &Refresh) -> Vec<Job> {
        purged.sort_unstable();
        let mut jobs: Vec<_> = purged.iter().map(|(key, recipe)| self.job(key, recipe, refresh.cause)).collect();
        let was_stored = |keys: std::ops::Range<Key>| {
            purged.get(purged.partition_point(|(key, _)| *key < keys.start)).is_some_and(|(key, _)| *key < keys.end)
        };
        let routes = self.routes.load();
        for target in targets {
            match target {
                Target::Url(url) if !was_stored(routes.key(url).family()) => {
                    let known = routes.rule(url).into_iter().flat_map(|rule| rule.site.addresses());
                    let address = known.into_iter().find(|address| address.host == url.host);
                    let recipe = address.or_else(|| Address::parse(&url.host).ok()).map(|address| address.to_string());
                    jobs.extend(self.jobs(url, |_| true, &recipe.unwrap_or_default(), refresh.cause));
                }
                Target::Path(path) if !was_stored(Key::with_path(path)) => {
                    for (host, recipe) in self.visitors(refresh.fallback.as_deref()) {
                        let url = Url { host, path: path.clone(), query: String::new() };
                        jobs.extend(self.jobs(&url, |_| true, &recipe, refresh.cause));
                    }
                }
                _ => {}
            }
        }
        jobs
    }

    /// The host that someone who gives only a path probably means.
    pub fn likely_host(&self) -> String {
        self.visitors(None).into_iter().next().map_or_else(|| "localhost".into(), |(host, _)| host)
    }

    /// The hosts to fetch a bare path for, each with a recipe: those that routes name, or else the one last stored.
    fn visitors(&self, fallback: Option<&str>) -> Vec<(String, String)> {
        let routes = self.routes.load();
        let addresses = routes.sites().flat_map(|(site, _)| site.addresses());
        let mut visitors: Vec<_> = addresses.map(|address| (address.host.clone(), address.to_string())).collect();
        if visitors.is_empty() {
            let last = self.activity.last_visitor();
            let given = || Some((recipe::address(fallback?)?.host, fallback?.to_owned()));
            visitors.extend(last.or_else(given));
        }
        visitors
    }
}

fn purge_covers(hosts: &[HostPattern], url: &Url) -> bool {
    url.host == ANY_HOST || HostPattern::covers(hosts, &url.host)
}
