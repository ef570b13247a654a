//! Frees room on the disk: of responses from earlier eras, of the least recently used entries, and of orphaned files.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use tokio::time::Instant;

use super::{Applier, Result};
use crate::clock::Millis;
use crate::store::disk::chunks::footprint;
use crate::store::disk::index::{Candidate, PAGE};

/// One part in this many of the budget holds values, whatever responses want.
const OBJECT_SHARE: u64 = 4;
/// An entry's rows take up to this many times the bytes of its head, since each tag also has a row in two tables.
/// Guessing too high only makes an eviction take several rounds.
const ROWS_PER_HEAD: u64 = 4;

/// How many files are looked at for orphans between two looks at the queue.
const SWEPT: usize = 256;
/// That takes one part in this many of the time, or hits would pay for the size of the cache after each start.
const SWEEP_SHARE: u32 = 20;

impl Applier {
    /// Evicts, if fewer than `bytes` are free, and then a little more so that it need not at every put.
    pub(super) async fn make_room(&mut self, bytes: u64) -> Result<()> {
        while self.disk.budget.free() < bytes {
            if self.reap().await? {
                continue;
            }
            let wanted = (bytes + self.disk.budget.limit() / 64).saturating_sub(self.disk.budget.free());
            let victims = self.victims(wanted).await?;
            if victims.is_empty() {
                break;
            }
            crate::metrics::EVICTIONS.with_label_values(&["disk"]).inc_by(victims.len() as u64);
            self.unlinked.extend(self.index.delete(&victims).await?);
            self.checkpoint().await?;
        }
        Ok(())
    }

    /// Deletes some of what a purge of every response has left, and says whether there was any.
    pub(super) async fn reap(&mut self) -> Result<bool> {
        if !self.is_reaped {
            let reaped = self.index.reap().await?;
            self.is_reaped = reaped.is_empty();
            self.unlinked.extend(reaped);
            self.checkpoint().await?;
        }
        Ok(!self.is_reaped)
    }

    /// The least recently used, but no values from within their share for as long as there are responses.
    async fn victims(&mut self, mut wanted: u64) -> Result<Vec<u64>> {
        let mut candidates = self.index.least_used(false).await?;
        let share = if candidates.is_empty() { 0 } else { self.disk.budget.limit() / OBJECT_SHARE };
        let mut spare = self.disk.object_bytes.load(Ordering::Relaxed).saturating_sub(share);
        if spare > 0 {
            // No later than the last response that is known, which may be followed by others.
            let until = candidates
                .last()
                .filter(|_| candidates.len() == PAGE as usize)
                .map_or(Millis::MAX, |last| last.used_at);
            candidates
                .extend(self.index.least_used(true).await?.into_iter().filter(|candidate| candidate.used_at <= until));
            candidates.sort_by_key(|candidate| candidate.used_at);
        }
        let mut victims = Vec::new();
        for Candidate { is_object, blob, head_bytes, .. } in candidates {
            if wanted > 0 && (!is_object || footprint(blob.len) <= spare) {
                victims.push(blob.id);
                wanted = wanted.saturating_sub(footprint(blob.len) + ROWS_PER_HEAD * head_bytes);
                spare -= if is_object { footprint(blob.len) } else { 0 };
                self.disk.evicted_objects.fetch_add(is_object.into(), Ordering::Relaxed);
            }
        }
        Ok(victims)
    }

    fn is_uploading(&self, id: u64) -> bool {
        self.disk.uploads.lock().values().any(|upload| upload.blob.id == id)
    }

    /// Looks at the next few files.
    pub(super) async fn sweep(&mut self, files: &mut impl Iterator<Item = (u64, PathBuf)>) -> Result<()> {
        let began = Instant::now();
        let some: Vec<_> = files.take(SWEPT).collect();
        let is_last = some.len() < SWEPT;
        let old: Vec<_> = some.iter().map(|(id, _)| *id).filter(|id| *id < self.first_id).collect();
        let unknown = self.index.unknown(&old).await?;
        for (id, path) in some {
            if unknown.contains(&id) && !self.is_uploading(id) && !self.disk.chunks.is_pinned(id) {
                let _ = std::fs::remove_file(path);
            }
        }
        self.next_sweep = (!is_last).then(|| began + began.elapsed() * SWEEP_SHARE);
        Ok(())
    }
}
