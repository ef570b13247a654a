//! What the cache has been doing since it started, in bounded memory.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::StatusCode;
use pannier_crds::url::Url;
use pannier_telemetry::metrics::Histogram;
use parking_lot::Mutex;

use super::Outcome;
use crate::clock::{self, Millis, millis};
use crate::config::Rule;
use crate::metrics::{CLASSES, OUTCOMES, REQUEST_SECONDS, Requests};
use crate::policy::key::Key;
use crate::store::Entry;

/// How many entries are watched for being the hottest.
const CONTENDERS: usize = 128;
const REFUSAL_SLOTS: usize = 2048;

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

type RefusalSlot = Mutex<Option<(u64, Refused)>>;

pub struct Activity {
    /// Of the requests that are answered from the store; fetched for it; and neither.
    durations: [Histogram; 3],
    unrouted: Requests,
    refreshes: Mutex<Durations>,
    hot: Mutex<Vec<Weak<Entry>>>,
    /// By the hash of the URL. A later URL takes the slot over.
    refusals: Box<[RefusalSlot]>,
    hasher: RandomState,
    last_stored: Mutex<Option<(Key, Box<str>)>>,
}

impl Default for Activity {
    fn default() -> Self {
        let refusals = std::iter::repeat_with(Mutex::default).take(REFUSAL_SLOTS).collect();
        let (refreshes, hot, hasher, last_stored) = Default::default();
        let durations = CLASSES.map(|class| REQUEST_SECONDS.with_label_values(&[class]));
        Self { durations, unrouted: Requests::of("none"), refreshes, hot, refusals, hasher, last_stored }
    }
}

fn hits(entry: &Entry) -> u64 {
    entry.hits.load(Ordering::Relaxed)
}

impl Activity {
    pub(super) fn count(&self, rule: Option<&Arc<Rule>>, outcome: Outcome, began: Instant) {
        rule.map_or(&self.unrouted, |rule| &rule.site.requests).count(outcome.index());
        self.durations[OUTCOMES[outcome.index()].1].observe(began.elapsed().as_secs_f64());
    }

    /// Hits, misses and the rest.
    pub fn requests(&self) -> [u64; 3] {
        self.durations.each_ref().map(Histogram::get_sample_count)
    }

    /// Returns the entry's hits so far. The list is locked only when they double.
    pub(super) fn note_hit(&self, entry: &Arc<Entry>) -> u64 {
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

    pub(super) fn note_refresh(&self, took: Duration) {
        let (mut all, took) = (self.refreshes.lock(), millis(took));
        let min = if all.count == 0 { took } else { all.min.min(took) };
        *all = Durations { count: all.count + 1, total: all.total + took, min, max: all.max.max(took) };
    }

    pub fn refreshes(&self) -> Durations {
        *self.refreshes.lock()
    }

    pub(super) fn note_refusal(&self, url: &Url, outcome: Outcome, status: StatusCode) {
        if let Some(reason) = outcome.reason() {
            let hash = self.hasher.hash_one(url);
            *self.refusals[hash as usize % REFUSAL_SLOTS].lock() =
                Some((hash, Refused { reason, status, at: clock::now() }));
        }
    }

    pub fn refusal(&self, url: &Url) -> Option<Refused> {
        let hash = self.hasher.hash_one(url);
        self.refusals[hash as usize % REFUSAL_SLOTS].lock().filter(|(of, _)| *of == hash).map(|(_, refused)| refused)
    }

    pub(super) fn note_stored(&self, key: &Key, recipe: &str) {
        if key.dimension() == 0 && !recipe.is_empty() {
            *self.last_stored.lock() = Some((key.clone(), recipe.into()));
        }
    }

    /// The host and the recipe of the response that was stored last.
    pub(super) fn last_visitor(&self) -> Option<(String, String)> {
        self.last_stored.lock().as_ref().map(|(key, recipe)| (key.host().into(), recipe.to_string()))
    }
}

fn ranked(entries: &[Weak<Entry>]) -> Vec<Arc<Entry>> {
    let mut entries: Vec<_> = entries.iter().filter_map(Weak::upgrade).collect();
    entries.sort_unstable_by_key(Arc::as_ptr);
    entries.dedup_by(|a, b| Arc::ptr_eq(a, b));
    entries.sort_by_cached_key(|entry| Reverse(hits(entry)));
    entries
}
