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

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    /// The kernel reports readiness once for all of this, so the reader must not wait for more after any of its reads.
    #[tokio::test]
    async fn what_has_arrived_is_read_past_a_full_buffer_and_a_close_is_seen_after_a_short_read() {
        for is_closed in [false, true] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut writer = Tcp(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap());
            writer.write_all(b"abcdef").await.unwrap();
            if is_closed {
                writer.shutdown().await.unwrap();
            }
            let (mut reader, mut buffer) = (Tcp(listener.accept().await.unwrap().0), [0; 4]);
            // The runtime takes the kernel's report while this task yields.
            tokio::task::yield_now().await;
            let reads = [&b"abcd"[..], b"ef"].into_iter().chain(is_closed.then_some(&b""[..]));
            for expected in reads {
                let read = tokio::time::timeout(std::time::Duration::from_secs(30), reader.read(&mut buffer));
                let count = read.await.expect("the read never ended").unwrap();
                assert_eq!(&buffer[..count], expected);
            }
        }
    }
}
