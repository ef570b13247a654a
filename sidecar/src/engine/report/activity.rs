//! What the cache has been doing since it started, in bounded memory.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::quality::RandomState;
use http::StatusCode;
use pannier_crds::url::Url;
use pannier_telemetry::metrics::Histogram;
use parking_lot::Mutex;

use super::outcome::Outcome;
use super::popular::Popularity;
use crate::clock::{self, Millis, millis};
use crate::config::Rule;
use crate::engine::jobs::Visit;
use crate::metrics::{CLASSES, OUTCOMES, REQUEST_SECONDS, Requests};
use crate::policy::head::Head;
use crate::policy::key::Key;
use crate::store::Entry;

/// How many entries are watched for being the hottest.
const CONTENDERS: usize = 128;
const REFUSALS_KEPT: usize = 2048;
/// The longest name in the DNS.
const MAX_HOST: usize = 253;

/// Why a URL's latest response was not stored.
#[derive(Clone, Copy)]
pub struct Refused {
    pub reason: &'static str,
    pub status: StatusCode,
    pub at: Millis,
}

#[derive(Clone, Copy, Default)]
pub struct Durations {
    pub count: u64,
    pub total: Millis,
    pub min: Millis,
    pub max: Millis,
}

/// A refusal, with the hash and the host of its URL.
type RefusalPlace = Mutex<Option<(u64, Box<str>, Refused)>>;

pub struct Activity {
    pub popularity: Popularity,
    /// How long requests took, for each of the [`CLASSES`]: hits, misses and the rest.
    durations: [Histogram; 3],
    /// Counts the requests for hosts that no route covers.
    unrouted: Requests,
    refreshes: Mutex<Durations>,
    /// The entries that may be among the hottest.
    hot: Mutex<Vec<Weak<Entry>>>,
    /// The latest refusals, placed by the hash of their URL. A later URL with the same place takes it over.
    refusals: Box<[RefusalPlace]>,
    /// A quick hash will do, since two URLs that collide only displace each other.
    hasher: RandomState,
    /// The key and the head of the page that was stored last.
    last_stored: Mutex<Option<(Key, Arc<Head>)>>,
}

fn hits(entry: &Entry) -> u64 {
    entry.hits.load(Ordering::Relaxed)
}

impl Activity {
    /// The counts of popular pages may take `popularity_budget` bytes.
    pub fn new(popularity_budget: usize) -> Self {
        Self {
            popularity: Popularity::new(popularity_budget),
            durations: CLASSES.map(|class| REQUEST_SECONDS.with_label_values(&[class])),
            unrouted: Requests::of("none"),
            refreshes: Mutex::default(),
            hot: Mutex::default(),
            refusals: std::iter::repeat_with(Mutex::default).take(REFUSALS_KEPT).collect(),
            hasher: RandomState::default(),
            last_stored: Mutex::default(),
        }
    }

    pub(in crate::engine) fn count(&self, rule: Option<&Rule>, outcome: Outcome, began: Instant) {
        rule.map_or(&self.unrouted, |rule| &rule.site.requests).count(outcome.index());
        self.durations[OUTCOMES[outcome.index()].1].observe(began.elapsed().as_secs_f64());
    }

    /// How many requests were hits, how many were misses, and how many were neither.
    pub fn requests(&self) -> [u64; 3] {
        self.durations.each_ref().map(Histogram::get_sample_count)
    }

    /// Counts a hit, and returns the entry's hits so far. The list of hot entries is locked only when that number doubles.
    pub(in crate::engine) fn note_hit(&self, entry: &Arc<Entry>) -> u64 {
        let count = entry.hits.fetch_add(1, Ordering::Relaxed) + 1;
        if count.is_power_of_two() {
            let mut hot = self.hot.lock();
            hot.push(Arc::downgrade(entry));
            if hot.len() > 4 * CONTENDERS {
                *hot = ranked(&hot).iter().take(CONTENDERS).map(Arc::downgrade).collect();
            }
        }
        count
    }

    /// The pages in RAM with the most hits since they were stored.
    pub fn hottest(&self, count: usize) -> Vec<(Url, u64)> {
        let mut pages = HashMap::new();
        let entries = ranked(&self.hot.lock());
        entries.iter().for_each(|entry| *pages.entry(entry.key.url()).or_default() += hits(entry));
        let mut pages: Vec<(Url, u64)> = pages.into_iter().collect();
        pages.sort_by_cached_key(|(url, hits)| (Reverse(*hits), url.to_string()));
        pages.into_iter().take(count).collect()
    }

    pub(in crate::engine) fn note_refresh(&self, took: Duration) {
        let took = millis(took);
        let mut all = self.refreshes.lock();
        let min = if all.count == 0 { took } else { all.min.min(took) };
        *all = Durations { count: all.count + 1, total: all.total + took, min, max: all.max.max(took) };
    }

    pub fn refreshes(&self) -> Durations {
        *self.refreshes.lock()
    }

    pub(in crate::engine) fn note_refusal(&self, url: &Url, outcome: Outcome, status: StatusCode) {
        if let Some(reason) = outcome.reason() {
            let hash = self.hasher.hash_one(url);
            let mut place = self.refusals[hash as usize % REFUSALS_KEPT].lock();
            // A site has few hosts, so the text that is there can nearly always stay.
            let kept = place.take().map(|(_, host, _)| host).filter(|host| **host == url.host);
            let host = kept.unwrap_or_else(|| url.host.get(..MAX_HOST).unwrap_or(&url.host).into());
            *place = Some((hash, host, Refused { reason, status, at: clock::now() }));
        }
    }

    pub fn refusal(&self, url: &Url) -> Option<Refused> {
        let hash = self.hasher.hash_one(url);
        let place = self.refusals[hash as usize % REFUSALS_KEPT].lock();
        place.as_ref().filter(|(of, ..)| *of == hash).map(|(.., refused)| *refused)
    }

    /// The refusals of the path and query of `page`, each with the host that it was on.
    pub fn refusals_on_any_host(&self, page: &Url) -> Vec<(String, Refused)> {
        let of_page = |place: &RefusalPlace| {
            let (hash, host, refused) = place.lock().clone()?;
            let url = Url { host: host.into(), ..page.clone() };
            (self.hasher.hash_one(&url) == hash).then_some((url.host, refused))
        };
        self.refusals.iter().filter_map(of_page).collect()
    }

    pub(in crate::engine) fn note_stored(&self, key: &Key, head: &Arc<Head>) {
        if key.dimension() == 0 && head.provenance.recipe.is_repeatable() {
            *self.last_stored.lock() = Some((key.clone(), Arc::clone(head)));
        }
    }

    /// The host and the recipe of the response that was stored last.
    pub fn last_visit(&self) -> Option<Visit> {
        let (key, head) = self.last_stored.lock().clone()?;
        Some(Visit { host: key.host().into(), recipe: head.provenance.recipe.clone() })
    }
}

/// The entries that are still alive, each once, and those with the most hits first.
fn ranked(entries: &[Weak<Entry>]) -> Vec<Arc<Entry>> {
    let mut entries: Vec<_> = entries.iter().filter_map(Weak::upgrade).collect();
    entries.sort_unstable_by_key(Arc::as_ptr);
    entries.dedup_by(|a, b| Arc::ptr_eq(a, b));
    entries.sort_by_cached_key(|entry| Reverse(hits(entry)));
    entries
}
