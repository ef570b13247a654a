//! Sparse uploads: a body that is written in any order straight into its chunk files, while the index notes which
//! ranges are there.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::RwLock;
use tokio::task::spawn_blocking;

use super::chunks::{CHUNK, footprint};
use super::{Disk, DiskError, Write};
use crate::clock::{self, Millis};
use crate::policy::head::Head;
use crate::policy::key::Key;
use crate::store::budget::Lease;
use crate::store::entry::{Blob, Entry};

const MAX_UPLOADS: usize = 1024;
/// Of all uploads together: ranges that do not touch another.
const MAX_FRAGMENTS: usize = 100_000;
/// What a range can take besides its bytes: the rest of two pages, and one more file.
const FRAGMENT_OVERHEAD: u64 = 3 * 4096 + 64;
/// Chunks that are written at once.
const STRIPES: usize = 16;

pub struct Upload {
    pub key: Key,
    pub blob: Blob,
    /// What was given at its creation.
    pub head: Head,
    touched_at: AtomicU64,
    state: Mutex<State>,
    /// True until it is finalized or aborted, which wait for the writes under way.
    is_open: RwLock<bool>,
    /// A block's checksum is read, changed and written back.
    stripes: [Mutex<()>; STRIPES],
}

struct State {
    /// What the index has.
    written: RangeSet<u64>,
    /// That, and what is on its way.
    begun: RangeSet<u64>,
    /// Covers `begun`.
    lease: Lease,
    /// Spans all that was written over. A crash there can leave a block without its new checksum.
    rewritten: Range<u64>,
}

fn cost(range: &Range<u64>) -> u64 {
    footprint(range.end - range.start) + FRAGMENT_OVERHEAD
}

impl Upload {
    pub(super) fn new(
        key: Key,
        blob: Blob,
        head: Head,
        written: RangeSet<u64>,
        rewritten: Range<u64>,
        mut lease: Lease,
    ) -> Self {
        lease.set(written.iter().map(cost).sum());
        let state = Mutex::new(State { begun: written.clone(), written, lease, rewritten });
        Self {
            key,
            blob,
            head,
            touched_at: clock::now().into(),
            state,
            is_open: RwLock::new(true),
            stripes: Default::default(),
        }
    }

    /// Each byte counts once.
    pub fn written(&self) -> u64 {
        self.state.lock().written.iter().map(|range| range.end - range.start).sum()
    }

    /// Of its last write, or of the start of this process.
    pub fn touched_at(&self) -> Millis {
        self.touched_at.load(Ordering::Relaxed)
    }
}

impl Disk {
    pub fn uploads(&self) -> Vec<Arc<Upload>> {
        self.uploads.lock().values().cloned().collect()
    }

    pub fn upload(&self, key: &Key) -> Option<Arc<Upload>> {
        self.uploads.lock().get(key).cloned()
    }

    pub async fn create_upload(&self, key: Key, size: u64, head: Head) -> Result<(), DiskError> {
        if footprint(size) > self.budget.limit() - self.budget.limit() / 64 {
            return Err(DiskError::NoRoom);
        }
        if self.uploads.lock().len() >= MAX_UPLOADS {
            return Err(DiskError::TooMany("uploads are open; finalize or delete some"));
        }
        let blob = Blob { id: self.new_id(), len: size };
        let upload = Arc::new(Upload::new(key.clone(), blob, head, RangeSet::new(), 0..0, self.budget.lease()));
        self.write(Write::Create(Arc::clone(&upload)), self.backlog.lease()).await?;
        self.uploads.lock().insert(key, upload);
        Ok(())
    }

    /// Puts `data` in the files. It counts once [`Self::record_range`] has been called.
    pub async fn write_range(
        self: &Arc<Self>,
        upload: &Arc<Upload>,
        offset: u64,
        data: Vec<u8>,
    ) -> Result<(), DiskError> {
        let (range, is_open) = (offset..offset + data.len() as u64, upload.is_open.read().await);
        if !*is_open {
            return Err(DiskError::Closed);
        }
        upload.touched_at.store(clock::now(), Ordering::Relaxed);
        let mut room = self.budget.lease();
        self.reserve(&mut room, cost(&range)).await.ok_or(DiskError::NoRoom)?;
        if let Some(rewritten) = self.begin_range(upload, range)? {
            self.write(Write::Rewritten(upload.blob.id, rewritten), self.backlog.lease()).await?;
        }
        drop(room);
        let (chunks, upload) = (Arc::clone(&self.chunks), Arc::clone(upload));
        let written = spawn_blocking(move || {
            let (mut offset, mut data) = (offset, &data[..]);
            while !data.is_empty() {
                let (part, rest) = data.split_at(data.len().min((CHUNK - offset % CHUNK) as usize));
                let _alone = upload.stripes[(offset / CHUNK) as usize % STRIPES].lock();
                chunks.patch(upload.blob, offset, part)?;
                (offset, data) = (offset + part.len() as u64, rest);
            }
            Ok(())
        });
        written.await.map_err(std::io::Error::other)?
    }

    /// Returns the rewritten span, if this has widened it.
    fn begin_range(&self, upload: &Upload, range: Range<u64>) -> Result<Option<Range<u64>>, DiskError> {
        let fragments: usize = self.uploads().iter().map(|upload| upload.state.lock().begun.len()).sum();
        let State { begun, lease, rewritten, .. } = &mut *upload.state.lock();
        let around = range.start.saturating_sub(1)..range.end + 1;
        let joined: u64 = begun.overlapping(&around).map(cost).sum();
        if joined == 0 && fragments >= MAX_FRAGMENTS {
            return Err(DiskError::TooMany("separate ranges are written; fill the gaps between them"));
        }
        let is_rewrite = begun.overlaps(&range) && (range.start < rewritten.start || range.end > rewritten.end);
        begun.insert(range.clone());
        lease.set(lease.bytes() - joined + begun.get(&range.start).map_or(0, cost));
        if is_rewrite {
            // Whole chunks, so that a long rewrite seldom waits for the index.
            let start = if rewritten.is_empty() { range.start } else { rewritten.start.min(range.start) };
            *rewritten = start..rewritten.end.max(range.end.next_multiple_of(CHUNK).min(upload.blob.len));
        }
        Ok(is_rewrite.then(|| rewritten.clone()))
    }

    /// Returns once the range would be there after a crash.
    pub async fn record_range(&self, upload: &Upload, range: Range<u64>) -> Result<(), DiskError> {
        let is_open = upload.is_open.read().await;
        if !*is_open {
            return Err(DiskError::Closed);
        }
        if !range.is_empty() {
            self.write(Write::Range(upload.blob.id, range.clone()), self.backlog.lease()).await?;
            upload.state.lock().written.insert(range);
        }
        Ok(())
    }

    pub(in crate::store) async fn finalize_upload(
        &self,
        upload: &Arc<Upload>,
        entry: Arc<Entry>,
    ) -> Result<(), DiskError> {
        let mut is_open = upload.is_open.write().await;
        if upload.written() < upload.blob.len {
            return Err(DiskError::Incomplete);
        }
        let (chunks, blob, rewritten) = (Arc::clone(&self.chunks), upload.blob, upload.state.lock().rewritten.clone());
        spawn_blocking(move || chunks.reseal(blob, rewritten)).await.map_err(std::io::Error::other)??;
        self.write(Write::Finalize(entry, Arc::clone(upload)), self.backlog.lease()).await?;
        *is_open = false;
        self.uploads.lock().remove(&upload.key);
        Ok(())
    }

    pub async fn abort_upload(&self, upload: &Arc<Upload>) -> Result<(), DiskError> {
        let mut is_open = upload.is_open.write().await;
        if std::mem::take(&mut *is_open) {
            self.uploads.lock().remove(&upload.key);
            self.write(Write::Abort(upload.blob.id), self.backlog.lease()).await?;
            let (chunks, id, begun) = (Arc::clone(&self.chunks), upload.blob.id, upload.state.lock().begun.clone());
            let _ = spawn_blocking(move || begun.into_iter().for_each(|range| chunks.remove_files(id, range))).await;
            upload.release();
        }
        Ok(())
    }
}

impl Upload {
    /// Its files are gone, or are the index's to count.
    pub(super) fn release(&self) {
        self.state.lock().lease.set(0);
    }
}
