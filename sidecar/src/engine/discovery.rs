//! Which pages the routes' sitemaps list. wait0's API calls such a page *discovered*.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use parking_lot::Mutex;

use crate::policy::key::Key;

#[derive(Default)]
pub struct Discovery {
    /// The hashes of the listed keys, by the route's place among the routes.
    listed: Mutex<HashMap<usize, HashSet<u64>>>,
    hasher: RandomState,
}

impl Discovery {
    pub fn set(&self, route: usize, keys: impl Iterator<Item = Key>) {
        let hashes = keys.map(|key| self.hasher.hash_one(key)).collect();
        self.listed.lock().insert(route, hashes);
    }

    pub fn clear(&self) {
        self.listed.lock().clear();
    }

    pub fn lists(&self, key: &Key) -> bool {
        self.listed.lock().values().any(|hashes| hashes.contains(&self.hasher.hash_one(key)))
    }

    pub fn count(&self) -> u64 {
        self.listed.lock().values().map(|hashes| hashes.len() as u64).sum()
    }
}
