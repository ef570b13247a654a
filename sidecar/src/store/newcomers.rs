//! A *newcomer* is a page that has been neither read nor changed since it came into RAM.
//!
//! Many pages are never asked for a second time, and an entry in moka would be the largest cost of keeping such a page. So a
//! newcomer is only in the [index](super::index). The newcomers that came at about the same time form a *cohort*, which
//! moka holds as one entry. When moka evicts a cohort, those of its members that are still newcomers go.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use super::entry::{Entry, Variants};

pub(super) type CohortId = u32;

/// What the index knows of a newcomer.
#[derive(Clone, Copy)]
pub(super) struct Membership {
    cohort: CohortId,
    weight: u32,
}

#[derive(Default)]
pub(super) struct Cohort {
    /// Each member's variants as they came. The index has other variants for a page that has left the cohort.
    members: Vec<Weak<[Arc<Entry>]>>,
    /// The weight of all who have joined. moka keeps this weight, because it would take a change for a use.
    joined_weight: u32,
    /// The weight of those who have left since.
    departed_weight: u32,
}

impl Cohort {
    /// The variants of every member that has not left, and perhaps of some that have.
    pub fn members(&self) -> impl Iterator<Item = Variants> {
        self.members.iter().filter_map(Weak::upgrade)
    }
}

#[derive(Default)]
pub(super) struct Newcomers {
    /// The cohort that newcomers join. moka does not have this cohort yet.
    open: Cohort,
    open_id: CohortId,
    /// The cohorts that moka has.
    closed: HashMap<CohortId, Cohort>,
    uncounted_weight: i64,
}

impl Newcomers {
    pub fn join(&mut self, variants: &Variants, weight: u32) -> Membership {
        self.open.members.push(Arc::downgrade(variants));
        self.open.joined_weight = self.open.joined_weight.saturating_add(weight);
        self.uncounted_weight += i64::from(weight);
        Membership { cohort: self.open_id, weight }
    }

    pub fn leave(&mut self, Membership { cohort, weight }: Membership) {
        let cohort = if cohort == self.open_id { Some(&mut self.open) } else { self.closed.get_mut(&cohort) };
        if let Some(cohort) = cohort {
            cohort.departed_weight = cohort.departed_weight.saturating_add(weight);
        }
        self.uncounted_weight -= i64::from(weight);
    }

    /// Closes the open cohort if it has reached `full_weight`. The caller gives moka the cohort's id and weight.
    pub fn close_cohort(&mut self, full_weight: u64) -> Option<(CohortId, u32)> {
        let (id, weight) = (self.open_id, self.open.joined_weight);
        if weight == 0 || u64::from(weight) < full_weight {
            return None;
        }
        self.closed.insert(id, std::mem::take(&mut self.open));
        self.open_id = id.wrapping_add(1);
        self.uncounted_weight -= i64::from(weight);
        Some((id, weight))
    }

    /// Takes out a cohort that moka no longer has. The caller has each of its members leave.
    pub fn take_cohort(&mut self, id: CohortId) -> Option<Cohort> {
        self.closed.remove(&id).inspect(|cohort| self.uncounted_weight += i64::from(cohort.joined_weight))
    }

    /// The closed cohort that has lost the most weight.
    pub fn most_deserted(&self) -> Option<CohortId> {
        self.closed.iter().max_by_key(|(_, cohort)| cohort.departed_weight).map(|(id, _)| *id)
    }

    /// How much more the newcomers weigh than their cohorts do in moka. It is negative when many have left their cohorts.
    pub fn uncounted_weight(&self) -> i64 {
        self.uncounted_weight
    }
}
