//! Tells quickly that RAM lacks a key. A miss asks that several times, and the index would have to be locked to answer.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::policy::key::{Key, KeyHasher};

/// There is one counter for each this many bytes of RAM. No entry weighs so little, so most counters are zero.
const BYTES_PER_COUNTER: u64 = 1 << 10;

/// Any thread may ask, but only the holder of the store's lock may add and remove.
pub(super) struct Presence {
    /// How many of the keys in RAM have their place here. A counter that reaches its maximum stays there.
    counters: Box<[AtomicU8]>,
    hasher: KeyHasher,
}

impl Presence {
    pub fn for_memory(memory: u64) -> Self {
        let count = (memory / BYTES_PER_COUNTER).clamp(1, 1 << 24) as usize;
        let counters = std::iter::repeat_with(AtomicU8::default).take(count).collect();
        Self { counters, hasher: KeyHasher::default() }
    }

    fn counter(&self, key: &Key) -> &AtomicU8 {
        &self.counters[self.hasher.hash_one(key) as u32 as usize % self.counters.len()]
    }

    /// This is true of every key in RAM, and of a few others.
    pub fn may_have(&self, key: &Key) -> bool {
        self.counter(key).load(Ordering::Acquire) > 0
    }

    /// Counts a key that RAM did not have.
    pub fn add(&self, key: &Key) {
        self.change(key, 1);
    }

    /// Stops counting a key that was added.
    pub fn remove(&self, key: &Key) {
        self.change(key, -1);
    }

    fn change(&self, key: &Key, step: i8) {
        let counter = self.counter(key);
        let count = counter.load(Ordering::Relaxed);
        if count < u8::MAX {
            counter.store(count.saturating_add_signed(step), Ordering::Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_present_until_it_is_removed_however_many_others_share_its_counter() {
        for (others, is_forgotten) in [(0, true), (200, true), (300, false)] {
            let (presence, key) = (Presence::for_memory(0), Key::from_text("/kept"));
            let others: Vec<_> = (0..others).map(|number| Key::from_text(&format!("/{number}"))).collect();
            presence.add(&key);
            others.iter().for_each(|other| presence.add(other));
            for other in &others {
                presence.remove(other);
                assert!(presence.may_have(&key));
            }
            presence.remove(&key);
            assert_eq!(!presence.may_have(&key), is_forgotten);
        }
    }
}
