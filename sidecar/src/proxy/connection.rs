//! One client's connection.
//!
//! An ordinary GET is answered [directly](super::direct), and hyper gets a [turn](super::turn) for each other request. So a
//! hit costs little more than its two system calls, and an idle connection has no buffers. After an unusual request, hyper
//! keeps the connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::Buf;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::direct::{self, Answered};
use super::glance::{Glance, glance};
use super::socket::Socket;
use super::turn::Part;
use super::{Proxy, Visitor};
use crate::body::Body;
use crate::engine::Admitted;
use crate::origin::MAX_FIELDS;

/// Of a request. It is also how much of a response hyper queues for each client.
const MAX_HEAD: usize = 128 << 10;
const MAX_STREAMS: u32 = 1024;
/// How HTTP/2's preface starts, and no HTTP/1 request does.
const PREFACE: &[u8] = b"PRI ";
/// A head that takes more reads than this is left to hyper.
const MAX_READS: usize = PREFACE.len();

pub async fn serve(mut socket: Socket, visitor: Visitor, proxy: Arc<Proxy>) -> Option<()> {
    let idle = proxy.idle_timeout;
    // The timer is moved on only when it fires, which spares each request that.
    let (mut timer, mut stop) = (pin!(sleep(idle)), pin!(proxy.stop.cancelled()));
    let (mut reads, mut is_first, mut answered_at) = (0, true, Instant::now());
    loop {
        let seen = if socket.unread.is_empty() { Glance::Partial } else { glance(&socket.unread) };
        match seen {
            Glance::Partial if reads < MAX_READS => {
                let more = poll_fn(|cx| {
                    if let Poll::Ready(read) = socket.poll_fill(cx) {
                        return Poll::Ready(read.is_ok_and(|count| count > 0));
                    }
                    while stop.as_mut().poll(cx).is_pending() {
                        ready!(timer.as_mut().poll(cx));
                        if answered_at.elapsed() >= idle {
                            break;
                        }
                        timer.as_mut().reset(answered_at + idle);
                    }
                    Poll::Ready(false)
                });
                more.await.then_some(())?;
                reads += 1;
                continue;
            }
            Glance::Ordinary { head, body, get } => {
                let admitted = get.and_then(|request| proxy.admit_directly(&visitor, request));
                if let Some(hit) = admitted.as_ref().and_then(|admitted| proxy.pipeline.direct_hit(admitted)) {
                    drop(admitted);
                    socket.unread.advance(head);
                    direct::write(&mut socket, hit.bytes()).await?;
                } else if let Some(admitted) = admitted {
                    socket = Box::pin(answer_admitted(socket, head, admitted, &visitor, &proxy)).await?;
                } else {
                    socket = Box::pin(take_turn(socket, Some((head as u64, body)), None, &visitor, &proxy)).await?;
                }
            }
            _ if is_first && socket.unread.starts_with(PREFACE) => {
                return Box::pin(serve_http2(socket, visitor, Arc::clone(&proxy))).await;
            }
            _ => return Box::pin(take_turn(socket, None, None, &visitor, &proxy)).await.map(drop),
        }
        (reads, is_first, answered_at) = (0, false, Instant::now());
    }
}

/// Answers a GET that is not a direct hit. The request is the first `head` bytes of what is unread, and hyper reads
/// those again if it has to write the response.
async fn answer_admitted(
    mut socket: Socket,
    head: usize,
    admitted: Admitted,
    visitor: &Visitor,
    proxy: &Proxy,
) -> Option<Socket> {
    let text = socket.unread.split_to(head);
    let Answered::Unusual(response) = direct::answer(&mut socket, admitted, visitor, proxy).await? else {
        return Some(socket);
    };
    socket.unread = if socket.unread.is_empty() { text } else { [text, socket.unread.clone()].concat().into() };
    Box::pin(take_turn(socket, Some((head as u64, 0)), Some(response), visitor, proxy)).await
}

/// `lengths` are those of the request's head and body, unless the turn is for good. `response` is the request's, if it has
/// one already. Gives the socket back if the turn is over.
async fn take_turn(
    socket: Socket,
    lengths: Option<(u64, u64)>,
    response: Option<Response<Body>>,
    visitor: &Visitor,
    proxy: &Proxy,
) -> Option<Socket> {
    let given = Mutex::new(response);
    let turn = Arc::clone(&socket.turn);
    turn.begin(lengths.map(|(head, body)| head + body));
    let service = service_fn(|request: Request<Incoming>| async {
        let watch = |body: Body| if body.is_end_stream() { body } else { Body::new(turn.watch(Part::Request, body)) };
        let given = given.lock().take();
        let mut response = match given {
            Some(response) => response,
            None => Box::pin(proxy.handle(visitor, proxy.receive(request).map(watch))).await,
        };
        // An idle connection is left open: closing it could cross a request.
        if proxy.draining.is_cancelled() && !response.headers().contains_key(CONNECTION) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            turn.begin(None);
        }
        visitor.caller.interim_written().await;
        Ok::<_, Infallible>(response.map(|body| turn.watch(Part::Response, body)))
    });
    let mut builder = http1::Builder::new();
    let may_read_more = lengths.is_none_or(|(_, body)| body > 0);
    builder.timer(TokioTimer::new()).header_read_timeout(may_read_more.then_some(proxy.idle_timeout));
    builder.max_buf_size(MAX_HEAD);
    // Any limit but its own has hyper allocate for each head, and an ordinary one is within that.
    if may_read_more {
        builder.max_headers(MAX_FIELDS);
    }
    let mut served = builder.serve_connection(TokioIo::new(socket), service).with_upgrades();
    if lengths.is_some() {
        let is_answered = poll_fn(|cx| match Pin::new(&mut served).poll(cx) {
            Poll::Ready(_) => Poll::Ready(false),
            Poll::Pending if turn.is_answered() => Poll::Ready(true),
            Poll::Pending => Poll::Pending,
        });
        is_answered.await.then_some(())?;
        if turn.is_over() {
            return Some(served.into_parts()?.io.into_inner());
        }
        turn.begin(None);
    }
    if proxy.stop.run_until_cancelled(&mut served).await.is_none() {
        Pin::new(&mut served).graceful_shutdown();
        let _ = served.await;
    }
    None
}

async fn serve_http2(socket: Socket, visitor: Visitor, proxy: Arc<Proxy>) -> Option<()> {
    socket.turn.begin(None);
    let service = service_fn(|request| {
        let (proxy, visitor) = (Arc::clone(&proxy), visitor.clone());
        async move { Ok::<_, Infallible>(proxy.handle(&visitor, proxy.receive(request)).await) }
    });
    let served = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(proxy.idle_timeout)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD as u32)
        .serve_connection(TokioIo::new(socket), service);
    let mut served = pin!(served);
    if proxy.draining.run_until_cancelled(served.as_mut()).await.is_none() {
        served.as_mut().graceful_shutdown();
        let _ = served.await;
    }
    None
}
