//! Sends large bodies from RAM without copying them.
//!
//! Such a body lives in a sealed memory file, and is mapped so that it is ordinary bytes to everything else. A write
//! recognises a part of one by its address, and has the kernel send the file's pages.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use memmap2::{Mmap, MmapOptions};
use parking_lot::RwLock;
use rustix::fs::{MemfdFlags, SealFlags};
use rustix::net::{SendAncillaryBuffer, SendFlags};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::descriptors::{self, Descriptor};
use crate::memory::OutsideHeap;

/// Below this, copying costs less than a second system call.
const MIN_SIZE: usize = 32 << 10;
pub const HUGE_PAGE: usize = 2 << 20;
/// Each takes a descriptor, and connections need those more.
pub const MAX_FILES: u64 = 8192;

/// The most bytes that are joined for one write.
const MAX_JOINED: usize = 4 << 10;

thread_local! {
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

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

/// The file that `data` is a part of, and where it starts there.
fn locate(data: &[u8]) -> Option<(Arc<File>, u64)> {
    let (address, files) = (data.as_ptr().addr(), (data.len() >= MIN_SIZE).then(|| FILES.read())?);
    let (start, (length, file)) = files.range(..=address).next_back()?;
    (address + data.len() <= start + length).then(|| (Arc::clone(file), (address - start) as u64))
}

/// Short slices are joined first, since copying them costs less than the kernel's handling of a list.
fn send(stream: &TcpStream, slices: &[IoSlice], flags: SendFlags) -> rustix::io::Result<usize> {
    let flags = flags | SendFlags::NOSIGNAL;
    if let [only] = slices {
        return rustix::net::send(stream, only, flags);
    }
    if slices.iter().map(|slice| slice.len()).sum::<usize>() > MAX_JOINED {
        return rustix::net::sendmsg(stream, slices, &mut SendAncillaryBuffer::default(), flags);
    }
    JOINED.with_borrow_mut(|joined| {
        joined.clear();
        slices.iter().for_each(|slice| joined.extend_from_slice(slice));
        rustix::net::send(stream, joined, flags)
    })
}

/// Writes some of `slices`, as a vectored write would.
pub fn poll_write(stream: &TcpStream, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
    let mapped = slices.iter().enumerate().find_map(|(index, slice)| Some((index, locate(slice)?)));
    let write = || match &mapped {
        None => send(stream, slices, SendFlags::empty()),
        Some((index, _)) if slices[..*index].iter().any(|slice| !slice.is_empty()) => {
            send(stream, &slices[..*index], SendFlags::MORE)
        }
        Some((index, (file, offset))) => {
            rustix::fs::sendfile(stream, file, Some(&mut { *offset }), slices[*index].len())
        }
    };
    loop {
        ready!(stream.poll_write_ready(cx))?;
        match stream.try_io(Interest::WRITABLE, || Ok(write()?)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            written => return Poll::Ready(written),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_is_found_by_its_address_and_a_copy_of_it_is_not() {
        let data = vec![7; HUGE_PAGE + MIN_SIZE];
        let mapped = Mapped::copy_of(&data).unwrap();
        assert!(mapped.as_ref() == data && locate(&mapped.as_ref()[5..]).unwrap().1 == 5);
        assert!(locate(&data).is_none());
    }
}
