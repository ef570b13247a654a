//! Which slots this replica answers for.
//!
//! It lets go of a slot as soon as the membership gives that to another, and says so to the operator. It takes one up
//! only when the operator says that all have let go, and starts it empty. So no slot has two owners, and no old value
//! comes back. What it holds is written down before it is reported, so that it is still so after a crash.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Objects;
use crate::policy::object::{self, SLOTS};
use crate::state_file::StateFile;

#[derive(Clone, Default, Deserialize, PartialEq, Serialize)]
pub struct Holdings {
    /// The pod and the route that the slots are of; neither, for a sidecar that shares nothing.
    pub group: Option<(String, String)>,
    pub slots: BTreeSet<usize>,
}

impl Holdings {
    pub fn alone() -> Self {
        Self { group: None, slots: (0..SLOTS).collect() }
    }

    pub(super) fn file(dir: Option<PathBuf>) -> StateFile {
        StateFile::new(dir, "holdings.json", 1)
    }
}

impl Objects {
    /// Moves towards `due`: at once for what it loses, and for what it gains only if `is_settled`.
    pub async fn hold(&self, due: Holdings, is_settled: bool) {
        let current = self.holdings.borrow().clone();
        let before = current.clone().unwrap_or_else(|| self.file.read().unwrap_or_else(Holdings::alone));
        let is_same_group = before.group == due.group;
        let kept: BTreeSet<_> = if is_same_group { &before.slots & &due.slots } else { BTreeSet::new() };
        let after = Holdings { slots: if is_settled { due.slots } else { kept.clone() }, ..due };
        if after != before {
            self.holdings.send_replace(Some(Holdings { slots: kept.clone(), ..after.clone() }));
            let local = (!is_same_group).then_some(SLOTS);
            let changed: Vec<_> = (&(&before.slots | &after.slots) - &kept).into_iter().chain(local).collect();
            let mut guards = Vec::new();
            for slot in &changed {
                guards.push(self.locks[*slot].lock().await);
            }
            // A disk that cannot record this is out of use until it has been wiped.
            let _ = self.store.drop_objects(changed.iter().map(|slot| object::keys_in(*slot)).collect()).await;
            self.file.write(&after).await;
        }
        if current.as_ref() != Some(&after) {
            self.holdings.send_replace(Some(after));
        }
    }
}
