//! One route's pages with their scores, within a limit on pages and a limit on bytes. Nothing here does I/O.

use std::collections::HashMap;

use super::page::PopularPage;
use crate::clock::Millis;

/// The time after which a request counts half.
const HALF_LIFE: Millis = 30 * 60_000;
/// How often the scores are aged.
const AGING_STEP: Millis = 60_000;
/// The RAM that a page takes besides its text, with its share of a hash table that has just grown.
const OVERHEAD: usize = 320;

#[derive(Clone, Copy)]
pub struct Limits {
    pub pages: usize,
    pub bytes: usize,
}

impl Limits {
    /// There is room for more pages than are `wanted`, so that a page can gather its score before it has to compete.
    pub fn for_route(wanted: usize, bytes: usize) -> Self {
        Self { pages: (4 * wanted).max(1024), bytes }
    }
}

/// Some requests that were served one page.
pub struct Serving {
    /// How many requests these are.
    pub step: u64,
    /// How many requests the page's entry has served, with these. A page that is new to the ranking starts there.
    pub so_far: u64,
    /// Stands for the address of the latest client.
    pub client: u64,
}

struct Ranked {
    page: PopularPage,
    /// The page is not told until it has had this many different `clients`.
    clients_needed: usize,
    clients: Vec<u64>,
}

impl Ranked {
    fn weight(&self) -> usize {
        OVERHEAD + self.page.size()
    }

    fn may_be_told(&self) -> bool {
        self.clients.len() >= self.clients_needed
    }
}

#[derive(Default)]
pub struct Ranking {
    /// By the hash of each page's identity.
    pages: HashMap<u64, Box<Ranked>>,
    bytes: usize,
    aged_at: Millis,
}

impl Ranking {
    /// Adds to the score of the page `id`. If the page is new, `describe` gives the page and the clients that it needs.
    pub fn count(&mut self, id: u64, serving: Serving, describe: impl FnOnce() -> Option<(PopularPage, usize)>) {
        if !self.pages.contains_key(&id)
            && let Some((page, clients_needed)) = describe()
        {
            let score = (serving.so_far - serving.step) as f64;
            self.insert(id, PopularPage { score, ..page }, clients_needed);
        }
        let Some(ranked) = self.pages.get_mut(&id) else { return };
        ranked.page.score += serving.step as f64;
        if !ranked.may_be_told() && !ranked.clients.contains(&serving.client) {
            ranked.clients.push(serving.client);
        }
    }

    /// Gives the page at least the score that other pods have told.
    pub fn inherit(&mut self, id: u64, page: &PopularPage) {
        let own_score = self.pages.get(&id).map_or(0.0, |ranked| ranked.page.score);
        self.insert(id, PopularPage { score: page.score.max(own_score), ..page.clone() }, 0);
    }

    fn insert(&mut self, id: u64, page: PopularPage, clients_needed: usize) {
        self.remove(id);
        let ranked = Box::new(Ranked { page, clients_needed, clients: Vec::new() });
        self.bytes += ranked.weight();
        self.pages.insert(id, ranked);
    }

    pub fn remove(&mut self, id: u64) {
        self.bytes -= self.pages.remove(&id).map_or(0, |ranked| ranked.weight());
    }

    /// The `count` pages with the highest scores, of those that may be told.
    pub fn top(&self, count: usize) -> Vec<PopularPage> {
        let mut pages: Vec<_> = self.pages.values().filter(|ranked| ranked.may_be_told()).collect();
        pages.sort_unstable_by(|a, b| b.page.score.total_cmp(&a.page.score));
        pages.into_iter().take(count).map(|ranked| ranked.page.clone()).collect()
    }

    /// Lowers all scores alike. No page leaves for its age alone, so a site that is idle keeps its ranking.
    pub fn age(&mut self, now: Millis) {
        let elapsed = now.saturating_sub(self.aged_at);
        if elapsed >= AGING_STEP {
            let factor = 0.5_f64.powf(elapsed as f64 / HALF_LIFE as f64);
            self.pages.values_mut().for_each(|ranked| ranked.page.score *= factor);
            self.aged_at = now;
        }
    }

    /// If a limit is exceeded, drops the pages with the lowest scores until a quarter of each limit is free.
    pub fn fit(&mut self, limits: Limits) {
        if self.pages.len() <= limits.pages && self.bytes <= limits.bytes {
            return;
        }
        let mut scores: Vec<_> = self.pages.iter().map(|(id, ranked)| (ranked.page.score, *id)).collect();
        scores.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        for (_, id) in scores {
            if self.pages.len() <= limits.pages / 4 * 3 && self.bytes <= limits.bytes / 4 * 3 {
                break;
            }
            self.remove(id);
        }
        self.pages.shrink_to(2 * self.pages.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::key::Key;

    fn page(id: u64) -> PopularPage {
        PopularPage::new(&Key::from_text(&format!("/{id} shop.test 0 ")), "host: shop.test\n".to_owned().into())
    }

    fn serve(ranking: &mut Ranking, id: u64, times: u64) {
        ranking.count(id, Serving { step: times, so_far: times, client: 0 }, || Some((page(id), 0)));
    }

    fn paths(ranking: &Ranking, count: usize) -> Vec<String> {
        ranking.top(count).into_iter().map(|page| page.path).collect()
    }

    #[test]
    fn a_flood_of_pages_that_are_served_once_stays_within_the_limits_and_displaces_no_popular_page() {
        for limits in [Limits { pages: 100, bytes: usize::MAX }, Limits { pages: usize::MAX, bytes: 30_000 }] {
            let mut ranking = Ranking::default();
            [(1, 2), (2, 4), (3, 3)].into_iter().for_each(|(id, times)| serve(&mut ranking, id, times));
            for id in 10..10_000 {
                serve(&mut ranking, id, 1);
                ranking.fit(limits);
                let bytes: usize = ranking.pages.values().map(|ranked| ranked.weight()).sum();
                assert!(ranking.pages.len() <= limits.pages && bytes <= limits.bytes && bytes == ranking.bytes);
            }
            assert_eq!(paths(&ranking, 3), ["/2", "/3", "/1"]);
        }
    }

    #[test]
    fn a_page_that_was_dropped_comes_back_with_all_the_hits_of_its_entry() {
        let mut ranking = Ranking::default();
        serve(&mut ranking, 1, 50);
        ranking.count(2, Serving { step: 4, so_far: 60, client: 0 }, || Some((page(2), 0)));
        assert_eq!(Vec::from_iter(ranking.top(2).iter().map(|page| page.score)), [60.0, 50.0]);
    }

    #[test]
    fn recent_requests_outweigh_old_ones_but_idleness_changes_no_place() {
        let mut ranking = Ranking::default();
        serve(&mut ranking, 1, 100);
        serve(&mut ranking, 2, 50);
        ranking.age(100 * HALF_LIFE);
        assert_eq!(paths(&ranking, 9), ["/1", "/2"]);
        serve(&mut ranking, 3, 1);
        assert_eq!(paths(&ranking, 9), ["/3", "/1", "/2"]);
    }

    #[test]
    fn a_page_is_not_told_until_it_has_had_enough_different_clients() {
        let mut ranking = Ranking::default();
        for (client, is_told) in [(1, false), (1, false), (2, false), (1, false), (3, true)] {
            ranking.count(1, Serving { step: 1, so_far: 1, client }, || Some((page(1), 3)));
            assert_eq!(ranking.top(1).len(), usize::from(is_told));
        }
    }
}
