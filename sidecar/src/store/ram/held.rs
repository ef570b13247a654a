//! What moka holds under a key, and how moka weighs and expires that.

use std::time::{Duration, Instant};

use crate::clock;
use crate::policy::key::{Key, KeyHasher};
use crate::policy::object;
use crate::store::entry::Variants;
use crate::store::index;
use crate::store::newcomers::CohortId;

pub(super) type Cache = moka::sync::Cache<Key, Held, KeyHasher>;

#[derive(Clone)]
pub(super) enum Held {
    Variants(Variants),
    Cohort {
        id: CohortId,
        weight: u32,
    },
    /// A piece of the [ballast](super::ballast), which is nothing but this weight.
    Ballast(u32),
}

impl Held {
    pub fn weight(&self) -> u32 {
        match self {
            Self::Variants(variants) => index::weigh(variants),
            Self::Cohort { weight, .. } | Self::Ballast(weight) => *weight,
        }
    }

    pub fn into_variants(self) -> Option<Variants> {
        if let Self::Variants(variants) = self { Some(variants) } else { None }
    }
}

/// The key of a cohort or of a piece of ballast. No page and no value has a key that starts with a space.
pub(super) fn own_key(kind: &str, number: u64) -> Key {
    Key::from_text(&format!(" {kind} {number}"))
}

/// Has a value go when its time is up.
pub(super) struct TimeToLive;

impl moka::Expiry<Key, Held> for TimeToLive {
    fn expire_after_create(&self, _: &Key, held: &Held, _: Instant) -> Option<Duration> {
        let Held::Variants(variants) = held else { return None };
        Some(Duration::from_millis(object::expires_at(&variants.first()?.head)?.saturating_sub(clock::now())))
    }

    fn expire_after_update(&self, key: &Key, held: &Held, now: Instant, _: Option<Duration>) -> Option<Duration> {
        self.expire_after_create(key, held, now)
    }
}
