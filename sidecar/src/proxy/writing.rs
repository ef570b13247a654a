//! Writes responses in HTTP/1.1 without hyper. Each function returns `None` if the connection is to be broken off.

use std::future::poll_fn;
use std::io::{IoSlice, Write};
use std::mem::take;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::socket::Socket;
use crate::body::Body;

/// Chunks that have come together are joined for one write, up to this many bytes.
const MAX_JOINED: usize = 16 << 10;

/// Writes a response whose `head` lacks only its last lines. A body of unknown `length` is sent in chunks.
pub async fn response(socket: &mut Socket, mut head: Vec<u8>, body: Body, length: Option<u64>) -> Option<()> {
    if socket.has_interim() {
        poll_fn(|cx| socket.poll_interim(cx)).await.ok()?;
    }
    if let Some(length) = length {
        head.extend_from_slice(b"\r\n");
        return counted_body(socket, head, body, length).await;
    }
    head.extend_from_slice(b"transfer-encoding: chunked\r\n\r\n");
    chunked_body(socket, head, body).await
}

/// Writes what is `unsent`, and then a body that must have exactly `left` bytes.
async fn counted_body(socket: &mut Socket, mut unsent: Vec<u8>, mut body: Body, mut left: u64) -> Option<()> {
    while left > 0 {
        let data = next_frame(socket, &mut unsent, &mut body).await??.into_data().ok()?;
        left = left.checked_sub(data.len() as u64)?;
        bytes(socket, [&take(&mut unsent), &data]).await?;
    }
    bytes(socket, [&unsent]).await
}

/// Writes what is `unsent`, and then the body in chunks. The head has announced no trailers, so none are sent.
async fn chunked_body(socket: &mut Socket, mut unsent: Vec<u8>, mut body: Body) -> Option<()> {
    while let Some(frame) = next_frame(socket, &mut unsent, &mut body).await? {
        // An empty chunk would end the body.
        let Some(data) = frame.data_ref().filter(|data| !data.is_empty()) else { continue };
        write!(unsent, "{:X}\r\n", data.len()).ok()?;
        if unsent.len() + data.len() <= MAX_JOINED {
            unsent.extend_from_slice(data);
            unsent.extend_from_slice(b"\r\n");
        } else {
            bytes(socket, [&take(&mut unsent), data, b"\r\n"]).await?;
        }
    }
    bytes(socket, [&unsent, b"0\r\n\r\n"]).await
}

/// The body's next frame, which is `Some(None)` at its end. What is `unsent` can go with that frame, but does not wait for it.
async fn next_frame(socket: &mut Socket, unsent: &mut Vec<u8>, body: &mut Body) -> Option<Option<Frame<Bytes>>> {
    match body.frame().now_or_never().map(Option::transpose) {
        Some(Ok(frame)) => Some(frame),
        Some(Err(_)) => bytes(socket, [unsent]).await.and(None),
        None => {
            bytes(socket, [&take(unsent)]).await?;
            unless_closed(socket, pin!(body.frame())).await?.transpose().ok()
        }
    }
}

/// Waits for `work`, unless the client leaves first. Meanwhile, interim responses are written.
pub async fn unless_closed<T>(socket: &mut Socket, mut work: Pin<&mut impl Future<Output = T>>) -> Option<T> {
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(done) => Poll::Ready(Some(done)),
        Poll::Pending if matches!(socket.poll_interim(cx), Poll::Ready(Err(_))) => Poll::Ready(None),
        Poll::Pending => socket.poll_closed(cx).map(|_| None),
    })
    .await
}

/// Makes one attempt to send `parts` without waiting. If that does not finish, the error says how many bytes were written,
/// and [`bytes_after`] must follow. That function also meets any fault that this attempt has met.
pub fn at_once<const N: usize>(socket: &mut Socket, parts: [&[u8]; N]) -> Result<(), usize> {
    let cx = &mut Context::from_waker(Waker::noop());
    let Poll::Ready(Ok(written)) = Pin::new(&mut *socket).poll_write_vectored(cx, &parts.map(IoSlice::new)) else {
        return Err(0);
    };
    let is_all_written = written == parts.iter().map(|part| part.len()).sum::<usize>();
    if is_all_written && matches!(socket.poll_sent(cx), Poll::Ready(Ok(()))) { Ok(()) } else { Err(written) }
}

/// Writes all of `parts`.
pub fn bytes<const N: usize>(socket: &mut Socket, parts: [&[u8]; N]) -> impl Future<Output = Option<()>> {
    bytes_after(socket, parts, 0)
}

/// Writes what follows the first `written` bytes of `parts`.
pub async fn bytes_after<const N: usize>(socket: &mut Socket, parts: [&[u8]; N], written: usize) -> Option<()> {
    let mut slices = parts.map(IoSlice::new);
    let mut rest = &mut slices[..];
    IoSlice::advance_slices(&mut rest, written);
    while !rest.is_empty() {
        let count = socket.write_vectored(rest).await.ok()?;
        IoSlice::advance_slices(&mut rest, count);
    }
    poll_fn(|cx| socket.poll_sent(cx)).await.ok()
}
