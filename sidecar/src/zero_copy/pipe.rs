//! Sends a body's pages by way of a pipe: `vmsplice` lends the pages to the pipe, and `splice` moves them to the socket.
//!
//! Each thread has one pipe for all of its connections. Bytes that were left in the pipe would go to the next visitor
//! (promise 3), so a pipe is used again only if it is known to be empty.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::pipe::{IoSliceRaw, PipeFlags, SpliceFlags, fcntl_getpipe_size, pipe_with, splice, vmsplice};

use super::mapped::Part;
use crate::descriptors::Descriptor;

/// The usual size of a pipe. A user who has very many pipes gets smaller ones, which would take too many system calls.
const PIPE_BYTES: usize = 64 << 10;

thread_local! {
    static EMPTY_PIPE: Cell<Option<Pipe>> = const { Cell::new(None) };
    /// Whether pipes have proved useless here. Some container runtimes forbid `vmsplice`.
    static IS_REFUSED: Cell<bool> = const { Cell::new(false) };
}

/// Sends as much of `part` as the socket takes. The result is `None` if nothing was sent, and no pipe can be used.
pub fn send(socket: impl AsFd, part: &Part) -> Option<rustix::io::Result<usize>> {
    if IS_REFUSED.get() {
        return None;
    }
    let pipe = EMPTY_PIPE.take().or_else(Pipe::open)?;
    let mut sent = 0;
    match pipe.send(socket, part, &mut sent) {
        Ok(ended) => {
            EMPTY_PIPE.set(Some(pipe));
            Some(if sent > 0 { Ok(sent) } else { ended.map(|()| 0) })
        }
        Err(error) => {
            give_up(&error);
            (sent > 0).then_some(Ok(sent))
        }
    }
}

fn give_up(error: &io::Error) {
    IS_REFUSED.set(true);
    tracing::debug!(%error, "bodies cannot be sent through a pipe; using sendfile");
}

struct Pipe {
    reader: OwnedFd,
    writer: OwnedFd,
    /// Takes what a socket has left in the pipe.
    dev_null: File,
    _descriptors: [Descriptor; 3],
}

impl Pipe {
    fn open() -> Option<Self> {
        let _descriptors = [Descriptor::take().ok()?, Descriptor::take().ok()?, Descriptor::take().ok()?];
        let open = || {
            let (reader, writer) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
            if fcntl_getpipe_size(&writer)? < PIPE_BYTES {
                return Err(io::Error::other("the pipe is too small"));
            }
            Ok(Self { reader, writer, dev_null: File::options().write(true).open("/dev/null")?, _descriptors })
        };
        open().inspect_err(give_up).ok()
    }

    /// Sends until `part` ends or the socket takes no more, and counts the bytes in `sent`.
    ///
    /// The inner error is the socket's. The outer error is the pipe's, and only after that may the pipe have bytes left.
    fn send(&self, socket: impl AsFd, part: &Part, sent: &mut usize) -> io::Result<rustix::io::Result<()>> {
        while *sent < part.bytes().len() {
            let lent = self.lend(part, *sent)?;
            let is_last = *sent + lent == part.bytes().len();
            let moved = self.move_to(&socket, lent, if is_last { SpliceFlags::empty() } else { SpliceFlags::MORE });
            *sent += moved.unwrap_or(0);
            let left = lent - moved.unwrap_or(0);
            if left > 0 {
                self.discard(left)?;
                return Ok(moved.map(drop));
            }
        }
        Ok(Ok(()))
    }

    /// Fills the pipe with the pages of `part` from `start` on, and returns how many bytes the pipe has taken.
    #[expect(unsafe_code, reason = "`vmsplice` would write to the memory if it were given the other end of the pipe")]
    fn lend(&self, part: &Part, start: usize) -> io::Result<usize> {
        let rest = IoSliceRaw::from_slice(&part.bytes()[start..]);
        // SAFETY: at the writing end, the kernel only reads the pages. It keeps them for as long as it needs them.
        match unsafe { vmsplice(&self.writer, &[rest], SpliceFlags::NONBLOCK) }? {
            0 => Err(io::ErrorKind::WriteZero.into()),
            lent => Ok(lent),
        }
    }

    fn move_to(&self, target: impl AsFd, count: usize, flags: SpliceFlags) -> rustix::io::Result<usize> {
        splice(&self.reader, None, target, None, count, flags | SpliceFlags::NONBLOCK)
    }

    /// Empties the pipe, which holds `count` bytes.
    fn discard(&self, count: usize) -> io::Result<()> {
        let discarded = self.move_to(&self.dev_null, count, SpliceFlags::empty())?;
        if discarded == count { Ok(()) } else { Err(io::Error::other("the pipe cannot be emptied")) }
    }
}
