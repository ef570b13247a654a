//! Streams one body to or from its chunk files, a few blocks at a time and off the runtime's threads.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::chunks::{BLOCK, Chunks, Pin, footprint};
use super::{Disk, Op, PATIENCE};
use crate::store::budget::Lease;
use crate::store::entry::Blob;

/// How much of a body has its files looked at on opening, so that a small range of a huge one stays cheap.
const MAX_CHECKED: u64 = 256 << 20;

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
    /// The first bytes, if they have been read.
    start: Bytes,
}

impl BlobReader {
    fn new(disk: Arc<Disk>, blob: Blob) -> Self {
        Self { pin: Arc::new(disk.chunks.pin(blob.id)), disk, blob, start: Bytes::new() }
    }

    /// Looks at the files and reads the start at once, so that a fault there is a miss rather than a broken response.
    pub(super) async fn open(disk: Arc<Disk>, blob: Blob) -> Option<Self> {
        let mut reader = Self::new(disk, blob);
        if blob.len > 0 {
            let start = reader.blocking(move |chunks| {
                chunks.check(blob, 0..blob.len.min(MAX_CHECKED)).and_then(|()| chunks.read(blob, 0))
            });
            reader.start = start.await.ok()?;
        }
        reader.disk.note_use(blob);
        Some(reader)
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
        if offset < self.start.len() as u64 {
            return Ok(self.start.slice(offset as usize..));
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
            self.disk.hint(Op::Discard(self.blob));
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
