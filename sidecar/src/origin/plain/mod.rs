//! *Plain* exchanges with the application: a GET or HEAD with no body, and a response whose end is beyond doubt.
//!
//! Nearly every miss and passed request is plain. Such an exchange needs none of the channels and futures of hyper's
//! client, so it is made here. A response that is not plain is [replayed](replay) to hyper, which then keeps the connection.

mod body;
mod head;
mod replay;

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use http::request;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::io::poll_read_buf;

pub use self::body::{Home, PlainBody};
use self::head::Parsed;
pub use self::head::{Framing, PlainHead, RawHead, is_plain};
pub use self::replay::Replay;

/// The size of the first read of a response, which most pages fit in. A longer head is left to hyper.
const FIRST_READ: usize = 20 << 10;

/// The `relay` of an exchange whose response is always read into a map.
pub fn never_relay(_: &RawHead) -> Option<Infallible> {
    None
}

/// A connection that only plain exchanges have used.
pub struct PlainLink<S> {
    stream: S,
    /// What has been read and not yet used.
    unread: BytesMut,
    /// It is moved on only when it fires, which spares each request that.
    timer: Pin<Box<Sleep>>,
}

pub enum Exchanged<R> {
    /// The response's body is what follows on the connection.
    Head(PlainHead<R>),
    /// What has been read of the response is for hyper.
    Unusual,
    /// The connection ended before the response's head did.
    Closed,
    /// The response's head did not come in time.
    Late,
}

impl<S: AsyncRead + AsyncWrite + Unpin> PlainLink<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, unread: BytesMut::new(), timer: Box::pin(sleep(Duration::ZERO)) }
    }

    /// Whether the connection can take a request. The application may have closed it, or sent too much.
    pub fn is_ready(&mut self) -> bool {
        let look = poll_fn(|_| Poll::Ready(self.poll_more(&mut Context::from_waker(Waker::noop()), 1).is_pending()));
        // Or else a task that has used up its turn would not get to look.
        tokio::task::unconstrained(look).now_or_never() == Some(true)
    }

    /// Sends a request that [is plain](is_plain), and waits for the response's head until `patience` has passed since
    /// the exchange `began`. That head is read into a map, unless `relay` makes something else of it.
    pub async fn exchange<R>(
        &mut self,
        request: &request::Parts,
        began: Instant,
        patience: Duration,
        relay: impl Fn(&RawHead) -> Option<R>,
    ) -> Exchanged<R> {
        if self.stream.write_all(&head::request_bytes(request)).await.is_err() || self.stream.flush().await.is_err() {
            return Exchanged::Closed;
        }
        poll_fn(|cx| {
            while let Poll::Ready(read) = self.poll_more(cx, FIRST_READ - self.unread.len()) {
                if !read.is_ok_and(|count| count > 0) {
                    return Poll::Ready(Exchanged::Closed);
                }
                match head::parse(&mut self.unread, &request.method, &relay) {
                    Parsed::Plain(head) => return Poll::Ready(Exchanged::Head(head)),
                    Parsed::Partial if self.unread.len() < FIRST_READ => {}
                    Parsed::Partial | Parsed::Unusual => return Poll::Ready(Exchanged::Unusual),
                }
            }
            loop {
                ready!(self.timer.as_mut().poll(cx));
                match patience.checked_sub(began.elapsed()).filter(|left| !left.is_zero()) {
                    Some(left) => self.timer.set(sleep(left)),
                    None => return Poll::Ready(Exchanged::Late),
                }
            }
        })
        .await
    }

    /// Adds to what is unread, with room for at least `wanted` bytes. Zero means that the application has closed.
    fn poll_more(&mut self, cx: &mut Context, wanted: usize) -> Poll<io::Result<usize>> {
        self.unread.reserve(wanted);
        poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.unread)
    }

    /// The connection, and what has been read of an [unusual](Exchanged::Unusual) response.
    pub fn into_parts(self) -> (S, BytesMut) {
        (self.stream, self.unread)
    }
}
