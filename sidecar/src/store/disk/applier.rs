//! Applies queued changes to a working index, many to a transaction, and evicts to stay in the budget.
//!
//! Files are written before their row is committed and removed after it is deleted, so a crash leaves at worst files
//! without a row. Those orphans are collected after each start, whenever the queue is empty.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use pannier_crds::purge::Strategy;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::chunks::footprint;
use super::index::{Index, PAGE};
use super::{BlobWriter, Change, Disk, DiskError, Op, Queued, Write};
use crate::clock::{self, Millis};
use crate::store::Ticket;
use crate::store::budget::Lease;
use crate::store::entry::{Blob, Content, Entry, Identity};
use crate::store::purge::{Purge, Span};

const BATCH: usize = 64;
/// How long entries that no one waits for gather, so that they share a commit.
const GATHERING: Duration = Duration::from_millis(10);
/// Restored before every operation, so that a body streaming to disk need not wait for the whole queue.
const KEPT_FREE: u64 = 1 << 20;

/// With more than this queued and a purge among it, entries that RAM holds are not written, so that the purge is quick.
const LONG_QUEUE: usize = 512;

/// One part in this many of the budget holds values, whatever responses want.
const OBJECT_SHARE: u64 = 4;

/// How many files are looked at for orphans between two looks at the queue.
const SWEPT: usize = 256;

type Result<T> = std::result::Result<T, DiskError>;

pub struct Applier {
    disk: Arc<Disk>,
    index: Index,
    /// Covers the index and the bodies in it.
    indexed: Lease,
    /// Bodies whose rows the open transaction deletes.
    unlinked: Vec<Blob>,
    /// Purges that the open transaction finishes, each with the entries that it reached.
    purged: Vec<(Ticket, u64, oneshot::Sender<u64>)>,
    /// Writes in the open transaction, each with whether there was room.
    written: Vec<(bool, oneshot::Sender<bool>)>,
    /// Files with a lower id are from before the index was opened.
    first_id: u64,
    is_swept: bool,
}

impl Applier {
    pub async fn new(disk: Arc<Disk>, mut index: Index) -> Result<Self> {
        disk.next_id.fetch_max(index.last_id().await? + 1, Ordering::Relaxed);
        let uploads =
            index.uploads(&disk.budget).await?.into_iter().map(|upload| (upload.key.clone(), Arc::new(upload)));
        *disk.uploads.lock() = uploads.collect();
        let (indexed, first_id) = (disk.budget.lease(), disk.new_id());
        let mut applier = Self {
            disk,
            index,
            indexed,
            unlinked: Vec::new(),
            purged: Vec::new(),
            written: Vec::new(),
            first_id,
            is_swept: false,
        };
        applier.index.begin().await?;
        applier.checkpoint().await?;
        Ok(applier)
    }

    /// Runs until the index fails or the store closes; dropping the result tells the store that it has.
    pub async fn run(&mut self, operations: &mut UnboundedReceiver<Queued>) -> Result<Option<oneshot::Sender<()>>> {
        let mut unswept = Arc::clone(&self.disk.chunks).list();
        let mut batch = Vec::new();
        loop {
            self.make_room(KEPT_FREE).await?;
            while operations.is_empty() && !self.is_swept {
                self.sweep(&mut unswept).await?;
            }
            if operations.recv_many(&mut batch, BATCH).await == 0 {
                return Ok(None);
            }
            let began = Instant::now();
            while batch.len() < BATCH && batch.iter().all(|(op, _)| matches!(op, Op::Put { files: None, .. })) {
                let room = BATCH - batch.len();
                let Ok(1..) = timeout_at(began + GATHERING, operations.recv_many(&mut batch, room)).await else {
                    break;
                };
            }
            let used = std::mem::take(&mut *self.disk.used.lock());
            if !used.is_empty() {
                self.index.touch(&used, clock::now()).await?;
            }
            for (op, _lease) in batch.drain(..) {
                if self.disk.spoiled.load(Ordering::SeqCst) {
                    return Err(DiskError::NotDurable);
                }
                self.make_room(KEPT_FREE).await?;
                let is_hurried = operations.len() > LONG_QUEUE && self.disk.waiting_purges.load(Ordering::Relaxed) > 0;
                let op = match op {
                    Op::Put { entry, files: None } if is_hurried && matches!(entry.content, Content::Memory(_)) => {
                        Op::Forget(entry.identity())
                    }
                    op => op,
                };
                if let Some(closed) = self.apply(op).await? {
                    return Ok(Some(closed));
                }
            }
            self.checkpoint().await?;
        }
    }

    pub async fn close(self) {
        self.index.close().await;
    }

    async fn apply(&mut self, op: Op) -> Result<Option<oneshot::Sender<()>>> {
        match op {
            Op::Put { entry, files } => drop(self.put(&entry, files).await?),
            Op::Write(write, done) => {
                let had_room = self.write(write).await?;
                self.written.push((had_room, done));
            }
            Op::Purge { purge, ticket, counted, done } => {
                let reached = self.purge(&purge, &counted.await.unwrap_or_default()).await?;
                let _ =
                    self.disk.waiting_purges.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1));
                self.purged.push((ticket, reached, done));
            }
            Op::Forget(identity) => self.unlinked.extend(self.index.delete_variant(&identity).await?),
            Op::Discard(blob) => self.unlinked.extend(self.index.delete(&[blob.id]).await?),
            Op::Wake => {}
            Op::Close(closed) => return self.checkpoint().await.map(|()| Some(closed)),
        }
        Ok(None)
    }

    async fn write(&mut self, write: Write) -> Result<bool> {
        match write {
            Write::Put(entry, files) => return self.put(&entry, files).await,
            Write::Delete(identity) => self.unlinked.extend(self.index.delete_variant(&identity).await?),
            Write::Create(upload) => self.index.insert_upload(&upload).await?,
            Write::Range(id, range) => return self.index.insert_range(id, range).await,
            Write::Rewritten(id, range) => self.index.set_rewritten(id, range).await?,
            Write::Finalize(entry, upload) if self.index.delete_upload(upload.blob.id).await? => {
                self.insert(&entry, upload.blob).await?;
                upload.release();
            }
            // The tier has been wiped since.
            Write::Finalize(..) => return Ok(false),
            Write::Abort(id) => drop(self.index.delete_upload(id).await?),
        }
        Ok(true)
    }

    /// Commits the open transaction, acknowledges its purges, removes the files that it let go of,
    /// and opens the next.
    async fn checkpoint(&mut self) -> Result<()> {
        self.index.commit().await?;
        self.disk.commits.fetch_add(1, Ordering::Relaxed);
        (self.disk.on_change)(Change::Committed(self.index.census().await?, self.index.take_touched().await?));
        for (ticket, reached, done) in self.purged.drain(..) {
            self.disk.durable.store(ticket.0, Ordering::SeqCst);
            let _ = done.send(reached);
        }
        for (had_room, done) in self.written.drain(..) {
            let _ = done.send(had_room);
        }
        self.unlinked.drain(..).for_each(|blob| self.disk.chunks.remove(blob));
        let (all, objects) = self.index.footprint().await?;
        self.indexed.set(all);
        self.disk.object_bytes.store(objects, Ordering::Relaxed);
        self.disk.room_made.notify_waiters();
        self.index.begin().await
    }

    /// Evicts, if fewer than `bytes` are free, and then a little more so that it need not at every put.
    async fn make_room(&mut self, bytes: u64) -> Result<()> {
        while self.disk.budget.free() < bytes {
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

    /// The least recently used, but no values from within their share for as long as there are responses.
    async fn victims(&mut self, mut wanted: u64) -> Result<Vec<u64>> {
        let mut candidates = self.index.least_used(false).await?;
        let share = if candidates.is_empty() { 0 } else { self.disk.budget.limit() / OBJECT_SHARE };
        let mut spare = self.disk.object_bytes.load(Ordering::Relaxed).saturating_sub(share);
        if spare > 0 {
            // No later than the last response that is known, which may be followed by others.
            let until =
                candidates.last().filter(|_| candidates.len() == PAGE as usize).map_or(Millis::MAX, |last| last.0);
            candidates.extend(self.index.least_used(true).await?.into_iter().filter(|candidate| candidate.0 <= until));
            candidates.sort_by_key(|(used_at, ..)| *used_at);
        }
        let mut victims = Vec::new();
        for (_, is_object, blob) in candidates {
            if wanted > 0 && (!is_object || footprint(blob.len) <= spare) {
                victims.push(blob.id);
                wanted = wanted.saturating_sub(footprint(blob.len));
                spare -= if is_object { footprint(blob.len) } else { 0 };
                self.disk.evicted_objects.fetch_add(is_object.into(), Ordering::Relaxed);
            }
        }
        Ok(victims)
    }

    /// Says whether the disk has the entry now.
    async fn put(&mut self, entry: &Entry, files: Option<BlobWriter>) -> Result<bool> {
        let mut lease = self.disk.budget.lease();
        let blob = match &entry.content {
            Content::Disk(blob) if files.is_some() || self.index.contains(blob.id).await? => *blob,
            Content::Disk(_) => return Ok(false),
            Content::Memory(bytes) => {
                let blob = Blob { id: self.disk.new_id(), len: bytes.len() as u64 };
                if footprint(blob.len) > self.disk.max_footprint(&entry.key) {
                    return Ok(false);
                }
                self.make_room(footprint(blob.len)).await?;
                if !lease.cover(footprint(blob.len)) {
                    return Ok(false);
                }
                if let Err(error) = self.disk.chunks.write(blob.id, 0, bytes) {
                    self.disk.complain("cannot write a chunk file", &error);
                    self.unlinked.push(blob);
                    return Ok(false);
                }
                blob
            }
        };
        self.insert(entry, blob).await?;
        if let Some(files) = files {
            files.keep();
        }
        Ok(true)
    }

    async fn insert(&mut self, entry: &Entry, blob: Blob) -> Result<()> {
        self.unlinked.extend(self.index.insert(entry, blob).await?);
        // An estimate, until the next checkpoint measures it.
        self.indexed.set(self.indexed.bytes() + footprint(blob.len) + entry.head_weight());
        Ok(())
    }

    /// Returns how many entries it reached besides those `counted`.
    async fn purge(&mut self, purge: &Purge, counted: &HashSet<Identity>) -> Result<u64> {
        let mut reached = 0;
        for span in &purge.spans {
            let (mut key, mut variant) = (span.keys.start.clone(), Vec::new());
            while let page = self.index.between(&key, &variant, &span.keys.end).await?
                && let Some((_, last)) = page.last()
            {
                (key, variant) = (last.0.clone(), last.1.to_vec());
                reached += self.purge_page(purge, Some(span), &page, counted).await?;
            }
        }
        for tag in &purge.tags {
            let mut after = 0;
            while let page = self.index.tagged(tag, after).await?
                && let Some((last, _)) = page.last()
            {
                after = *last;
                reached += self.purge_page(purge, None, &page, counted).await?;
            }
        }
        Ok(reached)
    }

    async fn purge_page(
        &mut self,
        purge: &Purge,
        span: Option<&Span>,
        page: &[(u64, Identity)],
        counted: &HashSet<Identity>,
    ) -> Result<u64> {
        let mut selected = Vec::new();
        for row @ (id, (key, _)) in page.iter().filter(|(_, (key, _))| purge.reaches(span, key, None)) {
            let head = if purge.needs_heads() { self.index.head(*id).await? } else { None };
            if head.as_ref().is_none_or(|head| purge.reaches(span, key, Some(head))) {
                head.inspect(|head| purge.list(key, head));
                selected.push(row);
            }
        }
        let ids: Vec<u64> = selected.iter().map(|(id, _)| *id).collect();
        match purge.strategy {
            Strategy::Hard => self.unlinked.extend(self.index.delete(&ids).await?),
            Strategy::Soft => self.index.expire(&ids, purge.at).await?,
        }
        if ids.len() > BATCH {
            self.checkpoint().await?;
        }
        Ok(selected.iter().filter(|(_, identity)| !counted.contains(identity)).count() as u64)
    }

    fn is_uploading(&self, id: u64) -> bool {
        self.disk.uploads.lock().values().any(|upload| upload.blob.id == id)
    }

    /// Looks at the next few files.
    async fn sweep(&mut self, files: &mut impl Iterator<Item = (u64, PathBuf)>) -> Result<()> {
        let some: Vec<_> = files.take(SWEPT).collect();
        self.is_swept = some.is_empty();
        let old: Vec<_> = some.iter().map(|(id, _)| *id).filter(|id| *id < self.first_id).collect();
        let unknown = self.index.unknown(&old).await?;
        for (id, path) in some {
            if unknown.contains(&id) && !self.is_uploading(id) && !self.disk.chunks.is_pinned(id) {
                let _ = std::fs::remove_file(path);
            }
        }
        Ok(())
    }
}
