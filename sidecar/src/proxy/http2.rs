//! A client's HTTP/2 connection.
//!
//! A client can stop reading one stream and still answer pings, and hyper has no timer for that. So each stream's task
//! is watched, and is ended once it has waited for the idle timeout with a piece of its response in hand.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::time::timeout;

use super::socket::Socket;
use super::{Proxy, Visitor};
use crate::body::{Body, Stall};
use crate::memory;
use crate::origin::is_grpc;

const MAX_STREAMS: u32 = 1024;
const PREFACE_LENGTH: usize = 24;
/// The most of a response that hyper is given at once, and that it queues for one stream.
const PIECE: usize = 64 << 10;
/// Roughly what a stream's task and state take.
const STREAM_BYTES: u64 = 8 << 10;

tokio::task_local! {
    /// What the response's body has done since the stream's task was last looked at.
    static LAST_POLL: Cell<Option<BodyPoll>>;
}

#[derive(Clone, Copy, PartialEq)]
enum BodyPoll {
    /// hyper has a piece, and asks for the next when the client has taken enough.
    GavePiece,
    /// The body waits for its source, which has timers of its own.
    HadNothing,
}

/// `max_head` is the most bytes in a request's head.
pub async fn serve(mut socket: Socket, visitor: Visitor, proxy: Arc<Proxy>, max_head: usize) -> Option<()> {
    // hyper's pings, which find a silent client, begin only after the preface.
    while socket.unread.len() < PREFACE_LENGTH {
        let read = timeout(proxy.idle_timeout, poll_fn(|cx| socket.poll_fill(cx))).await;
        read.ok()?.ok().filter(|count| *count > 0)?;
    }
    // As in a tunnel, nothing that follows is HTTP/1.
    socket.turn.note_tunnel();
    socket.make_room_for_hyper().ok()?;
    let service = service_fn(|request: Request<Incoming>| {
        let (proxy, visitor) = (Arc::clone(&proxy), visitor.clone());
        async move {
            let is_timed = !is_grpc(request.version(), request.headers());
            let response = proxy.handle(&visitor, proxy.receive(request)).await;
            Ok::<_, Infallible>(response.map(|body| InPieces { body, rest: Bytes::new(), is_timed }))
        }
    });
    let served = http2::Builder::new(Streams { idle: proxy.idle_timeout })
        .timer(TokioTimer::new())
        .keep_alive_interval(proxy.idle_timeout)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(max_head as u32)
        .max_send_buf_size(PIECE)
        .serve_connection(TokioIo::new(socket), service);
    let mut served = pin!(served);
    if proxy.draining.run_until_cancelled(served.as_mut()).await.is_none() {
        served.as_mut().graceful_shutdown();
        let _ = served.await;
    }
    None
}

/// Runs each stream in a task of its own.
#[derive(Clone)]
struct Streams {
    idle: Duration,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        memory::note(STREAM_BYTES);
        tokio::spawn(LAST_POLL.scope(Cell::new(None), until_unread(Box::pin(stream), self.idle)));
    }
}

/// Drives `stream` until it ends, or its client has taken nothing for `idle`. Dropping the stream then resets it.
fn until_unread(mut stream: impl Future<Output = ()> + Unpin, idle: Duration) -> impl Future<Output = ()> {
    let mut unread: Option<Stall> = None;
    poll_fn(move |cx| {
        if Pin::new(&mut stream).poll(cx).is_ready() {
            return Poll::Ready(());
        }
        if let Some(last) = LAST_POLL.with(Cell::take) {
            unread = (last == BodyPoll::GavePiece).then(|| Stall::new(idle));
        }
        unread.as_mut().map_or(Poll::Pending, |stall| stall.watch::<()>(cx, Poll::Pending).map(drop))
    })
}

/// A response's body in small pieces, so that a slow client's progress shows.
struct InPieces {
    body: Body,
    /// What is left of the last frame.
    rest: Bytes,
    is_timed: bool,
}

impl InPieces {
    fn poll_piece(&mut self, cx: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.rest.is_empty() {
            match ready!(hyper::body::Body::poll_frame(Pin::new(&mut self.body), cx)) {
                Some(Ok(frame)) if frame.is_data() => self.rest = frame.into_data().unwrap_or_default(),
                other => return Poll::Ready(other),
            }
        }
        let piece = if self.rest.len() > PIECE { self.rest.split_to(PIECE) } else { std::mem::take(&mut self.rest) };
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }
}

impl hyper::body::Body for InPieces {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let piece = self.poll_piece(cx);
        if self.is_timed {
            let outcome = if piece.is_ready() { BodyPoll::GavePiece } else { BodyPoll::HadNothing };
            let _ = LAST_POLL.try_with(|last| last.set(Some(outcome)));
        }
        piece
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    /// hyper asks only before the first piece.
    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
