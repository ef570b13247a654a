//! The RAM tier: a moka cache from each key to its variants.
//!
//! Reading takes no lock. Every change needs the [`Index`], which the store keeps under its lock.
//!
//! moka can neither change its capacity nor list entries by their use. So room is taken from it with *ballast*: entries
//! with no variants, whose keys say what they weigh, and for which moka evicts.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use http::HeaderName;
use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use pannier_crds::purge::Strategy;
use parking_lot::Mutex;

use super::budget::CatalogRoom;
use super::entry::{Content, Entry};
use super::index::{Index, Variants};
use super::numbered::Numbered;
use super::survey::Usage;
use crate::policy::key::{Key, KeyHasher};
use crate::policy::object;
use crate::policy::vary::{MAX_VARIANTS, VariantSelector};
use crate::{clock, memory};

/// However short memory is, responses keep one part in this many of their RAM, so that the most popular stay hits.
const KEPT_SHARE: u64 = 8;
/// The most that is evicted for a shortage in one hold of the store's lock.
const MAX_SHRINK: u64 = 16 << 20;
/// Evicting costs much the same for one entry as for many, so it waits until one part in this many of the room has come in.
const SETTLING_SHARE: u64 = 256;
/// The catalog's ballast changes in steps of this size.
const BALLAST_STEP: u64 = 64 << 10;

type Cache = moka::sync::Cache<Key, Variants, KeyHasher>;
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
    caches: [Cache; 2],
    /// moka may evict while the index is locked, so its listener leaves the work here.
    evicted: Arc<Mutex<Vec<Evicted>>>,
    /// Purges whose sweep is still under way, and which each read therefore applies for itself.
    unswept: ArcSwap<Vec<Numbered>>,
    /// The room for responses, of which the disk's catalog takes a part.
    capacity: u64,
    catalog: Arc<CatalogRoom>,
}

impl Ram {
    pub fn new(for_responses: u64, for_objects: u64, catalog: Arc<CatalogRoom>) -> Self {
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
        let caches = [builder(for_responses), builder(for_objects).expire_after(TimeToLive)];
        let caches = caches.map(|builder| builder.build_with_hasher(KeyHasher::default()));
        Self { caches, evicted, unswept: ArcSwap::default(), capacity: for_responses, catalog }
    }

    fn cache(&self, key: &Key) -> &Cache {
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

    /// The same as [`Self::get`], for a key that is likely to be absent. moka keeps no record of such a miss.
    pub fn get_unlikely(&self, key: &Key, request: VariantSelector) -> Option<Arc<Entry>> {
        self.cache(key).contains_key(key).then(|| self.get(key, request))?
    }

    /// Whether responses have so much room left that one more evicts nothing.
    pub fn is_ample(&self) -> bool {
        self.caches[0].weighted_size() < self.capacity / 16 * 15
    }

    pub fn usage(&self, index: &mut Index) -> [Usage; 2] {
        self.settle(index);
        self.caches.each_ref().map(|cache| (cache.weighted_size(), cache.policy().max_capacity().unwrap_or(0)))
    }

    /// What the key's latest response varies on.
    pub fn vary(&self, key: &Key) -> Option<Vec<HeaderName>> {
        let variants = self.cache(key).contains_key(key).then(|| self.cache(key).get(key))??;
        Some(variants.first()?.head.variant.names.clone())
    }

    pub fn change_unswept(&self, _: &mut Index, change: impl FnOnce(&mut Vec<Numbered>)) {
        let mut unswept = Vec::clone(&self.unswept.load());
        change(&mut unswept);
        self.unswept.store(Arc::new(unswept));
    }

    /// Adds `entry`, unless the same variant from a later fetch is there. Says whether it did.
    pub fn insert(&self, index: &mut Index, entry: &Arc<Entry>) -> bool {
        let is_same = |other: &Arc<Entry>| other.head.variant == entry.head.variant;
        let is_later = |other: &Arc<Entry>| other.head.timing.requested > entry.head.timing.requested;
        let is_added = self.update(index, &entry.key, |present| {
            if present.iter().any(|other| is_same(other) && is_later(other)) {
                return None;
            }
            let others = present.iter().filter(|other| !is_same(other));
            let mut variants: Vec<_> = others.take(MAX_VARIANTS - 1).cloned().collect();
            variants.insert(variants.partition_point(is_later), Arc::clone(entry));
            Some(variants)
        });
        memory::note(entry.head_weight());
        index.unsettled += entry.weight();
        if index.unsettled >= self.capacity / SETTLING_SHARE {
            self.settle(index);
        }
        is_added
    }

    /// Puts `new` in the place of `old`, if RAM still has that very entry.
    pub fn replace(&self, index: &mut Index, old: &Arc<Entry>, new: Option<&Arc<Entry>>) {
        self.update(index, &old.key, |present| {
            let replaced = present.iter().filter_map(|other| if Arc::ptr_eq(other, old) { new } else { Some(other) });
            present.iter().any(|other| Arc::ptr_eq(other, old)).then(|| replaced.cloned().collect())
        });
        self.settle(index);
    }

    /// Takes note of a change in the weight of one of the key's entries.
    pub fn reweigh(&self, index: &mut Index, key: &Key) {
        self.set(index, key, index.variants(key));
        self.settle(index);
    }

    pub fn set(&self, index: &mut Index, key: &Key, variants: Vec<Arc<Entry>>) {
        self.update(index, key, |_| Some(variants));
    }

    /// See [`Index::update`]. Says whether anything happened.
    fn update(
        &self,
        index: &mut Index,
        key: &Key,
        change: impl FnOnce(&[Arc<Entry>]) -> Option<Vec<Arc<Entry>>>,
    ) -> bool {
        match index.update(key, change) {
            Some(variants) if variants.is_empty() => self.cache(key).invalidate(key),
            Some(variants) => self.cache(key).insert(key.clone(), variants),
            None => return false,
        }
        true
    }

    /// Evicts about `bytes` of the least recently used responses, by adding ballast for a moment.
    pub fn shrink(&self, index: &mut Index, bytes: u64) {
        let (used, capacity) = self.usage(index)[0];
        let kept = capacity / KEPT_SHARE + self.catalog.used.load(Ordering::Relaxed);
        let target = used.saturating_sub(bytes.min(MAX_SHRINK)).max(kept);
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
        index.unsettled = 0;
        self.renew_catalog_ballast(index);
        self.caches.iter().for_each(|cache| cache.run_pending_tasks());
        let evicted = std::mem::take(&mut *self.evicted.lock());
        let mut for_size = 0;
        for (key, variants, cause) in evicted {
            let is_only_copy = key.is_object()
                && !index.is_on_disk(&key)
                && variants.iter().all(|entry| matches!(entry.content, Content::Memory(_)));
            if !variants.is_empty() && index.remove_evicted(&key, &variants) && cause == RemovalCause::Size {
                for_size += variants.len() as u64;
                index.lost_objects += u64::from(is_only_copy);
            }
        }
        if for_size > 0 {
            crate::metrics::EVICTIONS.with_label_values(&["memory"]).inc_by(for_size);
        }
    }

    /// Inserting the ballast anew also keeps it from being the least recently used.
    fn renew_catalog_ballast(&self, index: &mut Index) {
        let weight = self.catalog.used.load(Ordering::Relaxed).min(u32::MAX.into()) / BALLAST_STEP * BALLAST_STEP;
        let ballast = (weight > 0).then(|| Key::from_text(&format!("{weight} catalog")));
        if let Some(former) = index.catalog_ballast.as_ref().filter(|_| index.catalog_ballast != ballast) {
            self.caches[0].invalidate(former);
        }
        ballast.iter().for_each(|key| self.caches[0].insert(key.clone(), Variants::default()));
        index.catalog_ballast = ballast;
    }
}

fn ballast_weight(key: &Key) -> u32 {
    key.as_str().split(' ').next().and_then(|weight| weight.parse().ok()).unwrap_or(0)
}
