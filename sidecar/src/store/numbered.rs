//! A purge that the fence has recorded, and so has a place in the order of purges and insertions.

use std::sync::Arc;

use super::entry::Entry;
use super::fence::Ticket;
use super::purge::Purge;

#[derive(Clone)]
pub(super) struct Numbered {
    pub purge: Arc<Purge>,
    pub ticket: Ticket,
}

impl Numbered {
    /// Whether the purge selects `entry`, and `entry` came in before the purge.
    pub fn reaches(&self, entry: &Entry) -> bool {
        entry.admitted() < self.ticket && self.purge.selects(&entry.key, Some(&entry.head))
    }
}
