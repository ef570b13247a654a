//! The RAM tier: a moka cache from each key to its variants.
//!
//! Reading takes no lock. Every change needs the [`Index`], which the store keeps under its lock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use http::HeaderName;
use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use pannier_crds::purge::Strategy;
use parking_lot::Mutex;

use super::entry::{Content, Entry};
use super::index::{Index, Variants};
use super::numbered::Numbered;
use super::survey::Usage;
use crate::policy::key::Key;
use crate::policy::object;
use crate::policy::vary::{MAX_VARIANTS, VariantSelector};
use crate::{clock, memory};

/// However short memory is, responses keep one part in this many of their RAM, so that the most popular stay hits.
const KEPT_SHARE: u64 = 8;
/// The most that is evicted for a shortage in one hold of the store's lock.
const MAX_SHRINK: u64 = 16 << 20;

type Evicted = (Arc<Key>, Variants, RemovalCause);

/// Has a value go when its time is up.
struct TimeToLive;

impl moka::Expiry<Key, Variants> for TimeToLive {
    fn expire_after_create(&self, _: &Key, variants: &Variants, _: Instant) -> Option<Duration> {
        Some(Duration::from_millis(object::expires_at(&variants.first()?.head)?.saturating_sub(clock::now())))
    }

    fn expire_after_update(
        &self,
        key: &Key,
        variants: &Variants,
        now: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, variants, now)
    }
}

pub(super) struct Ram {
    /// For responses, and for values.
    caches: [moka::sync::Cache<Key, Variants>; 2],
    /// moka may evict while the index is locked, so its listener leaves the work here.
    evicted: Arc<Mutex<Vec<Evicted>>>,
    /// Purges whose sweep is still under way, and which each read therefore applies for itself.
    unswept: ArcSwap<Vec<Numbered>>,
}

impl Ram {
    pub fn new(for_responses: u64, for_objects: u64) -> Self {
        let evicted = Arc::new(Mutex::new(Vec::new()));
        let weigh = |key: &Key, variants: &Variants| {
            if variants.is_empty() {
                return ballast_weight(key);
            }
            u32::try_from(variants.iter().map(|entry| entry.weight()).sum::<u64>()).unwrap_or(u32::MAX)
        };
        // LRU admits everything, so the request after a miss is a hit even before the disk has the entry.
        let builder = |capacity| {
            let queue = Arc::clone(&evicted);
            let builder = moka::sync::Cache::builder().max_capacity(capacity).weigher(weigh);
            builder.eviction_policy(EvictionPolicy::lru()).eviction_listener(move |key, variants, cause| {
                if cause.was_evicted() {
                    queue.lock().push((key, variants, cause));
                }
            })
        };
        let caches = [builder(for_responses).build(), builder(for_objects).expire_after(TimeToLive).build()];
        Self { caches, evicted, unswept: ArcSwap::default() }
    }

    fn cache(&self, key: &Key) -> &moka::sync::Cache<Key, Variants> {
        &self.caches[usize::from(key.is_object())]
    }

    /// For a value, which has no variants.
    pub fn only(&self, key: &Key) -> Option<Arc<Entry>> {
        self.cache(key).get(key)?.first().cloned()
    }

    pub fn set_only(&self, index: &mut Index, key: &Key, entry: Option<&Arc<Entry>>) {
        if entry.is_some() || !index.variants(key).is_empty() {
            self.set(index, key, entry.into_iter().cloned().collect());
            self.settle(index);
        }
    }

    pub fn get(&self, key: &Key, request: VariantSelector) -> Option<Arc<Entry>> {
        // In this order, since a sweep that is no longer listed has left nothing in the cache.
        let (unswept, variants) = (self.unswept.load(), self.cache(key).get(key)?);
        let entry = request.choose(variants.iter(), |entry| &entry.head.variant)?;
        for Numbered { purge, .. } in unswept.iter().filter(|numbered| numbered.reaches(entry)) {
            match purge.strategy {
                Strategy::Hard => return None,
                Strategy::Soft => entry.expire(purge.at),
            }
        }
        Some(Arc::clone(entry))
    }

    pub fn usage(&self) -> [Usage; 2] {
        self.caches.each_ref().map(|cache| (cache.weighted_size(), cache.policy().max_capacity().unwrap_or(0)))
    }

    /// What the key's latest response varies on.
    pub fn vary(&self, key: &Key) -> Option<Vec<HeaderName>> {
        Some(self.cache(key).get(key)?.first()?.head.variant.names.clone())
    }

    pub fn change_unswept(&self, _: &mut Index, change: impl FnOnce(&mut Vec<Numbered>)) {
        let mut unswept = Vec::clone(&self.unswept.load());
        change(&mut unswept);
        self.unswept.store(Arc::new(unswept));
    }

    /// Adds `entry`, unless the same variant from a later fetch is there. Says whether it did.
    pub fn insert(&self, index: &mut Index, entry: &Arc<Entry>) -> bool {
        let mut variants = index.variants(&entry.key);
        let is_same = |other: &Arc<Entry>| other.head.variant == entry.head.variant;
        let is_later = |other: &Arc<Entry>| other.head.timing.requested > entry.head.timing.requested;
        if variants.iter().any(|other| is_same(other) && is_later(other)) {
            return false;
        }
        variants.retain(|other| !is_same(other));
        variants.truncate(MAX_VARIANTS - 1);
        variants.insert(variants.partition_point(is_later), Arc::clone(entry));
        self.set(index, &entry.key, variants);
        self.settle(index);
        memory::note(entry.head_weight());
        true
    }

    pub fn remove(&self, index: &mut Index, entry: &Arc<Entry>) {
        let mut variants = index.variants(&entry.key);
        variants.retain(|other| !Arc::ptr_eq(other, entry));
        self.set(index, &entry.key, variants);
        self.settle(index);
    }

    /// Takes note of a change in the weight of one of the key's entries.
    pub fn reweigh(&self, index: &mut Index, key: &Key) {
        self.set(index, key, index.variants(key));
        self.settle(index);
    }

    pub fn set(&self, index: &mut Index, key: &Key, variants: Vec<Arc<Entry>>) {
        let is_on_disk = index.remove(key);
        if variants.is_empty() {
            self.cache(key).invalidate(key);
        } else {
            let variants = Variants::from(variants);
            index.add(key, Arc::clone(&variants), is_on_disk);
            self.cache(key).insert(key.clone(), variants);
        }
    }

    /// Evicts about `bytes` of the least recently used responses.
    ///
    /// moka can neither change its capacity nor list entries by their use. So this adds *ballast* for a moment: entries
    /// with no variants, whose keys say what they weigh, and for which moka evicts.
    pub fn shrink(&self, index: &mut Index, bytes: u64) {
        let (used, capacity) = self.usage()[0];
        let target = used.saturating_sub(bytes.min(MAX_SHRINK)).max(capacity / KEPT_SHARE);
        if used <= target {
            return;
        }
        let (total, most) = (capacity.saturating_sub(target), u64::from(u32::MAX));
        let piece = |start: u64| Key::from_text(&format!("{} {start}", (total - start).min(most)));
        let ballast: Vec<_> = (0..total).step_by(most as usize).map(piece).collect();
        ballast.iter().for_each(|key| self.caches[0].insert(key.clone(), Variants::default()));
        self.settle(index);
        ballast.iter().for_each(|key| self.caches[0].invalidate(key));
        self.settle(index);
    }

    /// Evicts down to the capacity, and takes what was evicted out of the index.
    pub fn settle(&self, index: &mut Index) {
        self.caches.iter().for_each(|cache| cache.run_pending_tasks());
        let evicted = std::mem::take(&mut *self.evicted.lock());
        for (key, variants, cause) in evicted {
            if index.holds(&key, &variants) {
                if cause == RemovalCause::Size {
                    crate::metrics::EVICTIONS.with_label_values(&["memory"]).inc_by(variants.len() as u64);
                }
                let is_lost = !index.remove(&key)
                    && key.is_object()
                    && cause == RemovalCause::Size
                    && variants.iter().all(|entry| matches!(entry.content, Content::Memory(_)));
                index.lost_objects += u64::from(is_lost);
            }
        }
    }
}

/// See [`Ram::shrink`].
fn ballast_weight(key: &Key) -> u32 {
    key.as_str().split(' ').next().and_then(|weight| weight.parse().ok()).unwrap_or(0)
}
