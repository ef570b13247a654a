//! Streams one body to or from its chunk files, a few blocks at a time and off the runtime's threads.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::chunks::{BLOCK, Chunks, Pin, READ, footprint};
use super::{Disk, Op, PATIENCE};
use crate::memory::{self, Reservation};
use crate::store::budget::Lease;
use crate::store::entry::Blob;

/// How much of a body has its files looked at on opening, so that a small range of a huge one stays cheap.
const MAX_CHECKED: u64 = 256 << 20;

/// Whether a failed read shows that the body is lost. A read that found no descriptor, memory or time may work later.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{Interrupted, OutOfMemory, TimedOut, WouldBlock};
    let lacks_descriptor = matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE));
    !lacks_descriptor && !matches!(error.kind(), Interrupted | OutOfMemory | TimedOut | WouldBlock)
}

/// Files that are not in the index yet, and are removed on drop.
pub struct BlobWriter {
    disk: Arc<Disk>,
    blob: Blob,
    lease: Lease,
    max_footprint: u64,
    is_kept: bool,
}

impl BlobWriter {
    pub(super) fn new(disk: Arc<Disk>, max_footprint: u64) -> Self {
        Self {
            max_footprint,
            blob: Blob { id: disk.new_id(), len: 0 },
            lease: disk.budget.lease(),
            is_kept: false,
            disk,
        }
    }

    /// `data` is whole blocks, unless it is the last. `None` if there is no room or the disk fails.
    pub async fn append(&mut self, data: Vec<u8>) -> Option<()> {
        let (id, offset) = (self.blob.id, self.blob.len);
        let needed = Some(footprint(offset + data.len() as u64)).filter(|needed| *needed <= self.max_footprint)?;
        self.disk.reserve(&mut self.lease, needed).await?;
        self.blob.len += data.len() as u64;
        // The write outlives a dropped future; the pin makes the clean-up wait for it.
        let pin = self.disk.chunks.pin(id);
        let written =
            timeout(PATIENCE, spawn_blocking(move || pin.chunks.write(id, offset, &data))).await.ok()?.ok()?;
        written.map_err(|error| self.disk.complain("cannot write a chunk file", &error)).ok()
    }

    pub fn blob(&self) -> Blob {
        self.blob
    }

    /// For what has been written so far.
    pub fn reader(&self) -> BlobReader {
        BlobReader::new(Arc::clone(&self.disk), self.blob)
    }

    /// The index has taken the files over.
    pub(super) fn keep(mut self) {
        self.is_kept = true;
    }
}

impl Drop for BlobWriter {
    fn drop(&mut self) {
        if !self.is_kept {
            self.disk.chunks.remove(self.blob);
        }
    }
}

/// Yields only verified bytes. A blob that proves damaged is dropped from the disk tier.
#[derive(Clone)]
pub struct BlobReader {
    disk: Arc<Disk>,
    pin: Arc<Pin>,
    blob: Blob,
    /// The first bytes, from the opening until the first read. A slow client must not hold them for longer.
    start: Arc<Mutex<Option<Start>>>,
}

struct Start {
    bytes: Bytes,
    _room: Reservation,
}

impl BlobReader {
    fn new(disk: Arc<Disk>, blob: Blob) -> Self {
        Self { pin: Arc::new(disk.chunks.pin(blob.id)), disk, blob, start: Arc::default() }
    }

    /// Looks at the files and reads the start at once, so that a fault there is a miss rather than a broken response.
    /// If memory is short, the start is only checked, and is read again when its turn comes.
    pub(super) async fn open(disk: Arc<Disk>, blob: Blob) -> io::Result<Self> {
        let reader = Self::new(disk, blob);
        if blob.len > 0 {
            let room = (!memory::is_short()).then(|| Reservation::new(blob.len.min(READ)));
            let is_kept = room.is_some();
            let start = reader.blocking(move |chunks| {
                chunks.check(blob, 0..blob.len.min(MAX_CHECKED))?;
                chunks.read(blob, 0).map(|start| if is_kept { start } else { Vec::new() })
            });
            let bytes = start.await?;
            *reader.start.lock() = room.map(|_room| Start { bytes, _room });
        }
        reader.disk.note_use(blob);
        Ok(reader)
    }

    pub fn size(&self) -> u64 {
        self.blob.len
    }

    /// Whether the files of this part are all there.
    pub async fn has(&self, part: std::ops::Range<u64>) -> bool {
        let blob = self.blob;
        part.end <= MAX_CHECKED
            || self.blocking(move |chunks| chunks.check(blob, part).map(|()| Vec::new())).await.is_ok()
    }

    /// Some bytes from `offset` on, which is within the body.
    pub async fn read(&self, offset: u64) -> io::Result<Bytes> {
        let start = self.start.lock().take().map(|start| start.bytes);
        if let Some(start) = start.filter(|start| offset < start.len() as u64) {
            return Ok(start.slice(offset as usize..));
        }
        let (blob, into_block) = (self.blob, offset % BLOCK as u64);
        Ok(self.blocking(move |chunks| chunks.read(blob, offset - into_block)).await?.slice(into_block as usize..))
    }

    async fn blocking(&self, read: impl FnOnce(&Chunks) -> io::Result<Vec<u8>> + Send + 'static) -> io::Result<Bytes> {
        let pin = Arc::clone(&self.pin);
        let data = timeout(PATIENCE, spawn_blocking(move || read(&pin.chunks))).await??.inspect_err(|error| {
            // A missing file is usually an eviction that RAM has not heard of.
            if error.kind() != io::ErrorKind::NotFound {
                self.disk.complain("cannot read a chunk file", error);
            }
            if is_damage(error) {
                self.disk.hint(Op::Discard(self.blob));
            }
        })?;
        Ok(data.into())
    }

    pub async fn read_all(&self) -> io::Result<Vec<u8>> {
        let mut all = Vec::with_capacity(self.blob.len as usize);
        while (all.len() as u64) < self.blob.len {
            all.extend_from_slice(&self.read(all.len() as u64).await?);
        }
        Ok(all)
    }
}
