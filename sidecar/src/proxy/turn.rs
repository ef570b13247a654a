//! hyper's turn at a connection: it is shown the bytes of one request, and the turn is over once it has written the
//! response. If hyper goes on to a second request or to a tunnel, the turn is for good.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::task::{Context, Poll, ready};

use hyper::body::{Frame, SizeHint};

use crate::body::Body;

/// Two values of a turn's allowance that are not counts of bytes.
const FOR_GOOD: u64 = u64::MAX;
const UNTIL_REQUEST_ENDS: u64 = u64::MAX - 1;

/// How much of the connection hyper may read in its turn.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// A request whose length is known.
    Bytes(u64),
    /// A request whose end only hyper can tell. It may read past that end, and then gives the surplus back.
    OneRequest,
}

/// Only the connection's task uses it, but for the end of a request's body.
#[derive(Default)]
pub struct Turn {
    /// How many more bytes hyper may read.
    allowance: AtomicU64,
    /// The bits of the [`Part`]s that are not done with.
    open: AtomicU8,
    /// Whether all of the last response has been written.
    is_flushed: AtomicBool,
    has_request: AtomicBool,
    is_tunnel: AtomicBool,
}

#[derive(Clone, Copy)]
pub enum Part {
    Request = 1,
    Response = 2,
}

impl Turn {
    pub fn begin(&self, extent: Extent) {
        let allowance = match extent {
            Extent::Bytes(count) => count,
            Extent::OneRequest => UNTIL_REQUEST_ENDS,
        };
        self.allowance.store(allowance, Relaxed);
        self.open.store(Part::Response as u8, Relaxed);
        self.is_flushed.store(false, Relaxed);
        self.has_request.store(false, Relaxed);
    }

    pub fn keep_for_good(&self) {
        self.allowance.store(FOR_GOOD, Relaxed);
    }

    pub fn note_tunnel(&self) {
        self.keep_for_good();
        self.is_tunnel.store(true, Relaxed);
    }

    /// Notes that hyper has read a request's head.
    pub fn note_request(&self) {
        if self.has_request.swap(true, Relaxed) {
            self.keep_for_good();
        }
        self.open.fetch_or(Part::Response as u8, Relaxed);
        self.is_flushed.store(false, Relaxed);
    }

    /// Notes that hyper has read a request's body to its end.
    pub fn note_request_ended(&self) {
        let _ = self.allowance.compare_exchange(UNTIL_REQUEST_ENDS, 0, Relaxed, Relaxed);
    }

    /// Whether hyper owes no response, so that anything it writes now is its own refusal of a request.
    pub fn is_between_requests(&self) -> bool {
        (!self.has_request.load(Relaxed) || self.is_flushed.load(Relaxed)) && !self.is_tunnel.load(Relaxed)
    }

    /// Whether the next bytes belong to a request's head. An upload can go on after its response.
    pub fn expects_head(&self) -> bool {
        self.is_between_requests() && self.open.load(Relaxed) & Part::Request as u8 == 0
    }

    pub fn allowance(&self) -> u64 {
        self.allowance.load(Relaxed)
    }

    pub fn note_read(&self, count: usize) {
        if self.allowance() < UNTIL_REQUEST_ENDS {
            self.allowance.store(self.allowance() - count as u64, Relaxed);
        }
    }

    pub fn note_flushed(&self) {
        self.is_flushed.store(self.open.load(Relaxed) & Part::Response as u8 == 0, Relaxed);
    }

    pub fn is_answered(&self) -> bool {
        self.is_flushed.load(Relaxed) && self.allowance() != FOR_GOOD
    }

    /// An application may answer before it has read the whole request.
    pub fn is_over(&self) -> bool {
        self.is_answered() && self.allowance() == 0 && self.open.load(Relaxed) == 0
    }

    pub fn watch(self: &Arc<Self>, part: Part, body: Body) -> Watched {
        self.open.fetch_or(part as u8, Relaxed);
        Watched { body, turn: Arc::clone(self), part }
    }
}

/// A body that tells its turn when it is dropped, and also when it ends if it is a request's.
pub struct Watched {
    body: Body,
    turn: Arc<Turn>,
    part: Part,
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.turn.open.fetch_and(!(self.part as u8), Relaxed);
    }
}

impl hyper::body::Body for Watched {
    type Data = bytes::Bytes;
    type Error = std::io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Self::Data>, Self::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        // Nothing follows trailers, and no one reads on after them.
        let is_last = |frame: &Result<Frame<_>, _>| {
            frame.as_ref().is_ok_and(|frame| frame.is_trailers() || self.body.is_end_stream())
        };
        if matches!(self.part, Part::Request) && frame.as_ref().is_none_or(is_last) {
            self.turn.note_request_ended();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
