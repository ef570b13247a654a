//! Hands one request of an HTTP/1 connection to hyper, which gets a [turn](super::turn) at the socket for it.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;

use super::glance::{Glance, glance};
use super::socket::Socket;
use super::turn::{Extent, Part};
use super::unreadable::Explaining;
use super::{Proxy, Visitor};
use crate::body::Body;
use crate::intake::MAX_HEAD;
use crate::origin::MAX_FIELDS;
use crate::policy::target::{Verbatim, repair_request_line};

/// What is known of the request at the start of a turn.
pub struct NextRequest {
    /// The lengths of its head and its body.
    lengths: Option<(u64, u64)>,
    /// Its response, if it has one already.
    response: Option<Response<Body>>,
    /// Its target as it was sent, if that had to be escaped.
    verbatim: Option<Verbatim>,
}

impl NextRequest {
    /// The request at the start of what is unread, with its request line repaired if hyper would refuse that line.
    /// The result is `None` if there is no memory for hyper, which the client has then been told.
    pub fn unanswered(socket: &mut Socket, lengths: Option<(u64, u64)>) -> Option<Box<Self>> {
        socket.make_room_for_hyper().ok()?;
        let mut request = Box::new(Self { lengths, response: None, verbatim: None });
        if let Some((repaired, verbatim)) = repair_request_line(&socket.unread) {
            socket.unread = repaired;
            request.verbatim = verbatim;
            request.lengths = match glance(&socket.unread) {
                Glance::Ordinary { head, body, .. } => Some((head as u64, body)),
                _ => None,
            };
        }
        Some(request)
    }

    /// A request with no body, whose `response` only hyper can write. Its `head` is put back for hyper to read.
    pub fn answered(socket: &mut Socket, head: Bytes, response: Response<Body>) -> Box<Self> {
        let lengths = Some((head.len() as u64, 0));
        socket.put_back(&head);
        Box::new(Self { lengths, response: Some(response), verbatim: None })
    }
}

/// Has hyper answer one request. Gives the socket back if the turn is over, and the connection is not.
pub async fn take_turn(socket: Socket, next: Box<NextRequest>, visitor: &Visitor, proxy: &Proxy) -> Option<Socket> {
    let NextRequest { lengths, response, verbatim } = *next;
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
        socket.put_back(&parts.read_buf);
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
