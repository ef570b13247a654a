//! The names of one summary, each with a place by which the rest of the summary refers to it.

use std::collections::{BTreeMap, HashMap};

use crate::advice::sampling::{NameId, Vocabulary};
use crate::advice::summary::{Findings, Name};

pub struct Names<'a> {
    vocabulary: &'a Vocabulary,
    by_id: HashMap<u64, usize>,
    /// Several names can be shown as one, such as `cart_*`.
    by_name: BTreeMap<Name, usize>,
    pub all: Vec<(Name, Findings)>,
}

impl<'a> Names<'a> {
    pub fn new(vocabulary: &'a Vocabulary) -> Self {
        Self { vocabulary, by_id: HashMap::new(), by_name: BTreeMap::new(), all: Vec::new() }
    }

    pub fn place(&mut self, id: NameId) -> usize {
        *self.by_id.entry(id.whole).or_insert_with(|| {
            *self.by_name.entry(self.vocabulary.name(id)).or_insert_with_key(|name| {
                self.all.push((name.clone(), Findings::default()));
                self.all.len() - 1
            })
        })
    }

    /// The places of these names, sorted and each once.
    pub fn places(&mut self, ids: impl Iterator<Item = NameId>) -> Vec<usize> {
        let mut places: Vec<_> = ids.map(|id| self.place(id)).collect();
        places.sort_unstable();
        places.dedup();
        places
    }

    pub fn findings(&mut self, place: usize) -> &mut Findings {
        &mut self.all[place].1
    }
}
