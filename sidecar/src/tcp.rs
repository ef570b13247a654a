//! A TCP connection whose reads and writes go straight to the kernel.
//!
//! tokio's own go through the C library, which makes each of them a point where the thread can be cancelled. Nothing
//! here cancels threads, and a request pays for two atomic operations at each such point.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustix::net::RecvFlags;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::zero_copy;

pub struct Tcp(pub TcpStream);

/// Adds what the kernel has to `buffer`, and says whether the kernel is then known to have no more.
#[expect(unsafe_code, reason = "a `ReadBuf` has no safe way to be filled without being zeroed first")]
fn receive(stream: &TcpStream, buffer: &mut ReadBuf) -> io::Result<bool> {
    // SAFETY: `recv` writes only initialized bytes.
    let space = unsafe { buffer.unfilled_mut() };
    let ((filled, unfilled), _) = rustix::net::recv(stream, space, RecvFlags::empty())?;
    let count = filled.len();
    let is_drained = count > 0 && !unfilled.is_empty();
    // SAFETY: `recv` has just filled that many bytes at the start of the unfilled part.
    unsafe { buffer.assume_init(count) };
    buffer.advance(count);
    Ok(is_drained)
}

impl AsyncRead for Tcp {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let filled_before = buffer.filled().len();
        while buffer.filled().len() == filled_before {
            ready!(self.0.poll_read_ready(cx))?;
            // `WouldBlock` has tokio wait for more to arrive. After a short read, that spares a read which finds nothing.
            let read = self.0.try_io(Interest::READABLE, || match receive(&self.0, buffer)? {
                true => Err(io::ErrorKind::WouldBlock.into()),
                false => Ok(()),
            });
            if !read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                return Poll::Ready(read);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tcp {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context, data: &[IoSlice]) -> Poll<io::Result<usize>> {
        zero_copy::poll_write(&self.0, cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
