//! Turns one route's evidence into its [`Summary`]. This is the last step that sees the hashes of values.

mod clean_fetches;
mod names;
mod page;
mod site;

use std::collections::{BTreeMap, HashMap, HashSet};

use self::names::Names;
use super::sampling::{Effect, Evidence, Input};
use super::summary::{Class, Kind, SUGGESTED_TTL, Summary};
use crate::clock::{Millis, millis};

pub fn summarize(evidence: &Evidence) -> Summary {
    let mut names = Names::new(&evidence.vocabulary);
    clean_fetches::compare(evidence, &mut names);
    let paths = site::compare(evidence, &mut names);
    let traffic = classes(evidence, &mut names);
    Summary {
        samples: evidence.latest.len() as u64,
        names: names.all,
        traffic,
        paths,
        sightings: evidence.signs.sightings(),
    }
}

/// Sorts the latest samples into classes. It goes through them as a cache would, to see which repeat an earlier one.
fn classes(evidence: &Evidence, names: &mut Names) -> Vec<(Class, u64)> {
    // For each page, when it would have been stored, and the values that requests have had since.
    let mut stored = HashMap::<u64, (Millis, HashSet<u32>)>::new();
    let mut classes = BTreeMap::new();
    for sample in &evidence.latest {
        // Between two samples of a page lie as many requests for it as a sample stands for.
        let fresh_for = sample.fresh_for.unwrap_or(millis(SUGGESTED_TTL)).saturating_mul(sample.weight.into());
        let is_repeat = stored.get(&sample.page).is_some_and(|(at, _)| sample.at.saturating_sub(*at) < fresh_for);
        if !is_repeat {
            stored.remove(&sample.page);
        }
        let (_, values) = stored.entry(sample.page).or_insert_with(|| (sample.at, HashSet::new()));
        let mut places = |counts: &dyn Fn(&Input) -> bool| {
            names.places(sample.inputs.iter().filter(|input| counts(input)).map(|input| input.name))
        };
        let class = Class {
            path: evidence.vocabulary.path(sample.path),
            cause: sample.cause.map(String::from),
            lifetime: sample.lifetime,
            varies_on_cookie: sample.varies_on_cookie,
            is_repeat,
            carried: places(&|_| true),
            novel: places(&|input| !values.contains(&input.value)),
            varied: places(&|input| input.name.kind == Kind::Header && input.effect == Effect::Varied),
            set: names.places(sample.set_cookies.iter().copied()),
        };
        values.extend(sample.inputs.iter().map(|input| input.value));
        *classes.entry(class).or_default() += u64::from(sample.weight);
    }
    classes.into_iter().collect()
}
