//! hyper's turn at a connection: it is shown the bytes of one request, and the turn is over once it has written the
//! response. A turn can also be for good.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::task::{Context, Poll};

use hyper::body::{Frame, SizeHint};

use crate::body::Body;

const FOR_GOOD: u64 = u64::MAX;

/// Only the connection's task uses it, but for the drop of a request's body.
#[derive(Default)]
pub struct Turn {
    allowance: AtomicU64,
    /// Of [`Part`]s that are not done with.
    open: AtomicU8,
    is_flushed: AtomicBool,
}

#[derive(Clone, Copy)]
pub enum Part {
    Request = 1,
    Response = 2,
}

impl Turn {
    /// For a request of that many bytes, or else for good.
    pub fn begin(&self, length: Option<u64>) {
        self.allowance.store(length.unwrap_or(FOR_GOOD), Relaxed);
        self.open.store(Part::Response as u8, Relaxed);
        self.is_flushed.store(false, Relaxed);
    }

    pub fn allowance(&self) -> u64 {
        self.allowance.load(Relaxed)
    }

    pub fn note_read(&self, count: usize) {
        if self.allowance() != FOR_GOOD {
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

/// A body that tells its turn when it is dropped.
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
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
