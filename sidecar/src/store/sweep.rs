//! One purge's way through the RAM tier, in steps short enough to take under the store's lock.

use std::collections::HashSet;
use std::sync::Arc;

use pannier_crds::purge::Strategy;

use super::entry::Identity;
use super::index::Index;
use super::numbered::Numbered;
use super::ram::Ram;
use crate::policy::key::Key;

/// The keys, spans and tags that one step looks at.
const STEP: usize = 128;

pub(super) struct Sweep {
    pub of: Numbered,
    /// Counts through the spans and then the tags.
    selector: usize,
    after: Option<Key>,
    pub reached: HashSet<Identity>,
}

impl Sweep {
    pub fn new(of: Numbered) -> Self {
        Self { of, selector: 0, after: None, reached: HashSet::new() }
    }

    /// Returns true when there is no more to do.
    pub fn step(&mut self, ram: &Ram, index: &mut Index) -> bool {
        let purge = Arc::clone(&self.of.purge);
        let selectors = purge.spans.len() + purge.tags.len();
        for _ in 0..STEP {
            if self.selector == selectors {
                break;
            }
            self.after = match purge.spans.get(self.selector) {
                Some(span) => index.next_between(&span.keys, self.after.as_ref()),
                None => index.next_tagged(&purge.tags[self.selector - purge.spans.len()], self.after.as_ref()),
            };
            let Some(key) = &self.after else {
                self.selector += 1;
                continue;
            };
            let (selected, spared): (Vec<_>, _) =
                index.variants(key).into_iter().partition(|entry| self.of.reaches(entry));
            self.reached.extend(selected.iter().map(|entry| entry.identity()));
            selected.iter().for_each(|entry| purge.list(key, &entry.head));
            match purge.strategy {
                Strategy::Hard if !selected.is_empty() => ram.set(index, key, spared),
                _ => selected.iter().for_each(|entry| entry.expire(purge.at)),
            }
        }
        ram.settle(index);
        self.selector == selectors
    }
}
