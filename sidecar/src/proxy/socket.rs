//! A client's socket, as hyper sees it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Buf;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;

use crate::body::Stall;
use crate::origin::Caller;

/// How HTTP/2's preface starts, and no HTTP/1 request does.
const PREFACE: &[u8] = b"PRI ";

/// Fails once the client has read nothing for the idle timeout, and writes interim responses between hyper's messages.
pub struct Socket {
    stream: TcpStream,
    /// What was read to tell the protocol.
    start: Vec<u8>,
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
        Self {
            stream,
            start: Vec::new(),
            stall: Stall::new(idle),
            caller,
            is_mid_interim: false,
            is_shut_down: false,
            _place: place,
        }
    }

    pub async fn speaks_http2(&mut self) -> io::Result<bool> {
        let mut start = [0; PREFACE.len()];
        self.stream.read_exact(&mut start).await?;
        self.start = start.into();
        Ok(start == PREFACE)
    }

    fn poll_interim(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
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
        if !self.is_shut_down && self.caller.is_old.load(std::sync::atomic::Ordering::Relaxed) {
            let _ = self.stream.set_zero_linger();
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.start.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buffer);
        }
        let count = self.start.len().min(buffer.remaining());
        buffer.put_slice(self.start.drain(..count).as_slice());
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
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, data);
        self.stall.watch(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only when it has written all that it has, and it has no head while interim responses are queued.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.poll_interim(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.is_shut_down = true;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
