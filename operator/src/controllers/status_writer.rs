//! Writes statuses, and holds back those that only show progress.
//!
//! A write names the version of the object that was observed, so a status never lands on a spec that it does not
//! describe.

use std::collections::HashMap;
use std::time::Duration;

use k8s_openapi::NamespaceResourceScope;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use crate::cluster::Mirrored;
use crate::model::condition::Explanation;

/// How long a status that is not urgent is held back, so that the answers of many sidecars cost one write.
const HOLD_BACK: Duration = Duration::from_secs(1);
/// How long the writer remembers a version of an object. By then the mirror has a newer version.
const REMEMBERED: Duration = Duration::from_secs(10);

/// A planned status that differs from the object's stored status.
pub struct StatusUpdate<S> {
    pub status: S,
    /// Whether the status must be written at once. Otherwise the status only shows progress.
    pub is_urgent: bool,
    /// The new faults in the status. Each becomes a Warning Event once the status has been written.
    pub warnings: Vec<Explanation>,
}

/// What became of a status update.
pub enum Outcome {
    Written,
    /// Nothing was written. The object must be reconciled again after this time.
    HeldBack(Duration),
}

#[derive(Clone, Eq, Hash, PartialEq)]
struct ObjectVersion {
    uid: Option<String>,
    resource_version: Option<String>,
}

/// What the writer remembers of a version whose status is out of date.
#[derive(Clone, Copy)]
struct Outdated {
    since: Instant,
    /// A new status has been written over this version, so a newer version is on its way to the mirror.
    is_replaced: bool,
}

/// The writer of both resources' statuses.
pub struct StatusWriter {
    client: Client,
    outdated: Mutex<HashMap<ObjectVersion, Outdated>>,
}

impl StatusWriter {
    pub fn new(client: Client) -> Self {
        Self { client, outdated: Mutex::default() }
    }

    /// Writes the status in `update`, or holds the status back. The write fails if `object` has changed since.
    pub async fn write<K: Mirrored<Scope = NamespaceResourceScope>>(
        &self,
        object: &K,
        update: &StatusUpdate<impl Serialize>,
    ) -> kube::Result<Outcome> {
        let version = ObjectVersion { uid: object.uid(), resource_version: object.resource_version() };
        let outdated = self.note_outdated(version.clone());
        if outdated.is_replaced {
            return Ok(Outcome::HeldBack(HOLD_BACK));
        }
        let wait = HOLD_BACK.saturating_sub(outdated.since.elapsed());
        if !update.is_urgent && !wait.is_zero() {
            return Ok(Outcome::HeldBack(wait));
        }
        let patch = json!({"metadata": {"resourceVersion": version.resource_version}, "status": update.status});
        let api = Api::<K>::namespaced(self.client.clone(), &object.namespace().unwrap_or_default());
        api.patch_status(&object.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        self.outdated.lock().insert(version, Outdated { is_replaced: true, ..outdated });
        Ok(Outcome::Written)
    }

    /// Notes that the status of `version` is out of date, and returns what is remembered of that version.
    fn note_outdated(&self, version: ObjectVersion) -> Outdated {
        let mut by_version = self.outdated.lock();
        by_version.retain(|_, outdated| outdated.since.elapsed() < REMEMBERED);
        *by_version.entry(version).or_insert(Outdated { since: Instant::now(), is_replaced: false })
    }
}
