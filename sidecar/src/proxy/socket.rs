//! A client's socket.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;

use super::transport::Transport;
use super::turn::Turn;
use crate::body::Stall;
use crate::descriptors::Descriptor;
use crate::intake::{self, HeadIntake};
use crate::memory::{self, Claim};
use crate::origin::Caller;
use crate::overload::Exhausted;

const READ: usize = 4096;
/// What hyper allocates for a connection before it reads from it.
const HYPER_BYTES: u64 = 24 << 10;

/// A connection's share of `--max-connections` and of the open files.
pub type Place = (OwnedSemaphorePermit, Descriptor);

/// Fails once the client has read nothing for the idle timeout, and writes interim responses between hyper's messages.
pub struct Socket {
    stream: Transport,
    /// What has been read ahead of hyper. An idle connection has no buffer.
    pub unread: Bytes,
    pub turn: Arc<Turn>,
    stall: Stall,
    head_intake: HeadIntake,
    /// How much hyper has read of the request head that it is at.
    head_bytes: usize,
    caller: Arc<Caller>,
    /// An interim response is partly written.
    is_mid_interim: bool,
    is_shut_down: bool,
    /// Its place among the connections, which it keeps through an upgrade.
    _place: Place,
}

impl Socket {
    pub fn new(stream: Transport, idle: Duration, caller: Arc<Caller>, place: Place) -> Self {
        Self {
            stream,
            unread: Bytes::new(),
            turn: Arc::default(),
            stall: Stall::new(idle),
            head_intake: HeadIntake::default(),
            head_bytes: 0,
            caller,
            is_mid_interim: false,
            is_shut_down: false,
            _place: place,
        }
    }

    /// Fails, and tells the client why, if there is no memory for hyper to take the connection.
    pub fn make_room_for_hyper(&mut self) -> io::Result<()> {
        self.make_room(HYPER_BYTES)
    }

    fn make_room(&mut self, bytes: u64) -> io::Result<()> {
        memory::take(bytes, Claim::Connection).map_err(|exhausted| self.explain(exhausted.into()))
    }

    /// Sends a 503 if `error` is for overload and the client expects a response next. The caller closes the connection.
    fn explain(&mut self, error: io::Error) -> io::Error {
        if let Some(exhausted) = Exhausted::behind(&error).filter(|_| self.turn.expects_head()) {
            let _ = self.stream.try_write(exhausted.last_words().as_bytes());
        }
        error
    }

    /// Reads up to `allowed` bytes for hyper, within the memory budget.
    fn poll_read_stream(&mut self, cx: &mut Context, allowed: u64, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let mut read = |cx: &mut Context| Pin::new(&mut (&mut self.stream).take(allowed)).poll_read(cx, buffer);
        if self.turn.expects_head() {
            return self.head_intake.poll_read(cx, self.head_bytes, read).map_err(|error| self.explain(error));
        }
        ready!(read(cx))?;
        Poll::Ready(intake::count_read(buffer.filled().len() - before))
    }

    /// Adds to `unread`, and says how many bytes. None means that the client has closed.
    pub fn poll_fill(&mut self, cx: &mut Context) -> Poll<io::Result<usize>> {
        // Its buffer goes with the last of it.
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
        ready!(self.stream.poll_read_ready(cx))?;
        // A head that arrives in one read, as nearly all do, is not held up here.
        if !self.unread.is_empty() {
            self.make_room((self.unread.len() + READ) as u64)?;
        }
        // Most heads are far shorter than a read may be, so only what has come is copied to the heap.
        let mut space = [MaybeUninit::uninit(); READ];
        let mut read = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut read))?;
        self.unread = [&self.unread, read.filled()].concat().into();
        Poll::Ready(Ok(read.filled().len()))
    }

    /// Makes `bytes` the first of what is unread. They are copied, so that they do not keep a larger buffer alive.
    pub fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].concat().into();
        }
    }

    /// Whether there are interim responses to write.
    pub fn has_interim(&self) -> bool {
        self.caller.interim().is_some()
    }

    /// Resolves when the client has closed. It reads ahead to learn that, but not past the start of the next request.
    pub fn poll_closed(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let has_closed = self.unread.is_empty() && ready!(self.poll_fill(cx))? == 0;
        if has_closed { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// Writes the interim responses that are queued, and sends all that has been written.
    pub fn poll_interim(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        self.caller.waker.register(cx.waker());
        while let Some(mut interim) = self.caller.interim() {
            let written = Pin::new(&mut self.stream).poll_write(cx, &interim);
            interim.advance(ready!(self.stall.watch(cx, written))?);
            self.is_mid_interim = !interim.is_empty();
            cx.waker().wake_by_ref();
        }
        self.poll_sent(cx)
    }

    /// Resolves when the kernel has all that has been written. Only TLS can hold anything back.
    pub fn poll_sent(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        if !self.stream.buffers_writes() {
            return Poll::Ready(Ok(()));
        }
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        self.stall.watch(cx, flushed)
    }
}

impl Drop for Socket {
    /// An orderly close would pass a broken body off as a whole one.
    fn drop(&mut self) {
        if !self.is_shut_down && self.caller.is_http10.load(std::sync::atomic::Ordering::Relaxed) {
            let _ = self.stream.tcp().set_zero_linger();
        }
    }
}

impl AsyncRead for Socket {
    /// Past its turn's request, hyper learns only that the client has closed.
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let (allowed, before) = (self.turn.allowance(), buffer.filled().len());
        if allowed == 0 {
            return self.poll_closed(cx);
        }
        if self.unread.is_empty() {
            ready!(self.poll_read_stream(cx, allowed, buffer))?;
        } else {
            let count = allowed.min(self.unread.len().min(buffer.remaining()) as u64) as usize;
            buffer.put_slice(&self.unread[..count]);
            self.unread.advance(count);
        }
        let count = buffer.filled().len() - before;
        self.head_bytes = if self.turn.expects_head() { self.head_bytes + count } else { 0 };
        self.turn.note_read(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, data: &[IoSlice]) -> Poll<io::Result<usize>> {
        if self.is_mid_interim {
            ready!(self.poll_interim(cx))?;
        }
        self.head_bytes = 0;
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, data);
        self.stall.watch(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only when it has written all that it has, and it has no head while interim responses are queued.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_interim(cx))?;
        self.turn.note_flushed();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.is_shut_down = true;
        let closed = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.stall.watch(cx, closed)
    }
}
