//! Streams one body to or from its chunk files, a few blocks at a time and off the runtime's threads.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::spawn_blocking;

use super::chunks::{BLOCK, Pin, footprint};
use super::{Disk, Op};
use crate::clock;
use crate::store::budget::Lease;
use crate::store::entry::Blob;

/// Files that are not in the index yet, and are removed on drop.
pub struct BlobWriter {
    disk: Arc<Disk>,
    blob: Blob,
    /// Less than a block, which waits for more.
    tail: Vec<u8>,
    lease: Lease,
    is_kept: bool,
}

impl BlobWriter {
    pub(super) fn new(disk: Arc<Disk>) -> Self {
        Self {
            blob: Blob { id: disk.new_id(), len: 0 },
            tail: Vec::new(),
            lease: disk.budget.lease(),
            is_kept: false,
            disk,
        }
    }

    /// `None` if there is no room or the disk fails.
    pub async fn write(&mut self, data: &[u8]) -> Option<()> {
        for piece in data.chunks(4 * BLOCK) {
            self.tail.extend_from_slice(piece);
            let whole = self.tail.len() / BLOCK * BLOCK;
            if whole > 0 {
                self.flush(whole).await?;
            }
        }
        Some(())
    }

    pub async fn finish(&mut self) -> Option<Blob> {
        self.flush(self.tail.len()).await?;
        Some(self.blob)
    }

    async fn flush(&mut self, count: usize) -> Option<()> {
        let rest = self.tail.split_off(count);
        let data = std::mem::replace(&mut self.tail, rest);
        let offset = self.blob.len;
        self.blob.len += count as u64;
        self.disk.reserve(&mut self.lease, footprint(self.blob.len)).await?;
        // The write outlives a dropped future; the pin makes the clean-up wait for it.
        let pin = self.disk.chunks.pin(self.blob);
        let written = spawn_blocking(move || pin.chunks.write(pin.blob.id, offset, &data)).await.ok()?;
        written.map_err(|error| self.disk.complain("cannot write a chunk file", &error)).ok()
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
pub struct BlobReader {
    disk: Arc<Disk>,
    pin: Pin,
    offset: u64,
    ahead: Option<Bytes>,
}

impl BlobReader {
    /// Reads the start at once, so that a fault there is a miss rather than a broken response.
    pub(super) async fn open(disk: Arc<Disk>, blob: Blob) -> Option<Self> {
        let mut reader = Self { pin: disk.chunks.pin(blob), disk, offset: 0, ahead: None };
        reader.ahead = reader.next().await.ok()?;
        reader.disk.hint(Op::Touch { id: blob.id, at: clock::now() });
        Some(reader)
    }

    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let (chunks, blob, offset) = (Arc::clone(&self.pin.chunks), self.pin.blob, self.offset);
        if self.ahead.is_some() || offset == blob.len {
            return Ok(self.ahead.take());
        }
        let data = spawn_blocking(move || chunks.read(blob, offset)).await?.inspect_err(|error| {
            // A missing file is usually an eviction that RAM has not heard of.
            if error.kind() != io::ErrorKind::NotFound {
                self.disk.complain("cannot read a chunk file", error);
            }
            self.disk.hint(Op::Discard(blob));
        })?;
        self.offset += data.len() as u64;
        Ok(Some(data.into()))
    }

    /// Some bytes from `offset` on, which is within the body.
    pub async fn read_at(&mut self, offset: u64) -> io::Result<Bytes> {
        let into_block = offset % BLOCK as u64;
        if offset >= BLOCK as u64 || self.ahead.is_none() {
            (self.offset, self.ahead) = (offset - into_block, None);
        }
        Ok(self.next().await?.ok_or(io::ErrorKind::UnexpectedEof)?.slice(into_block as usize..))
    }

    pub async fn read_all(mut self) -> io::Result<Bytes> {
        let mut all = Vec::with_capacity(self.pin.blob.len as usize);
        while let Some(data) = self.next().await? {
            all.extend_from_slice(&data);
        }
        Ok(all.into())
    }
}
