//! One client's connection.
//!
//! An ordinary GET is answered [directly](super::direct), and hyper gets a [turn](super::turn) for each other request. So a
//! hit costs little more than its two system calls, and an idle connection has no buffers. Each request line is seen here
//! first, so that a target which hyper would refuse can be [repaired](crate::policy::target).

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::sync::futures::Notified;
use tokio::time::Instant;

use super::direct::{self, Answered};
use super::glance::{Glance, glance};
use super::socket::Socket;
use super::turn::{Extent, Part};
use super::unreadable::Explaining;
use super::{Proxy, Visitor, http2, writing};
use crate::body::Body;
use crate::boxed;
use crate::intake::MAX_HEAD;
use crate::origin::MAX_FIELDS;
use crate::policy::target::{Verbatim, repair_request_line};

/// How HTTP/2's preface starts, and no HTTP/1 request does.
const PREFACE: &[u8] = b"PRI ";
/// A head that takes more reads than this is left to hyper.
const MAX_READS: usize = PREFACE.len();

/// The future is what an idle connection costs, so all that a request needs is in a box that lives as long as the request.
#[expect(clippy::manual_async_fn, reason = "an async function would hold its arguments twice")]
pub fn serve(mut socket: Socket, visitor: Visitor, proxy: Arc<Proxy>) -> impl Future<Output = Option<()>> {
    async move {
        let mut idle = Idle { check: pin!(proxy.idle_check.notified()), since: Instant::now(), proxy: &proxy };
        let mut progress = Progress { reads: 0, is_first: true };
        loop {
            if progress.reads > 0 || !socket.unread.is_empty() {
                let answering = boxed::future(|| answer_next(socket, progress, &visitor, &proxy));
                let is_answered;
                (socket, is_answered) = answering.await?;
                if is_answered {
                    progress = Progress { reads: 0, is_first: false };
                    idle.since = Instant::now();
                    continue;
                }
            }
            poll_fn(|cx| match socket.poll_fill(cx) {
                Poll::Ready(read) => Poll::Ready(read.ok().filter(|count| *count > 0)),
                Poll::Pending => idle.poll_over(cx).map(|()| None),
            })
            .await?;
            progress.reads += 1;
        }
    }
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
    since: Instant,
    proxy: &'a Proxy,
}

impl Idle<'_, '_> {
    /// Is ready when the connection has waited too long, or the sidecar is stopping.
    fn poll_over(&mut self, cx: &mut Context) -> Poll<()> {
        loop {
            ready!(self.check.as_mut().poll(cx));
            self.check.set(self.proxy.idle_check.notified());
            if self.proxy.stop.is_cancelled() || self.since.elapsed() >= self.proxy.keep_alive {
                return Poll::Ready(());
            }
        }
    }
}

/// Answers the request at the start of what is unread, and says whether it did. It does not if the head is unfinished and
/// may take another read. The result is `None` if the connection is over.
async fn answer_next(
    mut socket: Socket,
    progress: Progress,
    visitor: &Visitor,
    proxy: &Arc<Proxy>,
) -> Option<(Socket, bool)> {
    let (head, body, get) = match glance(&socket.unread) {
        Glance::Ordinary { head, body, get } => (head, body, get),
        Glance::Partial if usize::from(progress.reads) < MAX_READS => return Some((socket, false)),
        _ if progress.is_first && socket.unread.starts_with(PREFACE) => {
            Box::pin(http2::serve(socket, visitor.clone(), Arc::clone(proxy), MAX_HEAD)).await;
            return None;
        }
        _ => return Some((Box::pin(hand_over(socket, None, visitor, proxy)).await?, true)),
    };
    let Some((mut admitted, mut observed)) = get.and_then(|request| proxy.admit_directly(visitor, request)) else {
        return Some((Box::pin(hand_over(socket, Some((head as u64, body)), visitor, proxy)).await?, true));
    };
    let hit = {
        let _entered = observed.as_ref().map(|observed| observed.span.enter());
        proxy.pipeline.direct_hit(&mut admitted)
    };
    if let Some(hit) = hit {
        drop(admitted);
        socket.unread.advance(head);
        let written = writing::bytes(&mut socket, hit.bytes()).await;
        observed.into_iter().for_each(|observed| observed.end_with(&hit, written.is_some()));
        return written.map(|()| (socket, true));
    }

    let text = socket.unread.split_to(head);
    if let Some(observed) = observed.as_mut().filter(|observed| observed.lacks_span())
        && let Glance::Ordinary { get: Some(request), .. } = glance(&text)
    {
        observed.ensure_span(&request, visitor);
    }
    proxy.pipeline.load().join_batch().await;
    let answered = match proxy.pipeline.relay_for(admitted) {
        Ok(relay) => boxed::future(|| direct::relay(&mut socket, relay, observed, visitor, proxy)).await?,
        Err(admitted) => boxed::future(|| direct::answer(&mut socket, admitted, observed, visitor, proxy)).await?,
    };
    let Answered::Unusual(response) = answered else { return Some((socket, true)) };
    // hyper reads the request again, since it has to write the response.
    socket.unread = if socket.unread.is_empty() { text } else { [text, socket.unread.clone()].concat().into() };
    let request = NextRequest { lengths: Some((head as u64, 0)), response: Some(*response), verbatim: None };
    Some((Box::pin(take_turn(socket, request, visitor, proxy)).await?, true))
}

/// Leaves the next request to hyper, with its request line repaired if hyper would refuse that line.
async fn hand_over(
    mut socket: Socket,
    lengths: Option<(u64, u64)>,
    visitor: &Visitor,
    proxy: &Proxy,
) -> Option<Socket> {
    socket.make_room_for_hyper().ok()?;
    let mut request = NextRequest { lengths, response: None, verbatim: None };
    if let Some((repaired, verbatim)) = repair_request_line(&socket.unread) {
        socket.unread = repaired;
        request.verbatim = verbatim;
        request.lengths = match glance(&socket.unread) {
            Glance::Ordinary { head, body, .. } => Some((head as u64, body)),
            _ => None,
        };
    }
    take_turn(socket, request, visitor, proxy).await
}

/// What is known of the request at the start of a turn.
struct NextRequest {
    /// The lengths of its head and its body.
    lengths: Option<(u64, u64)>,
    /// Its response, if it has one already.
    response: Option<Response<Body>>,
    /// Its target as it was sent, if that had to be escaped.
    verbatim: Option<Verbatim>,
}

/// Has hyper answer one request. Gives the socket back if the turn is over, and the connection is not.
async fn take_turn(socket: Socket, next: NextRequest, visitor: &Visitor, proxy: &Proxy) -> Option<Socket> {
    let NextRequest { lengths, response, verbatim } = next;
    let first = Mutex::new(Some((response, verbatim)));
    let turn = Arc::clone(&socket.turn);
    turn.begin(lengths.map_or(Extent::OneRequest, |(head, body)| Extent::Bytes(head + body)));
    let service = service_fn(|mut request: Request<Incoming>| {
        turn.note_request();
        if request.body().is_end_stream() {
            turn.note_request_ended();
        }
        let (given, verbatim) = first.lock().take().unwrap_or_default();
        if let Some(verbatim) = verbatim {
            request.extensions_mut().insert(verbatim);
        }
        let turn = &turn;
        async move {
            let watch =
                |body: Body| if body.is_end_stream() { body } else { Body::new(turn.watch(Part::Request, body)) };
            let mut response = match given {
                Some(response) => response,
                None => Box::pin(proxy.handle(visitor, proxy.receive(request).map(watch))).await,
            };
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                turn.note_tunnel();
            }
            // An idle connection is left open: closing it could cross a request.
            if proxy.draining.is_cancelled() && !response.headers().contains_key(CONNECTION) {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                turn.keep_for_good();
            }
            visitor.caller.interim_written().await;
            Ok::<_, Infallible>(response.map(|body| turn.watch(Part::Response, body)))
        }
    });
    let mut builder = http1::Builder::new();
    let may_read_more = lengths.is_none_or(|(_, body)| body > 0);
    builder.timer(TokioTimer::new()).header_read_timeout(may_read_more.then_some(proxy.keep_alive));
    builder.max_buf_size(MAX_HEAD);
    // Any limit but its own has hyper allocate for each head, and an ordinary one is within that.
    if may_read_more {
        builder.max_headers(MAX_FIELDS);
    }
    let mut served = builder.serve_connection(TokioIo::new(Explaining::new(socket)), service).with_upgrades();

    // The result is `None` while the connection goes on.
    let first_response = poll_fn(|cx| match Pin::new(&mut served).poll(cx) {
        Poll::Ready(ended) => Poll::Ready(Some(ended)),
        Poll::Pending if turn.is_answered() => Poll::Ready(None),
        Poll::Pending => Poll::Pending,
    });
    let mut ended = match lengths {
        Some(_) => first_response.await,
        // The request may never come whole, and a shutdown does not wait for that.
        None => proxy.stop.run_until_cancelled(first_response).await.flatten(),
    };
    if ended.is_none() && turn.is_over() {
        let parts = served.into_parts()?;
        let mut socket = parts.io.into_inner().socket;
        if !parts.read_buf.is_empty() {
            socket.unread = [parts.read_buf, socket.unread.clone()].concat().into();
        }
        return Some(socket);
    }
    if ended.is_none() {
        turn.keep_for_good();
        ended = proxy.stop.run_until_cancelled(&mut served).await;
    }
    match ended {
        Some(Err(error)) => drop(served.into_parts()?.io.into_inner().explain(&error).await),
        Some(Ok(())) => {}
        None => {
            Pin::new(&mut served).graceful_shutdown();
            let _ = served.await;
        }
    }
    None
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
