//! Writes to a socket, and sends large bodies from RAM without copying them.
//!
//! Such a body lives in a sealed memory file, and is [mapped] so that it is ordinary bytes to everything else. A write
//! recognises a part of one by its address, and has the kernel send the file's pages.

mod mapped;
mod pipe;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::task::{Context, Poll, ready};

use rustix::net::{SendAncillaryBuffer, SendFlags};
use tokio::io::Interest;
use tokio::net::TcpStream;

use self::mapped::Part;
pub use self::mapped::{HUGE_PAGE, MAX_FILES, Mapped};

/// The most bytes that are joined for one write.
const MAX_JOINED: usize = 4 << 10;

thread_local! {
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Writes some of `slices`, as a vectored write would.
pub fn poll_write(stream: &TcpStream, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
    let mapped = slices.iter().enumerate().find_map(|(index, slice)| Some((index, Part::locate(slice)?)));
    let write = || match &mapped {
        None => send_copy(stream.as_fd(), slices, SendFlags::empty()),
        Some((index, part)) => send_with_part(stream.as_fd(), &slices[..*index], part),
    };
    loop {
        ready!(stream.poll_write_ready(cx))?;
        match stream.try_io(Interest::WRITABLE, || Ok(write()?)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            written => return Poll::Ready(written),
        }
    }
}

fn total_length(slices: &[IoSlice]) -> usize {
    slices.iter().map(|slice| slice.len()).sum()
}

/// Short slices are joined first, since copying them costs less than the kernel's handling of a list.
fn send_copy(socket: BorrowedFd, slices: &[IoSlice], flags: SendFlags) -> rustix::io::Result<usize> {
    let flags = flags | SendFlags::NOSIGNAL;
    if let [only] = slices {
        return rustix::net::send(socket, only, flags);
    }
    if total_length(slices) > MAX_JOINED {
        return rustix::net::sendmsg(socket, slices, &mut SendAncillaryBuffer::default(), flags);
    }
    JOINED.with_borrow_mut(|joined| {
        joined.clear();
        slices.iter().for_each(|slice| joined.extend_from_slice(slice));
        rustix::net::send(socket, joined, flags)
    })
}

/// Sends a copy of the slices that come `before` the part, and then the part's own pages.
fn send_with_part(socket: BorrowedFd, before: &[IoSlice], part: &Part) -> rustix::io::Result<usize> {
    let length_before = total_length(before);
    if length_before == 0 {
        return send_pages(socket, part);
    }
    let copied = send_copy(socket, before, SendFlags::MORE)?;
    if copied < length_before {
        return Ok(copied);
    }
    // The copied bytes must be reported, so a fault is left for the next write to meet.
    Ok(copied + send_pages(socket, part).unwrap_or(0))
}

/// `sendfile` looks each page up in the file. That costs more than a [pipe] does, unless the pages are huge.
fn send_pages(socket: BorrowedFd, part: &Part) -> rustix::io::Result<usize> {
    let piped = if part.may_have_huge_pages { None } else { pipe::send(socket, part) };
    piped.unwrap_or_else(|| part.send_from_file(socket))
}
