//! Compares a plain exchange with the same exchange by hyper, for a seeded test and for the fuzz target `response`.
//!
//! If the two disagreed on where a response ends, one visitor could get a part of another's.
#![expect(clippy::unwrap_used, reason = "a panic is how a fuzz target reports a finding")]

use std::cell::Cell;
use std::io::{self, Cursor};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, Method, Request, Response, StatusCode, request};
use http_body_util::{BodyExt, Empty};
use hyper::body::Body;
use hyper::ext::ReasonPhrase;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::Instant;

use super::plain::{Exchanged, Home, PlainBody, PlainHead, PlainLink, Replay, never_relay};
use super::pool::hyper_builder;
use super::remove_hop_by_hop;

/// What came of an exchange.
#[derive(Debug, PartialEq)]
struct Received {
    status: StatusCode,
    reason: Option<ReasonPhrase>,
    headers: HeaderMap,
    /// With its trailers, or `None` if the body broke off.
    body: Option<(Bytes, Option<HeaderMap>)>,
}

/// Gives its bytes in pieces of one size, and then ends.
struct Pieces(Cursor<Vec<u8>>, usize);

impl AsyncRead for Pieces {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let mut piece = vec![0; self.1.min(buffer.remaining())];
        let count = io::Read::read(&mut self.0, &mut piece)?;
        buffer.put_slice(&piece[..count]);
        Poll::Ready(Ok(()))
    }
}

type Stream = tokio::io::Join<Pieces, tokio::io::Sink>;

fn stream(bytes: &[u8], piece: usize) -> Stream {
    tokio::io::join(Pieces(Cursor::new(bytes.into()), piece), tokio::io::sink())
}

/// Notes how many bytes had been read when the connection came back.
impl Home<Stream> for &Cell<Option<u64>> {
    fn take_back(&self, link: Box<PlainLink<Stream>>) {
        self.set(Some(link.into_parts().0.reader().0.position()));
    }
}

async fn receive<B: Body>(response: Response<B>) -> Received {
    let (mut parts, body) = response.into_parts();
    let body = body.collect().await.ok().map(|whole| (whole.trailers().cloned(), whole.to_bytes()));
    let body = body.map(|(trailers, bytes)| (bytes, trailers));
    Received { status: parts.status, reason: parts.extensions.remove(), headers: parts.headers, body }
}

/// What hyper makes of a response that it is handed after the bytes `read_ahead` of it have been read.
async fn by_hyper(request: &request::Parts, read_ahead: &[u8], rest: &[u8]) -> Option<Received> {
    let replay = Replay::new(TokioIo::new(stream(rest, usize::MAX)), Bytes::copy_from_slice(read_ahead));
    let (mut sender, connection) = hyper_builder().handshake(replay).await.unwrap();
    let mut connection = pin!(connection.fuse());
    let mut exchange = pin!(async {
        let mut response =
            sender.send_request(Request::from_parts(request.clone(), Empty::<Bytes>::new())).await.ok()?;
        remove_hop_by_hop(response.headers_mut());
        Some(receive(response).await)
    });
    std::future::poll_fn(|cx| {
        let _ = connection.as_mut().poll(cx);
        exchange.as_mut().poll(cx)
    })
    .await
}

/// Returns whether `bytes`, which arrive in pieces of `piece` bytes, are a plain response whose body is whole.
///
/// # Panics
///
/// If the plain exchange and hyper disagree about the response.
pub async fn compare(bytes: &[u8], piece: usize, method: Method) -> bool {
    let shown = bytes.escape_ascii();
    let (request, ()) = Request::builder().method(method).header("host", "a").body(()).unwrap().into_parts();
    let mut link = Box::new(PlainLink::new(stream(bytes, piece.max(1))));
    let (parts, framing) = match link.exchange(&request, Instant::now(), Duration::MAX, never_relay).await {
        Exchanged::Head(PlainHead::Parsed(response)) => response.into_parts(),
        Exchanged::Unusual => {
            let (stream, read_ahead) = link.into_parts();
            let rest = &bytes[stream.reader().0.position() as usize..];
            assert_eq!(by_hyper(&request, &read_ahead, rest).await, by_hyper(&request, bytes, b"").await, "{shown}");
            return false;
        }
        Exchanged::Closed | Exchanged::Late => {
            assert!(bytes.is_empty() || by_hyper(&request, bytes, b"").await.is_none(), "hyper reads {shown}");
            return false;
        }
    };
    let reused_at = Cell::new(None);
    let mut body = PlainBody::new(link, framing, &reused_at);
    let received = match body.take_whole() {
        Some(whole) => receive(Response::from_parts(parts, http_body_util::Full::new(whole))).await,
        None => receive(Response::from_parts(parts, body)).await,
    };
    assert_eq!(Some(&received), by_hyper(&request, bytes, b"").await.as_ref(), "{shown}");
    // A connection is used again only if exactly the response has been read, so one byte less is no whole response.
    if let Some(end) = reused_at.get().map(|end| end as usize) {
        assert_eq!(Some(&received), by_hyper(&request, &bytes[..end], b"").await.as_ref(), "{shown}");
        assert_ne!(Some(&received), by_hyper(&request, &bytes[..end - 1], b"").await.as_ref(), "{shown}");
    }
    received.body.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINES: [&str; 7] = [
        "HTTP/1.1 200 OK",
        "HTTP/1.1 200 OK",
        "HTTP/1.1 200 ",
        "HTTP/1.1 304 Not Modified",
        "HTTP/1.1 599 Odd",
        "HTTP/1.0 200 OK",
        "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK",
    ];
    const FIELDS: [&str; 9] = [
        "A: b",
        "A:",
        "A: b\r\n c",
        "Content-Length: 2",
        "Transfer-Encoding: chunked",
        "Connection: keep-alive",
        "Connection: close",
        "Connection: a",
        "Keep-Alive: timeout=5",
    ];
    const ENDINGS: [&str; 5] = [
        "Content-Length: 5\r\n\r\nhello",
        "Content-Length: 0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3 ;x=y\r\nllo\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n0A\r\n0123456789\r\n0\r\nT: 1\r\nU: 2\r\n\r\n",
        "A: b\r\n\r\nuntil the end",
    ];
    const NOISE: &[u8] = b"\r\n \t\0:,;+-f01\x0b\x7f\xff";

    #[tokio::test]
    async fn a_plain_exchange_and_hyper_agree_on_damaged_responses() {
        let (mut random, mut plain) = (fastrand::Rng::with_seed(7), 0);
        for _ in 0..10_000 {
            let mut lines = vec![LINES[random.usize(..LINES.len())]];
            lines.extend((0..random.usize(..3)).map(|_| FIELDS[random.usize(..FIELDS.len())]));
            lines.push(ENDINGS[random.usize(..ENDINGS.len())]);
            let mut bytes = lines.join("\r\n").into_bytes();
            for _ in 0..random.usize(..3) {
                let at = random.usize(..bytes.len());
                let inserted = random.bool().then(|| NOISE[random.usize(..NOISE.len())]);
                bytes.splice(at..at + random.usize(..=1), inserted);
            }
            let method = if random.u8(..8) == 0 { Method::HEAD } else { Method::GET };
            plain += usize::from(compare(&bytes, [1, 7, 4096][random.usize(..3)], method).await);
        }
        assert!(plain > 1000, "only {plain} responses were plain");
    }
}
