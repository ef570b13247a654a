//! The files that hold bodies. All of this blocks.
//!
//! A body is split into files of up to 4 MiB of data. A file starts with 64 little-endian CRC-32s, one for each block of
//! 64 KiB, and the data follows. A checksum also covers the body's id and the block's offset, so a misplaced file is
//! caught like a damaged one. Files are not synced: after a power cut the checksums turn a lost write into a miss.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::budget::{Budget, Lease};
use crate::store::entry::Blob;

pub const BLOCK: usize = 64 << 10;
pub const CHUNK: u64 = 4 << 20;
const TABLE: u64 = CHUNK / BLOCK as u64 * 4;
/// The most that is read at once.
pub const READ: u64 = 2 * BLOCK as u64;
const FOLDERS: u64 = 64;

/// The disk space that a body of `len` takes, in whole pages and with its directory entries.
pub fn footprint(len: u64) -> u64 {
    let file = |data: u64| if data == 0 { 0 } else { (TABLE + data).next_multiple_of(4096) + 64 };
    (len / CHUNK).saturating_mul(file(CHUNK)).saturating_add(file(len % CHUNK))
}

#[derive(Default)]
struct Pinned {
    holders: usize,
    /// The blob was removed while pinned. Its files count against the budget until they go.
    doomed: Option<(Blob, Lease)>,
}

pub struct Chunks {
    root: PathBuf,
    budget: Arc<Budget>,
    pinned: Mutex<HashMap<u64, Pinned>>,
}

/// Keeps a blob's files from being removed.
pub struct Pin {
    pub chunks: Arc<Chunks>,
    id: u64,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pinned = self.chunks.pinned.lock();
        let is_last = pinned.get_mut(&self.id).is_some_and(|pin| {
            pin.holders -= 1;
            pin.holders == 0
        });
        let last = is_last.then(|| pinned.remove(&self.id)).flatten();
        drop(pinned);
        if let Some((blob, _lease)) = last.and_then(|pin| pin.doomed) {
            self.chunks.remove(blob);
        }
    }
}

impl Chunks {
    pub fn new(root: PathBuf, budget: Arc<Budget>) -> Arc<Self> {
        Arc::new(Self { root, budget, pinned: Mutex::default() })
    }

    fn folder(&self, id: u64) -> PathBuf {
        self.root.join(format!("{:02x}", id % FOLDERS))
    }

    fn path(&self, id: u64, offset: u64) -> PathBuf {
        self.folder(id).join(format!("{id:x}.{}", offset / CHUNK))
    }

    pub fn pin(self: &Arc<Self>, id: u64) -> Pin {
        self.pinned.lock().entry(id).or_default().holders += 1;
        Pin { chunks: Arc::clone(self), id }
    }

    pub fn is_pinned(&self, id: u64) -> bool {
        self.pinned.lock().contains_key(&id)
    }

    /// Writes `data` at `offset`, which is on a block's boundary.
    pub fn write(&self, id: u64, mut offset: u64, mut data: &[u8]) -> io::Result<()> {
        while !data.is_empty() {
            let within = offset % CHUNK;
            let (part, rest) = data.split_at(data.len().min((CHUNK - within) as usize));
            let open = || File::options().write(true).create_new(within == 0).open(self.path(id, offset));
            let file = open().or_else(|_| fs::create_dir_all(self.folder(id)).and_then(|()| open()))?;
            file.write_all_at(&checksums(id, offset, part), within / BLOCK as u64 * 4)?;
            file.write_all_at(part, TABLE + within)?;
            (offset, data) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    /// Writes `data` at any `offset` within one chunk, whose other bytes need not be there yet.
    pub fn patch(&self, blob: Blob, offset: u64, data: &[u8]) -> io::Result<()> {
        fs::create_dir_all(self.folder(blob.id))?;
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(self.path(blob.id, offset))?;
        file.write_all_at(data, TABLE + offset % CHUNK)?;
        seal(&file, blob, offset..offset + data.len() as u64)
    }

    /// Gives the blocks of `part` the checksums of what they now hold.
    pub fn reseal(&self, blob: Blob, part: Range<u64>) -> io::Result<()> {
        for start in chunk_starts(part.clone()) {
            let file = File::options().read(true).write(true).open(self.path(blob.id, start))?;
            seal(&file, blob, part.start.max(start)..part.end.min(start + CHUNK))?;
        }
        Ok(())
    }

    /// Fails if one of the files of a body that takes several reads is missing or cut short.
    pub fn check(&self, blob: Blob, part: Range<u64>) -> io::Result<()> {
        for offset in chunk_starts(part).filter(|_| blob.len > READ) {
            if fs::metadata(self.path(blob.id, offset))?.len() < TABLE + CHUNK.min(blob.len - offset) {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "a chunk file is cut short"));
            }
        }
        Ok(())
    }

    /// Reads and verifies up to two blocks at `offset`, which is on a block's boundary.
    pub fn read(&self, blob: Blob, offset: u64) -> io::Result<Vec<u8>> {
        let within = offset % CHUNK;
        let mut data = vec![0; (blob.len - offset).min(CHUNK - within).min(READ) as usize];
        let mut stored = vec![0; data.len().div_ceil(BLOCK) * 4];
        let file = File::open(self.path(blob.id, offset))?;
        file.read_exact_at(&mut stored, within / BLOCK as u64 * 4)?;
        file.read_exact_at(&mut data, TABLE + within)?;
        if stored != checksums(blob.id, offset, &data) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a chunk file fails its checksum"));
        }
        Ok(data)
    }

    /// Removes a blob's files, now or when its last reader is done.
    pub fn remove(&self, blob: Blob) {
        if let Some(pin) = self.pinned.lock().get_mut(&blob.id) {
            pin.doomed.insert((blob, self.budget.lease())).1.set(footprint(blob.len));
            return;
        }
        self.remove_files(blob.id, 0..blob.len);
    }

    pub fn remove_files(&self, id: u64, part: Range<u64>) {
        for offset in chunk_starts(part) {
            // A file that stays is an orphan, which the next start collects.
            let _ = fs::remove_file(self.path(id, offset));
        }
    }

    /// Every file, each with its blob's id.
    pub fn list(self: Arc<Self>) -> impl Iterator<Item = (u64, PathBuf)> {
        let id = |name: &str| u64::from_str_radix(name.split_once('.')?.0, 16).ok();
        let files =
            (0..FOLDERS).flat_map(move |folder| fs::read_dir(self.folder(folder)).into_iter().flatten().flatten());
        files.filter_map(move |file| Some((id(file.file_name().to_str()?)?, file.path())))
    }

    pub fn remove_all(&self) -> io::Result<()> {
        if self.root.exists() { fs::remove_dir_all(&self.root) } else { Ok(()) }
    }
}

fn chunk_starts(part: Range<u64>) -> impl Iterator<Item = u64> {
    (part.start / CHUNK * CHUNK..part.end).step_by(CHUNK as usize)
}

/// Writes the checksums of the blocks that `part` touches, all in `file`. Bytes that are not there count as zeros.
fn seal(file: &File, blob: Blob, part: Range<u64>) -> io::Result<()> {
    let mut buffer = vec![0; BLOCK];
    for start in (part.start / BLOCK as u64 * BLOCK as u64..part.end).step_by(BLOCK) {
        let (block, mut filled) = (&mut buffer[..(blob.len - start).min(BLOCK as u64) as usize], 0);
        while let count @ 1.. = file.read_at(&mut block[filled..], TABLE + start % CHUNK + filled as u64)? {
            filled += count;
        }
        block[filled..].fill(0);
        file.write_all_at(&checksums(blob.id, start, block), start % CHUNK / BLOCK as u64 * 4)?;
    }
    Ok(())
}

fn checksums(id: u64, offset: u64, data: &[u8]) -> Vec<u8> {
    let checksum = |(block, offset): (&[u8], u64)| {
        let mut hasher = crc32fast::Hasher::new();
        [&id.to_le_bytes()[..], &offset.to_le_bytes(), block].iter().for_each(|part| hasher.update(part));
        hasher.finalize().to_le_bytes()
    };
    data.chunks(BLOCK).zip((offset..).step_by(BLOCK)).flat_map(checksum).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::fixtures::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_damaged_file_never_reads_as_other_bytes(len in 1..3 * BLOCK, at in prop_oneof![0..300_usize, 0..4 * BLOCK], flip in 1..=255_u8) {
            let dir = tempfile::tempdir().unwrap();
            let (chunks, blob) = (Chunks::new(dir.path().into(), Budget::new(0)), Blob { id: 1, len: len as u64 });
            let mut data = vec![0; len];
            fastrand::Rng::with_seed(blob.len).fill(&mut data);
            chunks.write(blob.id, 0, &data).unwrap();
            let read = || (0..blob.len).step_by(READ as usize).map(|at| chunks.read(blob, at)).collect::<io::Result<Vec<_>>>();
            prop_assert!(read().unwrap().concat() == data);

            let mut file = fs::read(chunks.path(blob.id, 0)).unwrap();
            let at = at % file.len();
            file[at] ^= flip;
            fs::write(chunks.path(blob.id, 0), file).unwrap();
            let is_unused = (len.div_ceil(BLOCK) * 4..TABLE as usize).contains(&at);
            prop_assert_eq!(read().is_ok(), is_unused);
        }
    }
}
