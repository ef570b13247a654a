//! A connection that stays within the budgets, for the application and for every port but the proxy's.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::body::Stall;
use crate::descriptors::Descriptor;
use crate::intake::{self, HeadIntake};
use crate::overload::Exhausted;

/// Counts what is read against the memory budget, and fails once the other end has read nothing for the idle timeout.
pub struct Guarded<S> {
    stream: S,
    stall: Stall,
    heads: Option<(Arc<Requests>, HeadIntake)>,
    has_written: bool,
    _descriptor: Descriptor,
}

/// How a server tells its connection whether the next bytes belong to a request head.
#[derive(Default)]
pub struct Requests {
    is_answering: AtomicBool,
    head_bytes: AtomicUsize,
}

impl Requests {
    pub fn set_answering(&self, is_answering: bool) {
        self.is_answering.store(is_answering, Relaxed);
        self.head_bytes.store(0, Relaxed);
    }
}

impl<S> Guarded<S> {
    pub fn new(stream: S, descriptor: Descriptor, idle: Duration) -> Self {
        Self { stream, stall: Stall::new(idle), heads: None, has_written: false, _descriptor: descriptor }
    }

    /// Has long request heads wait for memory, and short ones be read whatever the load.
    pub fn serving(self, requests: Arc<Requests>) -> Self {
        Self { heads: Some((requests, HeadIntake::default())), ..self }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Guarded<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let Self { stream, heads, has_written, .. } = &mut *self;
        let before = buffer.filled().len();
        let Some((requests, head)) = heads.as_mut().filter(|(requests, _)| !requests.is_answering.load(Relaxed)) else {
            ready!(Pin::new(stream).poll_read(cx, buffer))?;
            return Poll::Ready(intake::count_read(buffer.filled().len() - before));
        };
        let so_far = requests.head_bytes.load(Relaxed);
        let read = ready!(head.poll_read(cx, so_far, |cx| Pin::new(&mut *stream).poll_read(cx, buffer)));
        requests.head_bytes.fetch_add(buffer.filled().len() - before, Relaxed);
        // After an earlier write, a refusal could land in the middle of a response.
        if let Some(exhausted) = read.as_ref().err().and_then(|error| Exhausted::behind(error))
            && !*has_written
        {
            let _ = Pin::new(stream).poll_write(cx, exhausted.last_words().as_bytes());
        }
        Poll::Ready(read)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Guarded<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, data: &[IoSlice]) -> Poll<io::Result<usize>> {
        self.has_written = true;
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, data);
        self.stall.watch(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
