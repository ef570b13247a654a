//! Applies queued changes to a working index, many to a transaction, and evicts to stay in the budget.
//!
//! Files are written before their row is committed and removed after it is deleted, so a crash leaves at worst files
//! without a row. Those orphans are collected after each start, whenever the queue is empty.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use pannier_crds::purge::Strategy;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::chunks::{Chunks, FOLDERS, footprint};
use super::index::Index;
use super::{BlobWriter, Change, Disk, DiskError, Op, Queued};
use crate::store::Ticket;
use crate::store::budget::Lease;
use crate::store::entry::{Blob, Content, Entry, Identity};
use crate::store::purge::{Purge, Span};

const BATCH: usize = 64;
/// Restored before every operation, so that a body streaming to disk need not wait for the whole queue.
const KEPT_FREE: u64 = 1 << 20;

/// With more than this queued and a purge among it, entries that RAM holds are not written, so that the purge is quick.
const LONG_QUEUE: usize = 512;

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
    /// Files with a lower id are from before the index was opened.
    first_id: u64,
}

impl Applier {
    pub async fn new(disk: Arc<Disk>, mut index: Index) -> Result<Self> {
        disk.next_id.fetch_max(index.last_id().await? + 1, Ordering::Relaxed);
        let (indexed, first_id) = (disk.budget.lease(), disk.new_id());
        let mut applier = Self { disk, index, indexed, unlinked: Vec::new(), purged: Vec::new(), first_id };
        applier.index.begin().await?;
        applier.checkpoint().await?;
        Ok(applier)
    }

    /// Runs until the index fails or the store closes; dropping the result tells the store that it has.
    pub async fn run(&mut self, operations: &mut UnboundedReceiver<Queued>) -> Result<Option<oneshot::Sender<()>>> {
        let mut unswept = 0..FOLDERS;
        let mut batch = Vec::new();
        loop {
            self.make_room(KEPT_FREE).await?;
            while operations.is_empty()
                && let Some(folder) = unswept.next()
            {
                self.sweep(folder).await?;
            }
            if operations.recv_many(&mut batch, BATCH).await == 0 {
                return Ok(None);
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
            Op::Put { entry, files } => self.put(&entry, files).await?,
            Op::Purge { purge, ticket, counted, done } => {
                let reached = self.purge(&purge, &counted.await.unwrap_or_default()).await?;
                let _ =
                    self.disk.waiting_purges.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1));
                self.purged.push((ticket, reached, done));
            }
            Op::Forget(identity) => self.unlinked.extend(self.index.delete_variant(&identity).await?),
            Op::Discard(blob) => self.unlinked.extend(self.index.delete(&[blob.id]).await?),
            Op::Touch { id, at } => self.index.touch(id, at).await?,
            Op::Wake => {}
            Op::Close(closed) => return self.checkpoint().await.map(|()| Some(closed)),
        }
        Ok(None)
    }

    /// Commits the open transaction, acknowledges its purges, removes the files that it let go of,
    /// and opens the next.
    async fn checkpoint(&mut self) -> Result<()> {
        self.index.commit().await?;
        (self.disk.on_change)(Change::Committed(self.index.census().await?, self.index.take_touched().await?));
        for (ticket, reached, done) in self.purged.drain(..) {
            self.disk.durable.store(ticket.0, Ordering::SeqCst);
            let _ = done.send(reached);
        }
        let unlinked = std::mem::take(&mut self.unlinked);
        if !unlinked.is_empty() {
            self.blocking(|chunks| unlinked.into_iter().for_each(|blob| chunks.remove(blob))).await?;
        }
        self.indexed.set(self.index.footprint().await?);
        self.disk.room_made.notify_waiters();
        self.index.begin().await
    }

    async fn blocking<T: Send + 'static>(&mut self, work: impl FnOnce(&Chunks) -> T + Send + 'static) -> Result<T> {
        let chunks = Arc::clone(&self.disk.chunks);
        Ok(spawn_blocking(move || work(&chunks)).await.map_err(std::io::Error::other)?)
    }

    /// Evicts, if fewer than `bytes` are free, and then a little more so that it need not at every put.
    async fn make_room(&mut self, bytes: u64) -> Result<()> {
        while self.disk.budget.free() < bytes {
            let mut wanted = (bytes + self.disk.budget.limit() / 64).saturating_sub(self.disk.budget.free());
            let mut victims = Vec::new();
            for blob in self.index.least_used().await? {
                if wanted > 0 {
                    victims.push(blob.id);
                    wanted = wanted.saturating_sub(footprint(blob.len));
                }
            }
            if victims.is_empty() {
                break;
            }
            self.unlinked.extend(self.index.delete(&victims).await?);
            self.checkpoint().await?;
        }
        Ok(())
    }

    async fn put(&mut self, entry: &Entry, files: Option<BlobWriter>) -> Result<()> {
        let mut lease = self.disk.budget.lease();
        let blob = match &entry.content {
            Content::Disk(blob) if files.is_some() || self.index.contains(blob.id).await? => *blob,
            Content::Disk(_) => return Ok(()),
            Content::Memory(bytes) => {
                let (blob, bytes) = (Blob { id: self.disk.new_id(), len: bytes.len() as u64 }, bytes.clone());
                if !self.disk.admits(footprint(blob.len)) {
                    return Ok(());
                }
                self.make_room(footprint(blob.len)).await?;
                if !lease.cover(footprint(blob.len)) {
                    return Ok(());
                }
                if let Err(error) = self.blocking(move |chunks| chunks.write(blob.id, 0, &bytes)).await? {
                    self.disk.complain("cannot write a chunk file", &error);
                    self.unlinked.push(blob);
                    return Ok(());
                }
                blob
            }
        };
        self.unlinked.extend(self.index.insert(entry, blob).await?);
        // An estimate, until the next checkpoint measures it.
        self.indexed.set(self.indexed.bytes() + footprint(blob.len) + entry.head_weight());
        if let Some(files) = files {
            files.keep();
        }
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

    async fn sweep(&mut self, folder: u64) -> Result<()> {
        for (id, path) in self.blocking(move |chunks| chunks.list(folder)).await? {
            if id < self.first_id && !self.index.contains(id).await? && !self.disk.chunks.is_pinned(id) {
                let _ = tokio::fs::remove_file(path).await;
            }
        }
        self.checkpoint().await
    }
}
