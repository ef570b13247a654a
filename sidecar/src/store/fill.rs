//! A body on its way into the store, which any number of clients read meanwhile, each at its own pace.
//! Only `finish` publishes it; dropping a fill leaves nothing behind.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::watch;

use super::budget::Lease;
use super::disk::{BLOCK, BlobReader, BlobWriter};
use super::{Content, Entry, Opened, Store, Ticket};
use crate::memory::{self, Claim};
use crate::policy::head::Head;
use crate::policy::key::Key;

/// The most that is copied at once.
const PIECE: usize = 2 * BLOCK;

struct Progress {
    /// The start of the body, once it has outgrown RAM.
    on_disk: Option<BlobReader>,
    /// What follows that.
    buffer: Vec<u8>,
    resident: Lease,
    /// The length that the origin announced.
    length: Option<u64>,
    end: Option<End>,
}

impl Progress {
    fn flushed(&self) -> u64 {
        self.on_disk.as_ref().map_or(0, BlobReader::size)
    }

    fn written(&self) -> u64 {
        self.flushed() + self.buffer.len() as u64
    }
}

enum End {
    /// With the whole body, unless that is still in the other fields.
    Whole(Option<Opened>),
    Cut(Cut),
}

/// Why a fill has no more to give, though the body goes on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut {
    /// The store could take no more than the bytes that have this CRC-32.
    NoRoom(u32),
    /// The disk did not give back what was written.
    Damaged,
    /// The origin broke off.
    Broken,
}

pub struct Fill {
    store: Arc<Store>,
    ticket: Ticket,
    key: Key,
    head: Arc<Head>,
    transit: Lease,
    may_spill: bool,
    files: Option<BlobWriter>,
    checksum: crc32fast::Hasher,
    feed: Ending,
}

/// Tells the readers if the fill is dropped early.
struct Ending(Feed);

impl Ending {
    fn end(&self, end: End) {
        self.0.0.send_modify(|progress| progress.end = progress.end.take().or(Some(end)));
    }
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.end(End::Cut(Cut::Broken));
    }
}

impl Fill {
    /// `None` if neither tier can take a body of `length`.
    pub fn begin(store: &Arc<Store>, ticket: Ticket, key: Key, head: Arc<Head>, length: Option<u64>) -> Option<Self> {
        Self::new(store, ticket, key, head, length, true)
    }

    pub fn begin_object(
        store: &Arc<Store>,
        key: Key,
        head: Arc<Head>,
        length: Option<u64>,
        to_disk: bool,
    ) -> Option<Self> {
        Self::new(store, store.ticket(), key, head, length, to_disk)
    }

    fn new(
        store: &Arc<Store>,
        ticket: Ticket,
        key: Key,
        head: Arc<Head>,
        length: Option<u64>,
        may_spill: bool,
    ) -> Option<Self> {
        let progress =
            Progress { on_disk: None, buffer: Vec::new(), resident: store.resident.lease(), length, end: None };
        let (feed, checksum) = (Ending(Feed(watch::Sender::new(progress))), crc32fast::Hasher::new());
        let transit = store.transit.lease();
        let mut fill =
            Self { store: Arc::clone(store), ticket, key, head, transit, may_spill, files: None, checksum, feed };
        let length = length.unwrap_or(0);
        if !fill.reserve(length) {
            fill.files = Some(fill.spill(length)?);
        }
        Some(fill)
    }

    fn spill(&self, length: u64) -> Option<BlobWriter> {
        self.store.disk.as_ref().filter(|_| self.may_spill)?.create(&self.key, length)
    }

    pub fn feed(&self) -> Feed {
        self.feed.0.clone()
    }

    /// Makes room in RAM for a body of `length`, if there is any.
    fn reserve(&mut self, length: u64) -> bool {
        let mut fits = false;
        self.feed.0.0.send_if_modified(|Progress { buffer, resident, .. }| {
            let capacity = buffer.capacity() as u64;
            let wanted =
                if length <= capacity { capacity } else { length.max(2 * capacity).min(self.store.max_ram_body) };
            if length > wanted || (wanted > capacity && memory::take(wanted, Claim::New).is_err()) {
                return false;
            }
            // With no disk to spill to, a few large and slow fills would otherwise keep every small page out.
            if wanted <= self.store.max_ram_body / 8 && !self.store.has_disk() {
                self.transit.set(wanted);
                resident.set(wanted);
            }
            fits = self.transit.cover(wanted) && resident.cover(wanted);
            if fits {
                buffer.reserve_exact(wanted as usize - buffer.len());
            }
            false
        });
        fits
    }

    /// `None` once the body cannot be stored. Its readers get `data` either way.
    pub async fn write(mut self, data: &[u8]) -> Option<Self> {
        let written = self.feed.0.0.borrow().written() + data.len() as u64;
        let in_ram = self.files.is_none() && self.reserve(written);
        self.checksum.update(data);
        self.feed.0.0.send_if_modified(|progress| {
            progress.buffer.reserve_exact(data.len());
            progress.buffer.extend_from_slice(data);
            progress.length != Some(written)
        });
        if in_ram || self.flush(BLOCK).await.is_some() {
            return Some(self);
        }
        self.feed.end(End::Cut(Cut::NoRoom(self.checksum.finalize())));
        None
    }

    /// Moves as many whole `unit`s as there are from the buffer to the disk.
    async fn flush(&mut self, unit: usize) -> Option<()> {
        if self.files.is_none() {
            self.files = self.spill(0);
        }
        let files = self.files.as_mut()?;
        let progress = &self.feed.0.0;
        let count = progress.borrow().buffer.len() / unit * unit;
        for start in (0..count).step_by(PIECE) {
            let piece = progress.borrow().buffer[start..count.min(start + PIECE)].to_vec();
            files.append(piece).await?;
        }
        if count > 0 {
            progress.send_if_modified(|progress| {
                (progress.on_disk, progress.buffer) = (Some(files.reader()), progress.buffer.split_off(count));
                progress.resident.set(0);
                false
            });
            self.transit.set(0);
        }
        Some(())
    }

    /// Ends the body for its readers, without storing it.
    pub fn discard(self) {
        self.feed.end(End::Whole(None));
    }

    /// Publishes the entry, unless a purge has overtaken its fetch.
    pub async fn finish(mut self) -> Option<Arc<Entry>> {
        let Some((content, opened)) = self.complete().await else {
            self.discard();
            return None;
        };
        let entry = Arc::new(Entry::new(self.key, self.head, content));
        self.store.commit(&mut self.store.locked.lock(), self.ticket, &entry, self.transit, self.files);
        self.feed.end(End::Whole(Some(opened)));
        Some(entry)
    }

    /// Ends the fill of a value, which [`Store::put_object`] publishes.
    pub async fn seal(mut self, head: Head) -> Option<Sealed> {
        let (content, _) = self.complete().await?;
        Some(Sealed {
            entry: Arc::new(Entry::new(self.key, head.into(), content)),
            lease: self.transit,
            files: self.files,
        })
    }

    /// Readers of a buffer that this takes wait for the end, which gives it back to them.
    async fn complete(&mut self) -> Option<(Content, Opened)> {
        if self.files.is_some() {
            self.flush(1).await?;
        }
        if let Some(files) = &self.files {
            return Some((Content::Disk(files.blob()), Opened::Disk(files.reader())));
        }
        let (mut lease, mut data) = (self.store.resident.lease(), Vec::new());
        self.feed.0.0.send_if_modified(|progress| {
            std::mem::swap(&mut progress.resident, &mut lease);
            std::mem::swap(&mut progress.buffer, &mut data);
            false
        });
        let bytes = lease.attach(data).await?;
        Some((Content::Memory(bytes.clone()), Opened::Memory(bytes)))
    }
}

pub struct Sealed {
    pub(super) entry: Arc<Entry>,
    pub(super) lease: Lease,
    pub(super) files: Option<BlobWriter>,
}

/// Where readers join a fill.
#[derive(Clone)]
pub struct Feed(watch::Sender<Progress>);

impl Feed {
    pub fn tap(&self) -> Tap {
        Tap(self.0.subscribe())
    }

    pub fn length(&self) -> Option<u64> {
        self.0.borrow().length
    }

    pub fn had_no_room(&self) -> bool {
        matches!(self.0.borrow().end, Some(End::Cut(Cut::NoRoom(_))))
    }

    pub fn is_read(&self) -> bool {
        !self.0.is_closed()
    }

    /// Resolves when there is no reader.
    pub async fn deserted(&self) {
        self.0.closed().await;
    }
}

/// One reader of a fill.
#[derive(Clone)]
pub struct Tap(watch::Receiver<Progress>);

impl Tap {
    /// Some bytes from `offset` on, or `None` at the end. The last byte is held back until the entry is published, so
    /// whoever has read the response can count on a hit.
    pub async fn read(&mut self, offset: u64) -> Result<Option<Bytes>, Cut> {
        let available = |progress: &Progress| match (&progress.end, progress.length) {
            (None, Some(length)) => progress.written().min(length.saturating_sub(1)),
            _ => progress.written(),
        };
        let stored = {
            let ready = self.0.wait_for(|progress| progress.end.is_some() || offset < available(progress));
            let progress = ready.await.map_err(|_| Cut::Broken)?;
            match (&progress.end, &progress.on_disk) {
                (Some(End::Whole(Some(whole))), _) if offset == whole.size() => return Ok(None),
                (Some(End::Whole(Some(whole))), _) => whole.clone(),
                (_, Some(start)) if offset < start.size() => Opened::Disk(start.clone()),
                _ if offset < available(&progress) => {
                    let [start, end] = [offset, available(&progress)].map(|at| (at - progress.flushed()) as usize);
                    return Ok(Some(Bytes::copy_from_slice(&progress.buffer[start..end.min(start + PIECE)])));
                }
                (Some(End::Cut(cut)), _) => return Err(*cut),
                _ => return Ok(None),
            }
        };
        stored.read(offset).await.map(Some).map_err(|_| Cut::Damaged)
    }
}
