//! The RAM tier's keys in order and by tag, which let a purge find its entries without a scan; and the census.

use std::collections::btree_map::Entry as Place;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::Range;
use std::sync::Arc;

use super::census::{Census, Tally};
use super::disk::Change;
use super::entry::{Entry, Variants};
use super::newcomers::{Membership, Newcomers};
use crate::policy::key::Key;

pub(super) fn weigh(variants: &[Arc<Entry>]) -> u32 {
    u32::try_from(variants.iter().map(|entry| entry.weight()).sum::<u64>()).unwrap_or(u32::MAX)
}

/// What an update has done to a key.
pub(super) enum Updated {
    Added(Variants),
    /// The key has been added as a [newcomer](super::newcomers).
    AddedAsNewcomer,
    Changed(Variants),
    Removed,
}

struct Slot {
    variants: Variants,
    /// It is there for as long as the key is a newcomer.
    membership: Option<Membership>,
    is_on_disk: bool,
}

#[derive(Default)]
pub(super) struct Index {
    keys: BTreeMap<Key, Slot>,
    /// Each tag with each key that has it. A set for each tag would take three times the RAM where tags are not shared.
    tags: BTreeSet<(Box<str>, Key)>,
    /// Of the keys that the disk does not have. Both are of responses, and then of values.
    ram_only: [Tally; 2],
    on_disk: [Census; 2],
    /// Values that RAM has evicted and the disk did not have.
    pub lost_objects: u64,
    /// The weight of what has come into RAM since RAM last evicted.
    pub unsettled: u64,
    pub newcomers: Newcomers,
}

impl Index {
    /// Gives the key the variants that `change` makes of its present ones. If there are none, the key goes. If
    /// `change` returns `None`, nothing happens.
    pub fn update(
        &mut self,
        key: &Key,
        change: impl FnOnce(&[Arc<Entry>]) -> Option<Vec<Arc<Entry>>>,
    ) -> Option<Updated> {
        let place = self.keys.entry(key.clone());
        let (old, is_on_disk) = match &place {
            Place::Occupied(slot) => (&slot.get().variants[..], slot.get().is_on_disk),
            Place::Vacant(_) => (&[][..], false),
        };
        let new = Variants::from(change(old)?);
        for tag in old.iter().flat_map(|entry| &entry.head.tags) {
            self.tags.remove(&(tag.clone(), key.clone()));
        }
        for tag in new.iter().flat_map(|entry| &entry.head.tags) {
            self.tags.insert((tag.clone(), key.clone()));
        }
        if !is_on_disk {
            self.ram_only[class(key)].remove(old);
            self.ram_only[class(key)].add(&new);
        }
        match place {
            Place::Vacant(_) if new.is_empty() => None,
            Place::Vacant(place) if key.is_object() => {
                place.insert(Slot { variants: Arc::clone(&new), membership: None, is_on_disk });
                Some(Updated::Added(new))
            }
            Place::Vacant(place) => {
                let membership = Some(self.newcomers.join(&new, weigh(&new)));
                place.insert(Slot { variants: new, membership, is_on_disk });
                Some(Updated::AddedAsNewcomer)
            }
            Place::Occupied(slot) if new.is_empty() => {
                slot.remove().leave_cohort(&mut self.newcomers);
                Some(Updated::Removed)
            }
            Place::Occupied(mut slot) => {
                slot.get_mut().leave_cohort(&mut self.newcomers);
                slot.get_mut().variants = Arc::clone(&new);
                Some(Updated::Changed(new))
            }
        }
    }

    /// Has the key leave its cohort, and returns its variants. The result is `None` if the key is no newcomer.
    pub fn take_from_cohort(&mut self, key: &Key) -> Option<Variants> {
        let slot = self.keys.get_mut(key).filter(|slot| slot.membership.is_some())?;
        slot.leave_cohort(&mut self.newcomers);
        // The cohort does not know this copy, and so no longer takes the key with it.
        slot.variants = slot.variants.iter().cloned().collect();
        Some(Arc::clone(&slot.variants))
    }

    /// Removes the key if it still has exactly these `variants`, and says whether it did.
    pub fn remove_evicted(&mut self, key: &Key, variants: &Variants) -> bool {
        self.update(key, |present| std::ptr::eq(present, &**variants).then(Vec::new)).is_some()
    }

    pub fn is_on_disk(&self, key: &Key) -> bool {
        self.keys.get(key).is_some_and(|slot| slot.is_on_disk)
    }

    pub fn set_on_disk(&mut self, key: &Key, is_on_disk: bool) {
        if let Some(slot) = self.keys.get_mut(key) {
            slot.set_on_disk(is_on_disk, &mut self.ram_only[class(key)]);
        }
    }

    pub fn follow(&mut self, change: Change) {
        match change {
            Change::Committed(census, keys) => {
                self.on_disk = census;
                keys.iter().for_each(|(key, is_on_disk)| self.set_on_disk(key, *is_on_disk));
            }
            Change::Evicted(keys) => keys.iter().for_each(|key| self.set_on_disk(key, false)),
            Change::Lost => {
                self.on_disk = Default::default();
                self.keys.iter_mut().for_each(|(key, slot)| slot.set_on_disk(false, &mut self.ram_only[class(key)]));
            }
        }
    }

    pub fn census(&self) -> [Census; 2] {
        [0, 1].map(|class| self.on_disk[class].plus(self.ram_only[class].census()))
    }

    /// The first key in `range` that sorts behind `after`.
    pub fn next_between(&self, range: &Range<Key>, after: Option<&Key>) -> Option<Key> {
        let start = after.map_or(Included(&range.start), Excluded);
        self.keys.range((start, Unbounded)).next().map(|(key, _)| key).filter(|key| **key < range.end).cloned()
    }

    pub fn next_tagged(&self, tag: &str, after: Option<&Key>) -> Option<Key> {
        let start = match after {
            Some(key) => Excluded((Box::from(tag), key.clone())),
            None => Included((Box::from(tag), Key::from_text(""))),
        };
        let (found, key) = self.tags.range((start, Unbounded)).next()?;
        (**found == *tag).then(|| key.clone())
    }

    pub fn variants(&self, key: &Key) -> Vec<Arc<Entry>> {
        self.keys.get(key).map_or_else(Vec::new, |slot| slot.variants.to_vec())
    }
}

fn class(key: &Key) -> usize {
    key.is_object().into()
}

impl Slot {
    fn leave_cohort(&mut self, newcomers: &mut Newcomers) {
        self.membership.take().inspect(|membership| newcomers.leave(*membership));
    }

    fn set_on_disk(&mut self, is_on_disk: bool, ram_only: &mut Tally) {
        match (std::mem::replace(&mut self.is_on_disk, is_on_disk), is_on_disk) {
            (false, true) => ram_only.remove(&self.variants),
            (true, false) => ram_only.add(&self.variants),
            _ => {}
        }
    }
}
