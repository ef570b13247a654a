//! What a route's clean fetches show about the names that the route ignores.
//!
//! Once a page is stored, the application no longer sees those names. But the first visitor's own fetch and the clean
//! fetch after it differ in nothing else. One such pair cannot say which of the names mattered, so the pairs of all
//! pages are taken together.

use std::collections::{BTreeMap, HashSet};

use super::names::Names;
use crate::advice::sampling::{Effect, Evidence, Fetch};

/// A name may match the clean fetch with this many values and still be suspect, since a default value does that.
const DEFAULT_VALUES: usize = 2;

/// Counts, for the names that best account for them, the pairs of fetches that differed.
pub fn compare(evidence: &Evidence, names: &mut Names) {
    // For each pair that differed, the page's path and the names that were withheld.
    let mut differing = Vec::new();
    let mut cleared_values = BTreeMap::<usize, HashSet<u32>>::new();
    for observation in &evidence.observations {
        let Fetch::AfterOwn { is_same } = observation.fetch else { continue };
        let withheld = observation.sample.inputs.iter().filter(|input| input.effect == Effect::Withheld);
        if !is_same {
            let path = evidence.vocabulary.path(observation.sample.path);
            differing.push((path, names.places(withheld.map(|input| input.name))));
            continue;
        }
        for input in withheld {
            let name = names.place(input.name);
            names.findings(name).matched_clean += 1;
            cleared_values.entry(name).or_default().insert(input.value);
        }
    }
    loop {
        let mut counts = BTreeMap::<usize, usize>::new();
        differing.iter().flat_map(|(_, withheld)| withheld).for_each(|name| *counts.entry(*name).or_default() += 1);
        let score = |(name, count): (usize, usize)| {
            let cleared = cleared_values.get(&name).map_or(0, HashSet::len);
            (cleared <= count.max(DEFAULT_VALUES)).then_some((name, count as i64 - cleared as i64))
        };
        let scores: Vec<_> = counts.into_iter().filter_map(score).collect();
        let Some(best) = scores.iter().map(|(_, score)| *score).max() else { return };
        let suspects: Vec<_> = scores.iter().filter(|(_, score)| *score == best).map(|(name, _)| *name).collect();
        let is_accounted_for =
            |(_, withheld): &mut (String, Vec<usize>)| withheld.iter().any(|it| suspects.contains(it));
        for (path, withheld) in differing.extract_if(.., is_accounted_for) {
            for name in withheld.into_iter().filter(|name| suspects.contains(name)) {
                names.findings(name).differed_from_clean += 1;
                names.findings(name).note_changed_path(&path);
            }
        }
    }
}
