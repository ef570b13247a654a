//! A wait for memory.
//!
//! Nothing announces that memory has been freed, so each waiter looks again after a short pause. There is no queue,
//! because a waiter that hyper has stopped polling would hold up all those behind it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::meter::{Claim, METER};
use crate::overload::Exhausted;

/// How long new work waits before it is refused.
const PATIENCE: Duration = Duration::from_secs(5);
/// A body waits for longer, because its response has begun and can only be broken off.
const BODY_PATIENCE: Duration = Duration::from_secs(60);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// Roughly what a request holds while it waits.
const WAITER: u64 = 16 << 10;

/// Allocates nothing unless there is a wait.
#[derive(Default)]
pub struct Waiting(Option<Box<Wait>>);

struct Wait {
    began: Instant,
    pause: Pin<Box<Sleep>>,
}

impl Waiting {
    /// Is ready when `bytes` fit, which the caller then notes or reserves, or when the wait has lasted too long.
    pub fn poll_room(&mut self, cx: &mut Context, bytes: u64, claim: Claim) -> Poll<Result<(), Exhausted>> {
        while !METER.fits(bytes, claim) {
            // New work is refused at once if there is no room even to wait in.
            if self.0.is_none() && claim == Claim::New && !METER.fits(WAITER, Claim::Connection) {
                return Poll::Ready(Err(Exhausted::Memory));
            }
            let wait = self.0.get_or_insert_with(Wait::begin);
            ready!(wait.pause.as_mut().poll(cx));
            let waited = wait.began.elapsed();
            if waited >= if claim == Claim::Body { BODY_PATIENCE } else { PATIENCE } {
                self.0 = None;
                return Poll::Ready(Err(Exhausted::Memory));
            }
            wait.pause.as_mut().reset(Instant::now() + (waited / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        }
        self.0 = None;
        Poll::Ready(Ok(()))
    }
}

impl Wait {
    fn begin() -> Box<Self> {
        METER.note(WAITER);
        Box::new(Self { began: Instant::now(), pause: Box::pin(sleep(SHORTEST_PAUSE)) })
    }
}
