//! All that is kept for one route, within a number of bytes.
//!
//! The latest samples say what the traffic is like, and are dropped when the route changes. The *observations* say what
//! the application answers to which request. That holds under any route, so they stay.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use pannier_crds::route::CacheRouteSpec;

use super::sample::{Answered, Asked, Effect, Input, MAX_SET_COOKIES, Sample, set_cookies};
use super::vocabulary::Vocabulary;
use crate::advice::signs::SignCounts;
use crate::clock::Millis;
use crate::policy::cookies::cookies;

/// The most observations that are kept, or compared, for one page.
pub const MAX_PER_PAGE: usize = 64;
/// A clean fetch is compared with the visitor's own fetch before it, if the two were at most this far apart.
const CLEAN_FETCH_DELAY: Millis = 10_000;
/// A name that fewer observations have is *rare*.
const RARE_BELOW: u32 = 3;
/// What the allocator, an `Arc` and a place in a list add to each sample.
const OVERHEAD: usize = 128;

/// A response of the application, with the request that it answered.
#[derive(Clone)]
pub struct Observation {
    pub sample: Arc<Sample>,
    /// A keyed hash of the status and the body.
    pub body: u64,
    pub fetch: Fetch,
}

/// In which form the application got the sample's request.
#[derive(Clone, Copy, PartialEq)]
pub enum Fetch {
    AsSent,
    /// As the visitor sent it, and a clean fetch of the same page is to follow.
    BeforeClean,
    Clean,
    /// The clean fetch that followed, and whether its body was the same as that of the visitor's own fetch.
    AfterOwn {
        is_same: bool,
    },
}

impl Observation {
    /// The inputs that the application saw.
    pub fn inputs(&self) -> impl Iterator<Item = &Input> {
        let is_as_sent = matches!(self.fetch, Fetch::AsSent | Fetch::BeforeClean);
        self.sample.inputs.iter().filter(move |input| is_as_sent || input.effect != Effect::Withheld)
    }

    fn bytes(&self) -> usize {
        self.sample.bytes() + OVERHEAD
    }
}

#[derive(Clone, Default)]
pub struct Evidence {
    /// The route under which `latest` was sampled.
    route: Arc<CacheRouteSpec>,
    pub latest: VecDeque<Arc<Sample>>,
    latest_bytes: usize,
    pub observations: Vec<Observation>,
    observed_bytes: usize,
    /// For each copy whose clean fetch has yet to be seen, the place of the observation before that fetch.
    awaited: HashMap<u64, usize>,
    pub vocabulary: Vocabulary,
    pub signs: SignCounts,
}

impl Evidence {
    /// Forgets the traffic, if it was sampled under another version of the route.
    pub fn follow(&mut self, route: &Arc<CacheRouteSpec>) {
        if !Arc::ptr_eq(&self.route, route) {
            if self.route != *route {
                self.latest = VecDeque::new();
                self.latest_bytes = 0;
            }
            self.route = Arc::clone(route);
        }
    }

    pub fn add(&mut self, asked: &Asked, answered: &Answered, now: Millis) -> Arc<Sample> {
        let sample = Arc::new(Sample::new(asked, answered, &mut self.vocabulary, now));
        if answered.status.as_u16() < 400 {
            let carried = cookies(&asked.headers).map(|cookie| cookie.name).take(sample.inputs.len());
            let set = set_cookies(answered.headers).map(|(name, _)| name).take(MAX_SET_COOKIES);
            let file = sample.is_static_file.then_some(asked.url.path.as_str());
            self.signs.count(answered.headers, &carried.chain(set).collect::<Vec<_>>(), file);
        }
        self.latest_bytes += sample.bytes() + OVERHEAD;
        self.latest.push_back(Arc::clone(&sample));
        sample
    }

    pub fn observe(&mut self, observation: Observation) {
        if observation.fetch == Fetch::BeforeClean {
            self.awaited.insert(observation.sample.copy(), self.observations.len());
        }
        self.observed_bytes += observation.bytes();
        self.observations.push(observation);
    }

    /// The observation whose clean fetch made the copy that `hit` was answered with. That copy was fetched at `fetched`.
    pub fn take_awaited(&mut self, hit: &Sample, fetched: Millis) -> Option<Observation> {
        let own = self.observations.get(self.awaited.remove(&hit.copy())?)?;
        (own.sample.at.abs_diff(fetched) <= CLEAN_FETCH_DELAY && own.sample.coding == hit.coding).then(|| own.clone())
    }

    /// Drops what does not fit in `bytes`.
    pub fn fit(&mut self, bytes: usize, now: Millis) {
        self.vocabulary.fit(bytes / 8, now);
        while self.latest_bytes > bytes * 3 / 8
            && let Some(oldest) = self.latest.pop_front()
        {
            self.latest_bytes -= oldest.bytes() + OVERHEAD;
        }
        if self.latest.capacity() > 4 * self.latest.len() + 64 {
            self.latest.shrink_to_fit();
        }
        if self.observed_bytes > bytes / 2 {
            self.thin_observations(bytes * 3 / 8);
        }
    }

    /// Keeps the newest observations that fit in `bytes`.
    ///
    /// An observation is *weak* if it is its page's only one, or has a rare name. A flood makes nothing but weak ones,
    /// so those get only the room that the others leave. A quarter is theirs in any case, since every page starts weak.
    fn thin_observations(&mut self, bytes: usize) {
        let mut counts = HashMap::<u64, u32>::new();
        for Observation { sample, .. } in &self.observations {
            let names = sample.inputs.iter().map(|input| input.name.whole);
            names.chain([sample.page]).for_each(|id| *counts.entry(id).or_default() += 1);
        }
        let is_weak = |Observation { sample, .. }: &Observation| {
            counts[&sample.page] == 1 || sample.inputs.iter().any(|input| counts[&input.name.whole] < RARE_BELOW)
        };
        let mut is_kept = vec![false; self.observations.len()];
        let mut per_page = HashMap::<u64, usize>::new();
        self.observed_bytes = 0;
        for (takes_weak, limit) in [(false, bytes * 3 / 4), (true, bytes)] {
            for (observation, is_kept) in self.observations.iter().zip(&mut is_kept).rev() {
                let of_page = per_page.entry(observation.sample.page).or_default();
                let fits = *of_page < MAX_PER_PAGE && self.observed_bytes + observation.bytes() <= limit;
                if fits && !*is_kept && (takes_weak || !is_weak(observation)) {
                    *is_kept = true;
                    *of_page += 1;
                    self.observed_bytes += observation.bytes();
                }
            }
        }
        let awaited = std::mem::take(&mut self.awaited);
        let all = std::mem::take(&mut self.observations).into_iter().enumerate();
        for (place, observation) in all.filter(|(place, _)| is_kept[*place]) {
            if observation.fetch == Fetch::BeforeClean && awaited.get(&observation.sample.copy()) == Some(&place) {
                self.awaited.insert(observation.sample.copy(), self.observations.len());
            }
            self.observations.push(observation);
        }
    }
}
