//! Which keys have been served from disk lately. While RAM is full, only a key that is hit again soon may push others out.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::policy::key::{Key, KeyHasher};

/// One hit is remembered for each this many bytes of RAM, which is fewer hits than RAM has pages.
const BYTES_PER_PLACE: u64 = 64 << 10;

pub(super) struct RecentHits {
    /// A part of the hash of the last key that was hit, among those that the rest of the hash puts in this place.
    places: Box<[AtomicU32]>,
    hasher: KeyHasher,
}

impl RecentHits {
    pub fn for_memory(memory: u64) -> Self {
        let count = (memory / BYTES_PER_PLACE).clamp(64, 1 << 16) as usize;
        Self { places: std::iter::repeat_with(AtomicU32::default).take(count).collect(), hasher: KeyHasher::default() }
    }

    /// Notes a hit, and says whether the key has had another lately.
    pub fn is_repeated(&self, key: &Key) -> bool {
        let hash = self.hasher.hash_one(key);
        let fingerprint = (hash >> 32) as u32;
        self.places[hash as u32 as usize % self.places.len()].swap(fingerprint, Ordering::Relaxed) == fingerprint
    }
}
