//! Has a long body wait until there is memory for its buffers.
//!
//! A body reserves once, for the most that it can hold on its way to a slow reader. It never waits again while it keeps
//! moving, so the bodies that have a reservation can always finish and make room for the others.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::stall::Stall;
use crate::memory::{Claim, Reservation, Waiting};

/// A frame of this size shows that a body from the network comes fast enough to fill its buffers.
const LARGE_FRAME: usize = 16 << 10;
/// A body whose source is silent for this long gives its reservation up, so that streams of events do not keep any.
const SILENCE: Duration = Duration::from_secs(1);

/// Where a body comes from, which decides how much it reserves and when.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Store,
    Application,
    Client,
}

impl Source {
    fn buffer_bytes(self) -> u64 {
        match self {
            Self::Store | Self::Application => 256 << 10,
            // hyper queues more for the application than for a client.
            Self::Client => 768 << 10,
        }
    }

    /// The store's first frame may be large, whereas reads from the network start small.
    fn at_rest(self) -> Room {
        if self == Self::Store { Room::Wanted(Waiting::default()) } else { Room::Unneeded }
    }
}

enum Room {
    Unneeded,
    Wanted(Waiting),
    Held { reservation: Reservation, silence: Stall },
}

pub struct Paced<B> {
    body: B,
    source: Source,
    room: Room,
}

impl<B> Paced<B> {
    pub fn new(body: B, source: Source) -> Self {
        Self { body, source, room: source.at_rest() }
    }
}

impl<B: Body<Data = Bytes, Error = io::Error> + Unpin> Body for Paced<B> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { body, source, room } = &mut *self;
        if let Room::Wanted(waiting) = room
            && !body.is_end_stream()
        {
            ready!(waiting.poll_room(cx, source.buffer_bytes(), Claim::Body)).map_err(io::Error::from)?;
            let reservation = Reservation::new(source.buffer_bytes());
            *room = Room::Held { reservation, silence: Stall::new(SILENCE) };
        }
        let frame = Pin::new(body).poll_frame(cx);
        match room {
            Room::Unneeded if length(&frame) >= LARGE_FRAME => *room = Room::Wanted(Waiting::default()),
            Room::Held { reservation, silence } => {
                // A frame on its way is measured, so it need not be reserved too.
                reservation.resize(source.buffer_bytes().saturating_sub(length(&frame) as u64));
                let progress = if frame.is_ready() { Poll::Ready(Ok(())) } else { Poll::Pending };
                if matches!(silence.watch(cx, progress), Poll::Ready(Err(_))) {
                    *room = source.at_rest();
                }
            }
            _ => {}
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

fn length(frame: &Poll<Option<io::Result<Frame<Bytes>>>>) -> usize {
    match frame {
        Poll::Ready(Some(Ok(frame))) => frame.data_ref().map_or(0, Bytes::len),
        _ => 0,
    }
}
