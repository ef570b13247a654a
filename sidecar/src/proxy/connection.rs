//! One client's connection.
//!
//! An ordinary GET is answered [directly](super::direct), and each other request is [handed](super::handover) to hyper. So
//! a hit costs little more than its two system calls, and an idle connection has no buffers. Each request line is seen here
//! first, so that a target which hyper would refuse can be [repaired](crate::policy::target).

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::sync::futures::Notified;
use tokio::time::Instant;

use super::direct::{self, Answered, Answering};
use super::glance::{Glance, glance};
use super::handover::{NextRequest, take_turn};
use super::socket::Socket;
use super::{Proxy, Visitor, http2};
use crate::boxed;
use crate::intake::MAX_HEAD;

/// How HTTP/2's preface starts, and no HTTP/1 request does.
const PREFACE: &[u8] = b"PRI ";
/// A head that takes more reads than this is left to hyper.
const MAX_READS: usize = PREFACE.len();

/// The future is what an idle connection costs. So a request that has to wait keeps what it needs in a box of its own.
#[expect(clippy::manual_async_fn, reason = "an async function would hold its arguments twice")]
pub fn serve(mut socket: Socket, visitor: Visitor, proxy: Arc<Proxy>) -> impl Future<Output = Option<()>> {
    async move {
        let mut idle = Idle { check: pin!(proxy.idle_check.notified()), since: None, proxy: &proxy };
        let mut progress = Progress { reads: 0, is_first: true };
        loop {
            let next = {
                let begun = begin_next(&mut socket, progress, &visitor, &proxy)?;
                match begun {
                    Begun::Next(next) => next,
                    Begun::Waiting(answering) => match answering.await? {
                        Answered::Whole => Next::Request,
                        Answered::Unusual(request) => Next::Turn(request),
                    },
                }
            };
            match next {
                Next::Read => {
                    poll_fn(|cx| match socket.poll_fill(cx) {
                        Poll::Ready(read) => Poll::Ready(read.ok().filter(|count| *count > 0)),
                        Poll::Pending => idle.poll_over(cx).map(|()| None),
                    })
                    .await?;
                    progress.reads += 1;
                    continue;
                }
                Next::Request => {}
                Next::Turn(request) => socket = boxed::future(|| take_turn(socket, request, &visitor, &proxy)).await?,
                Next::Http2 => {
                    boxed::future(|| http2::serve(socket, visitor.clone(), Arc::clone(&proxy), MAX_HEAD)).await;
                    return None;
                }
            }
            progress = Progress { reads: 0, is_first: false };
            idle.since = None;
        }
    }
}

/// What comes of the part of a request's work that needs no waiting.
enum Begun<'a> {
    Next(Next),
    Waiting(Answering<'a>),
}

/// What a connection does next.
enum Next {
    /// It reads, because the request's head has not all come.
    Read,
    /// It goes on to the next request, because this request has been answered.
    Request,
    /// It gives hyper a turn for the request.
    Turn(Box<NextRequest>),
    /// It speaks HTTP/2 from here on.
    Http2,
}

/// How far a connection has got with its next request.
#[derive(Clone, Copy)]
struct Progress {
    /// How many reads the request's head has taken so far.
    reads: u8,
    is_first: bool,
}

/// A connection's wait for its next request.
struct Idle<'a, 'pin> {
    check: Pin<&'pin mut Notified<'a>>,
    /// When the first check after the last request came. Noting the request's own time would cost each hit a clock read.
    since: Option<Instant>,
    proxy: &'a Proxy,
}

impl Idle<'_, '_> {
    /// Is ready when the connection has waited too long, or the sidecar is stopping.
    fn poll_over(&mut self, cx: &mut Context) -> Poll<()> {
        loop {
            ready!(self.check.as_mut().poll(cx));
            self.check.set(self.proxy.idle_check.notified());
            let waited = self.since.get_or_insert_with(Instant::now).elapsed();
            if self.proxy.stop.is_cancelled() || waited >= self.proxy.keep_alive {
                return Poll::Ready(());
            }
        }
    }
}

/// Begins to answer the request at the start of what is unread. The result is `None` if the connection is over.
fn begin_next<'a>(
    socket: &'a mut Socket,
    progress: Progress,
    visitor: &'a Visitor,
    proxy: &'a Proxy,
) -> Option<Begun<'a>> {
    if socket.unread.is_empty() {
        return Some(Begun::Next(Next::Read));
    }
    let next = match glance(&socket.unread) {
        Glance::Ordinary { head, body, get } => match get.and_then(|request| proxy.admit_directly(visitor, request)) {
            Some((admitted, observed)) => {
                let answering = direct::begin(socket, head, admitted, observed, visitor, proxy);
                return Some(answering.map_or(Begun::Next(Next::Request), Begun::Waiting));
            }
            None => Next::Turn(NextRequest::unanswered(socket, Some((head as u64, body)))?),
        },
        Glance::Partial if usize::from(progress.reads) < MAX_READS => Next::Read,
        _ if progress.is_first && socket.unread.starts_with(PREFACE) => Next::Http2,
        _ => Next::Turn(NextRequest::unanswered(socket, None)?),
    };
    Some(Begun::Next(next))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tokio adds 104 bytes to a future, and rounds the task up to a multiple of 128.
    #[test]
    fn an_idle_connection_s_task_fits_in_512_bytes() {
        fn size_of_future<F>(_: impl Fn(Socket, Visitor, Arc<Proxy>) -> F) -> usize {
            size_of::<F>()
        }
        assert!(size_of_future(serve) <= 408, "{} bytes", size_of_future(serve));
    }
}
