//! Which fetches were lately of no use to other requests, in a table of fixed size that takes no lock.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::clock::Millis;

/// The table has this many groups of places. A hash belongs in one group, where it displaces the least recently used.
const GROUPS: usize = 2048;
const PLACES_PER_GROUP: usize = 4;
/// A fetch is forgotten when it has not been asked about for this many seconds.
const IDLE_SECONDS: u32 = 600;

/// Each place has half of a hash, and then the second at which that hash was last used.
type Group = [AtomicU64; PLACES_PER_GROUP];

/// A race, or two hashes that look alike, only cost a request that is collapsed or not when it should have been otherwise.
#[derive(Default)]
pub struct Unshared(OnceLock<Box<[Group]>>);

fn place_for(hash: u64, now: Millis) -> u64 {
    hash & !u64::from(u32::MAX) | u64::from((now / 1000) as u32)
}

fn idle_seconds(place: &AtomicU64, now: Millis) -> u32 {
    ((now / 1000) as u32).saturating_sub(place.load(Ordering::Relaxed) as u32)
}

impl Unshared {
    fn find(&self, hash: u64) -> Option<&AtomicU64> {
        self.0.get()?[hash as usize % GROUPS].iter().find(|place| place.load(Ordering::Relaxed) >> 32 == hash >> 32)
    }

    /// The clock is read only if the table has the hash, which it has not for most misses.
    pub fn contains(&self, hash: u64, read_clock: impl FnOnce() -> Millis) -> bool {
        let Some(place) = self.find(hash) else { return false };
        let now = read_clock();
        let is_recent = idle_seconds(place, now) < IDLE_SECONDS;
        if is_recent {
            place.store(place_for(hash, now), Ordering::Relaxed);
        }
        is_recent
    }

    pub fn insert(&self, hash: u64, now: Millis) {
        let groups = self.0.get_or_init(|| std::iter::repeat_with(Group::default).take(GROUPS).collect());
        let least_used = || groups[hash as usize % GROUPS].iter().max_by_key(|place| idle_seconds(place, now));
        self.find(hash).or_else(least_used).inspect(|place| place.store(place_for(hash, now), Ordering::Relaxed));
    }

    pub fn remove(&self, hash: u64) {
        self.find(hash).inspect(|place| place.store(0, Ordering::Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::T0;

    #[test]
    fn a_hash_stays_while_it_is_asked_about_and_the_least_used_of_a_group_gives_way() {
        let (unshared, in_one_group) = (Unshared::default(), |n: u64| (n + 1) << 32);
        (0..4).for_each(|n| unshared.insert(in_one_group(n), T0 + n * 1000));
        assert!(unshared.contains(in_one_group(0), || T0 + 500_000));
        unshared.insert(in_one_group(4), T0 + 500_000);
        assert!(!unshared.contains(in_one_group(1), || T0 + 500_000));
        let kept: Vec<_> = (0..5).filter(|n| unshared.contains(in_one_group(*n), || T0 + 700_000)).collect();
        assert_eq!(kept, [0, 4]);
    }
}
