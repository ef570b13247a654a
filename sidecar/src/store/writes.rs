//! When each URL was last invalidated by an unsafe request, in a table of fixed size.
//!
//! A slot knows its last write by the whole hash of the URL, and takes the one before to be of every other URL there.
//! So no write is missed, and an unrelated fetch is refused only if two others meet in its slot while it lasts.

use crate::clock::Millis;

const SLOTS: usize = 1 << 15;

/// A purge's number and its time.
pub(super) type Mark = (u64, Millis);

/// The last write's hash, its mark, and the mark of the last one with another hash. A tuple of zeros is allocated
/// without touching its pages.
type Slot = (u64, Mark, Mark);

pub(super) struct Writes(Box<[Slot]>);

impl Writes {
    pub fn new() -> Self {
        Self(vec![(0, (0, 0), (0, 0)); SLOTS].into())
    }

    pub fn record(&mut self, hash: u64, (number, at): Mark) {
        let (owner, last, others) = &mut self.0[hash as usize % SLOTS];
        if *owner != hash {
            (*owner, *others) = (hash, *last);
        }
        *last = (number, at.max(last.1));
    }

    /// No earlier than the last write with `hash`.
    pub fn last(&self, hash: u64) -> Mark {
        let (owner, last, others) = self.0[hash as usize % SLOTS];
        if owner == hash { last } else { others }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IN_ONE_SLOT: [u64; 3] = [7, 7 + SLOTS as u64, 7 + 2 * SLOTS as u64];

    #[test]
    fn writes_to_one_url_spare_the_others_in_its_slot() {
        let (mut writes, [written, other, _]) = (Writes::new(), IN_ONE_SLOT);
        writes.record(written, (1, 10));
        writes.record(written, (2, 20));
        assert_eq!([writes.last(written), writes.last(other)], [(2, 20), (0, 0)]);
    }

    #[test]
    fn a_write_is_not_lost_to_later_ones_in_its_slot() {
        let (mut writes, mut random) = (Writes::new(), fastrand::Rng::with_seed(1));
        let mut truth = [(0, 0); IN_ONE_SLOT.len()];
        for number in 1..200 {
            let url = random.usize(..truth.len());
            truth[url] = (number, number + random.u64(..10));
            writes.record(IN_ONE_SLOT[url], truth[url]);
            for (hash, (number, at)) in IN_ONE_SLOT.into_iter().zip(truth) {
                let known = writes.last(hash);
                assert!(known.0 >= number && known.1 >= at, "{known:?} is before {:?}", (number, at));
            }
        }
    }
}
