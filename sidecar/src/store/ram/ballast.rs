//! moka can neither change its capacity nor list entries by their use. So its room is changed with *ballast*: entries that
//! hold nothing, and for whose weight moka evicts.
//!
//! moka is given twice the capacity that responses have, and ballast normally fills the second half. Less ballast thus
//! gives moka more room, and more ballast takes room away.

use super::held::{Cache, Held, own_key};
use crate::policy::key::Key;

/// The most that one entry can weigh in moka.
const MAX_PIECE: u64 = u32::MAX as u64;

pub(super) struct Ballast {
    keys: Vec<Key>,
    /// The room that responses have.
    capacity: u64,
}

impl Ballast {
    pub fn new(capacity: u64) -> Self {
        let keys = (0..(2 * capacity).div_ceil(MAX_PIECE)).map(|number| own_key("ballast", number)).collect();
        Self { keys, capacity }
    }

    /// The capacity that moka is to be given.
    pub fn moka_capacity(&self) -> u64 {
        2 * self.capacity
    }

    /// Takes `bytes` from the room that responses have in `cache`, or adds to that room if they are negative. This also
    /// keeps the ballast from being the least recently used. Returns what the ballast now weighs.
    pub fn set(&self, cache: &Cache, bytes: i64) -> u64 {
        let weight = self.capacity.saturating_add_signed(bytes).min(self.moka_capacity());
        let mut left = weight;
        for key in &self.keys {
            let piece = left.min(MAX_PIECE);
            cache.insert(key.clone(), Held::Ballast(piece as u32));
            left -= piece;
        }
        weight
    }
}
