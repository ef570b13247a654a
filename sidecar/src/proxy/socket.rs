//! A client's socket.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::io::poll_read_buf;

use super::turn::Turn;
use crate::body::Stall;
use crate::origin::Caller;
use crate::zero_copy;

const READ: usize = 4096;

/// Fails once the client has read nothing for the idle timeout, and writes interim responses between hyper's messages.
pub struct Socket {
    stream: TcpStream,
    /// What has been read ahead of hyper. An idle connection has no buffer.
    pub unread: Bytes,
    pub turn: Arc<Turn>,
    stall: Stall,
    caller: Arc<Caller>,
    /// An interim response is partly written.
    is_mid_interim: bool,
    is_shut_down: bool,
    /// Its place among the connections, which it keeps through an upgrade.
    _place: OwnedSemaphorePermit,
}

impl Socket {
    pub fn new(stream: TcpStream, idle: Duration, caller: Arc<Caller>, place: OwnedSemaphorePermit) -> Self {
        let _ = stream.set_nodelay(true);
        let (unread, turn, is_mid_interim, is_shut_down) = Default::default();
        Self { stream, unread, turn, stall: Stall::new(idle), caller, is_mid_interim, is_shut_down, _place: place }
    }

    /// Adds to `unread`, and says how many bytes. None means that the client has closed.
    pub fn poll_fill(&mut self, cx: &mut Context) -> Poll<io::Result<usize>> {
        // Its buffer goes with the last of it.
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
        ready!(self.stream.poll_read_ready(cx))?;
        let mut buffer = BytesMut::with_capacity(self.unread.len() + READ);
        buffer.extend_from_slice(&self.unread);
        let count = ready!(poll_read_buf(Pin::new(&mut self.stream), cx, &mut buffer))?;
        self.unread = buffer.freeze();
        Poll::Ready(Ok(count))
    }

    /// Reads ahead to learn that, but not past the start of the next request.
    pub fn poll_closed(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let has_closed = self.unread.is_empty() && ready!(self.poll_fill(cx))? == 0;
        if has_closed { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    pub fn poll_interim(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        self.caller.waker.register(cx.waker());
        let mut interim = self.caller.interim.lock();
        while !interim.is_empty() {
            let written = Pin::new(&mut self.stream).poll_write(cx, &interim);
            interim.advance(ready!(self.stall.watch(cx, written))?);
            self.is_mid_interim = !interim.is_empty();
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    /// An orderly close would pass a broken body off as a whole one.
    fn drop(&mut self) {
        if !self.is_shut_down && self.caller.is_http10.load(std::sync::atomic::Ordering::Relaxed) {
            let _ = self.stream.set_zero_linger();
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
            ready!(Pin::new(&mut (&mut self.stream).take(allowed)).poll_read(cx, buffer))?;
        } else {
            let count = allowed.min(self.unread.len().min(buffer.remaining()) as u64) as usize;
            buffer.put_slice(&self.unread[..count]);
            self.unread.advance(count);
        }
        self.turn.note_read(buffer.filled().len() - before);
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
        let written = zero_copy::poll_write(&self.stream, cx, data);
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
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
