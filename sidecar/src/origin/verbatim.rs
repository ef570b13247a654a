//! Sends a request's target as the client [sent it](Verbatim), in place of the escaped one that hyper writes.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::Method;
use hyper::rt::{Read, ReadBufCursor, Write};
use parking_lot::Mutex;

use crate::policy::target::Verbatim;

/// The start of one request line, as hyper writes it and as it is to be sent.
struct Substitution {
    written: Bytes,
    /// The part that has yet to be sent.
    unsent: Bytes,
}

/// Tells a [`Substituting`] connection about its next request.
#[derive(Clone, Default)]
pub struct NextTarget(Arc<Mutex<Option<Substitution>>>);

impl NextTarget {
    pub fn set(&self, method: &Method, target: &Verbatim) {
        let start = |target: &[u8]| [method.as_str().as_bytes(), b" ", target].concat().into();
        *self.0.lock() = Some(Substitution { written: start(&target.escaped), unsent: start(&target.sent) });
    }
}

/// A connection to the application, above its TLS.
pub struct Substituting<T> {
    pub stream: T,
    pub next: NextTarget,
}

impl<T: Read + Unpin> Read for Substituting<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: ReadBufCursor) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<T: Write + Unpin> Write for Substituting<T> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    /// hyper has a request's whole head in the first slice of that request's first write.
    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, data: &[IoSlice]) -> Poll<io::Result<usize>> {
        let Self { stream, next } = &mut *self;
        let mut next = next.0.lock();
        let is_next =
            |substitution: &&mut Substitution| data.first().is_some_and(|head| head.starts_with(&substitution.written));
        let Some(substitution) = next.as_mut().filter(is_next) else {
            return Pin::new(stream).poll_write_vectored(cx, data);
        };
        while !substitution.unsent.is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(cx, &substitution.unsent))? {
                0 => return Poll::Ready(Ok(0)),
                count => substitution.unsent.advance(count),
            }
        }
        let replaced = substitution.written.len();
        *next = None;
        Poll::Ready(Ok(replaced))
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
