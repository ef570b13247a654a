//! Applies queued changes to a working index, many to a transaction.
//!
//! Files are written before their row is committed and removed after it is deleted, so a crash leaves at worst files
//! without a row. Those orphans are collected after each start, whenever the queue is empty.

mod purging;
mod room;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::chunks::footprint;
use super::index::{Footprint, Index};
use super::{BlobWriter, Change, Disk, DiskError, Op, Queued, Write};
use crate::clock;
use crate::store::Ticket;
use crate::store::budget::Lease;
use crate::store::entry::{Blob, Content, Entry};

const BATCH: usize = 64;
/// How long entries that no one waits for gather, so that they share a commit.
const GATHERING: Duration = Duration::from_millis(10);
/// Restored before every operation, so that a body streaming to disk need not wait for the whole queue.
const KEPT_FREE: u64 = 1 << 20;
/// What one tag can add to the write-ahead log: the page of the index that its row is on.
const LOG_PER_TAG: u64 = 4096;

/// With more than this queued and a purge among it, entries that RAM holds are not written, so that the purge is quick.
const LONG_QUEUE: usize = 512;

type Result<T> = std::result::Result<T, DiskError>;

pub struct Applier {
    disk: Arc<Disk>,
    index: Index,
    /// Covers the index, the bodies in it, and room for its write-ahead log.
    indexed: Lease,
    /// The most tags that any entry has had since the index was opened.
    most_tags: u64,
    /// Bodies whose rows the open transaction deletes.
    unlinked: Vec<Blob>,
    /// Purges that the open transaction finishes, each with the entries that it reached.
    purged: Vec<(Ticket, u64, oneshot::Sender<u64>)>,
    /// Writes in the open transaction, each with whether there was room.
    written: Vec<(bool, oneshot::Sender<bool>)>,
    /// Files with a lower id are from before the index was opened.
    first_id: u64,
    /// When to look for more orphans, until all files have been seen.
    next_sweep: Option<Instant>,
    /// No response of an earlier era is left.
    is_reaped: bool,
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
            most_tags: 0,
            unlinked: Vec::new(),
            purged: Vec::new(),
            written: Vec::new(),
            first_id,
            next_sweep: Some(Instant::now()),
            is_reaped: false,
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
            while operations.is_empty() && self.reap().await? {}
            while let Some(due) = self.next_sweep
                && timeout_at(due, operations.recv_many(&mut batch, BATCH)).await.is_err()
            {
                self.sweep(&mut unswept).await?;
            }
            if batch.is_empty() && operations.recv_many(&mut batch, BATCH).await == 0 {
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
        let Footprint { bodies, objects, index } = self.index.footprint().await?;
        // Tags are scattered over their table, which is less than half of the index.
        let log = (self.most_tags * BATCH as u64 * LOG_PER_TAG).min(index / 2);
        self.indexed.set(bodies + index + log);
        self.disk.object_bytes.store(objects, Ordering::Relaxed);
        self.disk.room_made.notify_waiters();
        self.index.begin().await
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
        self.most_tags = self.most_tags.max(entry.head.tags.len() as u64);
        // An estimate, until the next checkpoint measures it.
        self.indexed.set(self.indexed.bytes() + footprint(blob.len) + entry.head_weight());
        Ok(())
    }
}
