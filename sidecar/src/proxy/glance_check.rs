//! Compares [`glance`] with hyper, for a seeded test and for the fuzz target `request_head`.
//!
//! The two read the same connection in turn. If they disagreed on where a request ends, a client could hide a request
//! inside another one.

use std::convert::Infallible;
use std::io::Cursor;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use http_body_util::Empty;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;

use super::glance::{Glance, glance};

/// Follows the request under test. hyper reads it whole only if that request ended where the glance said.
const NEXT_REQUEST: &[u8] = b"GET /next HTTP/1.1\r\n\r\n";

/// The requests that hyper finds in `bytes`, each with the length of its body if that is known.
fn read_by_hyper(bytes: Vec<u8>) -> Vec<Request<Option<u64>>> {
    let requests = Mutex::new(Vec::new());
    let service = service_fn(|request: Request<Incoming>| {
        requests.lock().push(request.map(|body| body.size_hint().exact()));
        std::future::ready(Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new())))
    });
    let stream = TokioIo::new(tokio::io::join(Cursor::new(bytes), tokio::io::sink()));
    let mut served = Box::pin(http1::Builder::new().half_close(true).serve_connection(stream, service));
    // Nothing here ever has to wait, but hyper yields now and then.
    while served.as_mut().now_or_never().is_none() {}
    drop(served);
    requests.into_inner()
}

/// Returns whether `bytes` start with an ordinary request that hyper takes too.
///
/// # Panics
///
/// If the glance and hyper disagree about that request.
pub fn compare(bytes: &[u8]) -> bool {
    let shown = bytes.escape_ascii();
    let (head, body, get) = match glance(&Bytes::copy_from_slice(bytes)) {
        Glance::Ordinary { head, body, get } => (head, body, get),
        Glance::Unusual => return false,
        Glance::Partial => {
            assert!(read_by_hyper(bytes.into()).is_empty(), "the glance waits for more of {shown}");
            return false;
        }
    };
    let is_body_sent = body <= 1024;
    let rest = if is_body_sent { [&vec![b'\0'; body as usize], NEXT_REQUEST].concat() } else { Vec::new() };
    let requests = read_by_hyper([&bytes[..head], &rest].concat());
    let Some(first) = requests.first() else {
        assert!(get.is_none(), "the glance answers what hyper refuses: {shown}");
        return false;
    };
    assert_eq!(*first.body(), Some(body), "{shown}");
    if let Some(get) = get {
        assert_eq!((get.method(), get.uri(), get.version()), (first.method(), first.uri(), first.version()), "{shown}");
        assert_eq!(get.headers(), first.headers(), "{shown}");
    }
    let later: Vec<_> = requests[1..].iter().map(|request| (request.method().as_str(), request.uri().path())).collect();
    assert!(!is_body_sent || later == [("GET", "/next")], "{shown} is followed by {later:?}");
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINES: [&str; 5] =
        ["GET /a?b HTTP/1.1", "POST / HTTP/1.1", "HEAD * HTTP/1.1", "GET http://a/ HTTP/1.1", "GET / HTTP/1.0"];
    const FIELDS: [&str; 9] = [
        "Host: a",
        "A: b",
        "A:",
        "Content-Length: 0",
        "Content-Length: 12",
        "Transfer-Encoding: chunked",
        "Connection: keep-alive",
        "Connection: close",
        "Expect: 100-continue",
    ];
    const NOISE: &[u8] = b"\r\n \t\0:,;+-\"<#%1\x0b\x7f\xff";

    #[test]
    fn the_glance_and_hyper_agree_on_damaged_requests() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut compare_one = || {
            let mut lines = vec![LINES[random.usize(..LINES.len())]];
            lines.extend((0..random.usize(..4)).map(|_| FIELDS[random.usize(..FIELDS.len())]));
            let mut bytes = format!("{}\r\n\r\n", lines.join("\r\n")).into_bytes();
            for _ in 0..random.usize(..3) {
                let at = random.usize(..bytes.len());
                let inserted = random.bool().then(|| NOISE[random.usize(..NOISE.len())]);
                bytes.splice(at..at + random.usize(..=1), inserted);
            }
            compare(&bytes)
        };
        let ordinary = (0..20_000).filter(|_| compare_one()).count();
        assert!(ordinary > 2000, "only {ordinary} requests were ordinary");
    }
}
