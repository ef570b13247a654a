//! Counts how often each page is served, on the routes that have `warmup.popular`, so that a new pod can be told.
//!
//! The counts are kept apart from the store. So a page's count outlasts a refresh, a purge and an eviction.

mod page;
mod ranking;

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use parking_lot::Mutex;

pub use self::page::PopularPage;
use self::ranking::{Limits, Ranking, Serving};
use crate::clock;
use crate::config::{Routes, Site};
use crate::engine::request::CacheRequest;
use crate::policy::fields::members;
use crate::policy::head::Head;

/// The most hits of one entry that are counted at a time.
const MAX_STEP: u64 = 64;

pub struct Popularity {
    /// The ranking of each route, by the route's name.
    rankings: Mutex<HashMap<String, Ranking>>,
    /// The bytes that all the rankings together may take.
    budget: usize,
    hasher: RandomState,
}

impl Popularity {
    pub fn new(budget: usize) -> Self {
        Self { rankings: Mutex::default(), budget, hasher: RandomState::new() }
    }

    /// Counts a hit, which is the entry's hit number `hits`. Most hits of a popular entry are counted later, in one step.
    pub(in crate::engine) fn note_hit(&self, request: &CacheRequest, head: &Head, hits: u64) {
        if request.rule.site.popular_pages() > 0 && hits.is_multiple_of(step_at(hits)) {
            self.count(request, head, step_at(hits), hits);
        }
    }

    /// Counts a request that had to wait for a fetch of the stored page.
    pub(in crate::engine) fn note_miss(&self, request: &CacheRequest, head: &Head) {
        if request.rule.site.popular_pages() > 0 {
            self.count(request, head, 1, 1);
        }
    }

    fn count(&self, request: &CacheRequest, head: &Head, step: u64, so_far: u64) {
        let Some(recipe) = page::recipe_to_count(request, head) else { return };
        let key = &request.key;
        let id = self.hasher.hash_one((key.host(), key.path(), key.query(), key.dimension(), &*recipe));
        let client = self.hasher.hash_one(members(&request.message.headers, "x-forwarded-for").next());
        let describe = || {
            let page = PopularPage::new(key, recipe.into_owned());
            let clients_needed = page.clients_needed(&request.rule)?;
            Some((page, clients_needed))
        };
        self.change(&request.rule.site, |ranking| ranking.count(id, Serving { step, so_far, client }, describe));
    }

    /// The route's most popular pages that may be told to another pod, the most popular first.
    pub fn top(&self, site: &Site, count: usize) -> Vec<PopularPage> {
        self.change(site, |ranking| ranking.top(count))
    }

    /// Takes over what other pods have counted, so that this pod can pass it on before it has served much itself.
    pub fn inherit(&self, site: &Site, pages: &[PopularPage]) {
        for page in pages {
            self.change(site, |ranking| ranking.inherit(self.hasher.hash_one(page.identity()), page));
        }
    }

    /// Drops a page that is gone, or is no longer to be stored.
    pub fn forget(&self, site: &Site, page: &PopularPage) {
        self.change(site, |ranking| ranking.remove(self.hasher.hash_one(page.identity())));
    }

    /// Drops the rankings of the routes that no longer count.
    pub fn keep_only(&self, routes: &Routes) {
        let counts = |name: &str| routes.sites().any(|(site, _)| site.route == name && site.popular_pages() > 0);
        self.rankings.lock().retain(|name, _| counts(name));
    }

    fn change<T>(&self, site: &Site, change: impl FnOnce(&mut Ranking) -> T) -> T {
        let mut rankings = self.rankings.lock();
        if !rankings.contains_key(&site.route) {
            rankings.insert(site.route.clone(), Ranking::default());
            let share = self.budget / rankings.len();
            rankings.values_mut().for_each(|ranking| ranking.fit(Limits { pages: usize::MAX, bytes: share }));
        }
        let limits = Limits::for_route(site.popular_pages(), self.budget / rankings.len());
        let Some(ranking) = rankings.get_mut(&site.route) else { return change(&mut Ranking::default()) };
        ranking.age(clock::now());
        let result = change(ranking);
        ranking.fit(limits);
        result
    }
}

/// How many hits are counted together, when an entry has had `hits`. The count then lags by an eighth at most.
fn step_at(hits: u64) -> u64 {
    (hits.next_power_of_two() / 16).clamp(1, MAX_STEP)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hits_are_counted_in_few_steps_and_none_is_lost() {
        let (mut counted, mut steps) = (0, 0);
        for hits in 1..=100_000_u64 {
            if hits.is_multiple_of(step_at(hits)) {
                counted += step_at(hits);
                steps += 1;
                assert_eq!(counted, hits);
            }
            assert!(hits - counted <= hits / 8);
        }
        assert!(steps < 100_000 / 60, "{steps}");
    }
}
