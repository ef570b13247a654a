//! The RAM tier: a moka cache from each key to its variants.
//!
//! Every change needs the [`Index`], which the store keeps under its lock. So does the first read of a
//! [newcomer](super::newcomers). Any other hit takes no lock.

mod ballast;
mod eviction;
mod held;
mod presence;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use http::HeaderName;
use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use pannier_crds::purge::Strategy;
use parking_lot::Mutex;

use self::ballast::Ballast;
use self::held::{Cache, Held, TimeToLive};
use self::presence::Presence;
use super::Locked;
use super::budget::CatalogRoom;
use super::entry::{Entry, Variants};
use super::index::{self, Index, Updated};
use super::numbered::Numbered;
use super::survey::Usage;
use crate::memory;
use crate::policy::key::{Key, KeyHasher};
use crate::policy::vary::{MAX_VARIANTS, VariantSelector};

pub(super) struct Ram {
    responses: Cache,
    values: Cache,
    ballast: Ballast,
    /// Counts the keys of the index, which has every key that the caches have.
    presence: Presence,
    /// moka may evict while the index is locked, so its listener leaves the work here.
    evicted: Arc<Mutex<Vec<(Held, RemovalCause)>>>,
    /// Purges whose sweep is still under way, and which each read therefore applies for itself.
    unswept: ArcSwap<Vec<Numbered>>,
    /// The room for responses, of which the disk's catalog takes a part.
    capacity: u64,
    /// How much of that room was in use after the last eviction.
    used: AtomicU64,
    catalog: Arc<CatalogRoom>,
}

impl Ram {
    pub fn new(for_responses: u64, for_values: u64, catalog: Arc<CatalogRoom>) -> Self {
        let evicted = Arc::new(Mutex::new(Vec::new()));
        // LRU admits everything, so the request after a miss is a hit even before the disk has the entry.
        let builder = |capacity| {
            let queue = Arc::clone(&evicted);
            let builder = moka::sync::Cache::builder().max_capacity(capacity).weigher(|_, held: &Held| held.weight());
            builder.eviction_policy(EvictionPolicy::lru()).eviction_listener(move |_, held, cause| {
                if cause.was_evicted() {
                    queue.lock().push((held, cause));
                }
            })
        };
        let ballast = Ballast::new(for_responses);
        Self {
            responses: builder(ballast.moka_capacity()).build_with_hasher(KeyHasher::default()),
            values: builder(for_values).expire_after(TimeToLive).build_with_hasher(KeyHasher::default()),
            ballast,
            presence: Presence::for_memory(for_responses),
            evicted,
            unswept: ArcSwap::default(),
            capacity: for_responses,
            used: AtomicU64::new(0),
            catalog,
        }
    }

    fn cache(&self, key: &Key) -> &Cache {
        if key.is_object() { &self.values } else { &self.responses }
    }

    /// The page's variants. This counts as a use of the page. The caller does not hold the lock.
    fn variants(&self, key: &Key, locked: &Mutex<Locked>) -> Option<Variants> {
        if !self.presence.may_have(key) {
            return None;
        }
        match self.responses.get(key) {
            Some(held) => held.into_variants(),
            None => self.read_from_index(&mut locked.lock().index, key),
        }
    }

    /// Finds a page that moka did not have, and gives a newcomer an entry of its own in moka.
    fn read_from_index(&self, index: &mut Index, key: &Key) -> Option<Variants> {
        // Another thread may have just done that.
        let Some(variants) = index.take_from_cohort(key) else { return self.responses.get(key)?.into_variants() };
        // In this order, so that moka does not evict for a weight that the page's cohort has brought in already.
        self.settle_if_due(index, index::weigh(&variants).into());
        self.responses.insert(key.clone(), Held::Variants(Arc::clone(&variants)));
        Some(variants)
    }

    /// For a value, which has no variants.
    pub fn only(&self, key: &Key) -> Option<Arc<Entry>> {
        self.values.get(key)?.into_variants()?.first().cloned()
    }

    pub fn set_only(&self, index: &mut Index, key: &Key, entry: Option<&Arc<Entry>>) {
        if entry.is_some() || !index.variants(key).is_empty() {
            self.set(index, key, entry.into_iter().cloned().collect());
            self.settle(index);
        }
    }

    pub fn get(&self, key: &Key, request: VariantSelector, locked: &Mutex<Locked>) -> Option<Arc<Entry>> {
        // In this order, since a sweep that is no longer listed has left nothing in the cache.
        let (unswept, variants) = (self.unswept.load(), self.variants(key, locked)?);
        let entry = request.choose(variants.iter(), |entry| &entry.head.variant)?;
        for Numbered { purge, .. } in unswept.iter().filter(|numbered| numbered.reaches(entry)) {
            match purge.strategy {
                Strategy::Hard => return None,
                Strategy::Soft => entry.expire(purge.at),
            }
        }
        Some(Arc::clone(entry))
    }

    /// Whether responses have so much room left that one more evicts nothing.
    pub fn is_ample(&self) -> bool {
        self.used.load(Ordering::Relaxed) < self.capacity / 16 * 15
    }

    /// Of responses, and of values.
    pub fn usage(&self, index: &mut Index) -> [Usage; 2] {
        self.settle(index);
        let of_values = (self.values.weighted_size(), self.values.policy().max_capacity().unwrap_or(0));
        [(self.used.load(Ordering::Relaxed), self.capacity), of_values]
    }

    /// What the key's latest response varies on.
    pub fn vary(&self, key: &Key, locked: &Mutex<Locked>) -> Option<Vec<HeaderName>> {
        Some(self.variants(key, locked)?.first()?.head.variant.names.clone())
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
        self.settle_if_due(index, entry.weight());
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
        let Some(updated) = index.update(key, change) else { return false };
        match updated {
            Updated::AddedAsNewcomer => self.presence.add(key),
            Updated::Added(variants) => {
                self.presence.add(key);
                self.cache(key).insert(key.clone(), Held::Variants(variants));
            }
            Updated::Changed(variants) => self.cache(key).insert(key.clone(), Held::Variants(variants)),
            Updated::Removed => {
                self.presence.remove(key);
                self.cache(key).invalidate(key);
            }
        }
        true
    }
}
