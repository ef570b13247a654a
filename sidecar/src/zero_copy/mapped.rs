//! Bodies in sealed memory files, and the table that finds such a file by an address in its mapping.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use memmap2::{Mmap, MmapOptions};
use parking_lot::RwLock;
use rustix::fs::{MemfdFlags, SealFlags};

use crate::descriptors::{self, Descriptor};
use crate::memory::OutsideHeap;

/// Below this, copying costs less than a second system call.
const MIN_SIZE: usize = 32 << 10;
pub const HUGE_PAGE: usize = 2 << 20;
/// Each takes a descriptor, and connections need those more.
pub const MAX_FILES: u64 = 8192;

/// By the address of the mapping, with its length.
static FILES: RwLock<BTreeMap<usize, (usize, Arc<File>)>> = RwLock::new(BTreeMap::new());

pub struct Mapped {
    map: Mmap,
    _descriptor: Descriptor,
    _pages: OutsideHeap,
}

impl Mapped {
    /// `None` if `data` is better left where it is.
    pub fn copy_of(data: &[u8]) -> Option<Self> {
        if data.len() < MIN_SIZE || FILES.read().len() as u64 >= descriptors::share_of_memory_files().min(MAX_FILES) {
            return None;
        }
        let _descriptor = Descriptor::take().ok()?;
        let mut file =
            File::from(rustix::fs::memfd_create("body", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING).ok()?);
        file.write_all(data).ok()?;
        use_huge_pages(&file, data.len() / HUGE_PAGE * HUGE_PAGE);
        rustix::fs::fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW).ok()?;
        // SAFETY: the seals keep any process from changing the file. Populating it makes the RSS show it.
        #[expect(unsafe_code, reason = "mapping a file")]
        let map = unsafe { MmapOptions::new().populate().map_copy_read_only(&file) }.ok()?;
        FILES.write().insert(map.as_ptr().addr(), (map.len(), Arc::new(file)));
        Some(Self { map, _descriptor, _pages: OutsideHeap::new(data.len() as u64) })
    }
}

/// Sending costs by the page. The kernel joins pages only under a mapping that is aligned to a huge one, and may decline.
#[expect(unsafe_code, reason = "no crate maps a file at a chosen alignment")]
fn use_huge_pages(file: &File, length: usize) {
    const MADV_COLLAPSE: libc::c_int = 25;
    if length == 0 {
        return;
    }
    let Ok(room) = MmapOptions::new().len(length + HUGE_PAGE).map_anon() else { return };
    let start = room.as_ptr().map_addr(|address| address.next_multiple_of(HUGE_PAGE)).cast_mut().cast();
    // SAFETY: this replaces only a part of `room`, which nothing reads and whose drop unmaps it. No byte of the file changes.
    unsafe {
        if libc::mmap(start, length, libc::PROT_READ, libc::MAP_SHARED | libc::MAP_FIXED, file.as_raw_fd(), 0) == start
        {
            libc::madvise(start, length, MADV_COLLAPSE);
        }
    }
}

impl AsRef<[u8]> for Mapped {
    fn as_ref(&self) -> &[u8] {
        &self.map
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // Closing it frees its pages, which the lock need not wait for.
        let _file = FILES.write().remove(&self.map.as_ptr().addr());
    }
}

/// Some bytes of a [`Mapped`] body, with their place in its file. Nothing can ever change the pages that hold them.
pub(super) struct Part<'a> {
    bytes: &'a [u8],
    file: Arc<File>,
    offset: u64,
    /// Whether the body is long enough to have huge pages.
    pub may_have_huge_pages: bool,
}

impl<'a> Part<'a> {
    /// `None` if `bytes` are in no memory file, or are so few that they are better copied.
    pub fn locate(bytes: &'a [u8]) -> Option<Self> {
        let (address, files) = (bytes.as_ptr().addr(), (bytes.len() >= MIN_SIZE).then(|| FILES.read())?);
        let (start, (length, file)) = files.range(..=address).next_back()?;
        (address + bytes.len() <= start + length).then(|| Self {
            bytes,
            file: Arc::clone(file),
            offset: (address - start) as u64,
            may_have_huge_pages: *length >= HUGE_PAGE,
        })
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// Sends as much as the socket takes, with `sendfile`.
    pub fn send_from_file(&self, socket: impl AsFd) -> rustix::io::Result<usize> {
        rustix::fs::sendfile(socket, &self.file, Some(&mut { self.offset }), self.bytes.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_is_found_by_its_address_and_a_copy_of_it_is_not() {
        let data = vec![7; HUGE_PAGE + MIN_SIZE];
        let mapped = Mapped::copy_of(&data).unwrap();
        assert!(mapped.as_ref() == data && Part::locate(&mapped.as_ref()[5..]).unwrap().offset == 5);
        assert!(Part::locate(&data).is_none());
    }
}
