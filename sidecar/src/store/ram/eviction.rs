//! Has moka evict, and takes what moka has evicted out of the index. Together that is called *settling*.

use std::sync::atomic::Ordering;

use moka::notification::RemovalCause;

use super::Ram;
use super::held::{Held, own_key};
use crate::metrics::EVICTIONS;
use crate::policy::key::Key;
use crate::store::entry::{Content, Variants};
use crate::store::index::Index;
use crate::store::newcomers::{Cohort, CohortId};

/// However short memory is, responses keep one part in this many of their RAM, so that the most popular stay hits.
const KEPT_SHARE: u64 = 8;
/// The most that is evicted for a shortage in one hold of the store's lock.
const MAX_SHRINK: u64 = 16 << 20;
/// Evicting costs much the same for one entry as for many, so it waits until one part in this many of the room has come in.
/// A cohort is closed at the same weight.
const SETTLING_SHARE: u64 = 256;
/// The catalog's part of the room changes in steps of this size.
const CATALOG_STEP: u64 = 64 << 10;

fn cohort_key(id: CohortId) -> Key {
    own_key("cohort", id.into())
}

impl Ram {
    /// Notes that `weight` has come into RAM, and settles if enough has come.
    pub(super) fn settle_if_due(&self, index: &mut Index, weight: u64) {
        index.unsettled += weight;
        if index.unsettled >= self.capacity / SETTLING_SHARE {
            self.settle(index);
        }
    }

    /// Evicts down to the capacity.
    pub fn settle(&self, index: &mut Index) {
        self.settle_leaving(index, 0);
    }

    /// Evicts about `bytes` of the least recently used responses.
    pub fn shrink(&self, index: &mut Index, bytes: u64) {
        let (used, capacity) = self.usage(index)[0];
        let kept = capacity / KEPT_SHARE + self.catalog.used.load(Ordering::Relaxed);
        let target = used.saturating_sub(bytes.min(MAX_SHRINK)).max(kept);
        if used > target {
            self.settle_leaving(index, capacity.saturating_sub(target));
            self.settle(index);
        }
    }

    /// Evicts until `free` bytes of the room for responses are unused.
    fn settle_leaving(&self, index: &mut Index, free: u64) {
        index.unsettled = 0;
        self.values.run_pending_tasks();
        let catalog = self.catalog.used.load(Ordering::Relaxed) / CATALOG_STEP * CATALOG_STEP;
        self.disband_deserted_cohorts(index);
        let mut closed = index.newcomers.close_cohort(self.capacity / SETTLING_SHARE);
        loop {
            let uncounted = index.newcomers.uncounted_weight();
            let ballast = self.ballast.set(&self.responses, uncounted + (catalog + free).cast_signed());
            // The cohort comes after the ballast, which has stood for its members until now.
            if let Some((id, weight)) = closed.take() {
                self.responses.insert(cohort_key(id), Held::Cohort { id, weight });
            }
            self.responses.run_pending_tasks();
            let has_ballast = self.follow_evictions(index);
            // A cohort that had lost members has freed less than moka thinks.
            if has_ballast && index.newcomers.uncounted_weight() == uncounted {
                let counted = self.responses.weighted_size().saturating_sub(ballast);
                self.used.store(counted.saturating_add_signed(uncounted) + catalog, Ordering::Relaxed);
                return;
            }
        }
    }

    /// Keeps the weight that cohorts have lost within what less ballast can make up for. Otherwise a site that purges much
    /// would have pages evicted from a RAM that is not full. Those who are left in such a cohort get entries of their own.
    fn disband_deserted_cohorts(&self, index: &mut Index) {
        while index.newcomers.uncounted_weight() < -self.capacity.cast_signed()
            && let Some(id) = index.newcomers.most_deserted()
        {
            self.responses.invalidate(&cohort_key(id));
            for member in index.newcomers.take_cohort(id).iter().flat_map(Cohort::members) {
                let Some(key) = member.first().map(|entry| &entry.key) else { continue };
                if let Some(variants) = index.take_from_cohort(key) {
                    self.responses.insert(key.clone(), Held::Variants(variants));
                }
            }
        }
    }

    /// Takes what moka has evicted out of the index. Says whether moka has left the ballast alone.
    fn follow_evictions(&self, index: &mut Index) -> bool {
        let evicted = std::mem::take(&mut *self.evicted.lock());
        let (mut for_size, mut has_ballast) = (0, true);
        for (held, cause) in evicted {
            match held {
                Held::Variants(variants) => for_size += self.remove_evicted(index, &variants, cause),
                Held::Cohort { id, .. } => {
                    for member in index.newcomers.take_cohort(id).iter().flat_map(Cohort::members) {
                        for_size += self.remove_evicted(index, &member, cause);
                    }
                }
                Held::Ballast(_) => has_ballast = false,
            }
        }
        if for_size > 0 {
            EVICTIONS.with_label_values(&["memory"]).inc_by(for_size);
        }
        has_ballast
    }

    /// Removes the key of `variants` unless it has changed since. Returns how many entries have gone for lack of room.
    fn remove_evicted(&self, index: &mut Index, variants: &Variants, cause: RemovalCause) -> u64 {
        let Some(key) = variants.first().map(|entry| &entry.key) else { return 0 };
        let is_only_copy = key.is_object()
            && !index.is_on_disk(key)
            && variants.iter().all(|entry| matches!(entry.content, Content::Memory(_)));
        if !index.remove_evicted(key, variants) {
            return 0;
        }
        self.presence.remove(key);
        if cause != RemovalCause::Size {
            return 0;
        }
        index.lost_objects += u64::from(is_only_copy);
        variants.len() as u64
    }
}
