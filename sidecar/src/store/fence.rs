//! Keeps a response that is on its way from getting past a purge (promise 1).
//!
//! Purges are numbered. Whatever brings a response in, from the origin or from disk, first notes the number of the last
//! purge that its source reflects, and is judged against the later ones when it arrives. The log of purges is bounded:
//! what is older than the whole log is taken to be purged.

use std::collections::VecDeque;
use std::sync::Arc;

use pannier_crds::purge::Strategy;

use super::purge::Purge;
use crate::clock::Millis;
use crate::policy::head::Head;
use crate::policy::key::Key;

/// The number of the last purge that came before a fetch.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Ticket(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Clear,
    Expired(Millis),
    Purged,
}

pub(super) struct Fence {
    last: u64,
    log: VecDeque<Arc<Purge>>,
    weight: u64,
    max_weight: u64,
}

impl Fence {
    pub fn new(max_weight: u64) -> Self {
        Self { last: 0, log: VecDeque::new(), weight: 0, max_weight }
    }

    pub fn ticket(&self) -> Ticket {
        Ticket(self.last)
    }

    pub fn record(&mut self, purge: Arc<Purge>) -> Ticket {
        self.last += 1;
        self.weight += purge.weight();
        self.log.push_back(purge);
        while let Some(oldest) = self.log.pop_front_if(|_| self.weight > self.max_weight) {
            self.weight -= oldest.weight();
        }
        self.ticket()
    }

    pub fn judge(&self, ticket: Ticket, key: &Key, head: Option<&Head>) -> Verdict {
        let missed = usize::try_from(self.last - ticket.0).unwrap_or(usize::MAX);
        let Some(first) = self.log.len().checked_sub(missed) else { return Verdict::Purged };
        let mut verdict = Verdict::Clear;
        for purge in self.log.range(first..).rev().filter(|purge| purge.selects(key, head)) {
            match purge.strategy {
                Strategy::Hard => return Verdict::Purged,
                Strategy::Soft => verdict = Verdict::Expired(purge.at),
            }
        }
        verdict
    }
}
