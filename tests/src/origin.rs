//! A scripted application on loopback.
//!
//! A page's body is `render N`, where N counts requests. `/bytes/SIZE` is that many bytes of a pattern, with no length
//! if the query is `chunked`; it serves a single range, and the script line `x-shift: N` makes it another version.
//! `/text` is a page that compresses well, and `/echo` streams the request's body back.
//! In a script, `{query}` and `{cookie}` stand for those parts of the request.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::{HeaderValue, Request, Response, request};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, BodyStream, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{JoinHandle, JoinSet};

use crate::fields;

pub type Body = UnsyncBoxBody<Bytes, std::io::Error>;

/// As the body for [`Origin::serve`], this stands for `render N`, the target, and each header line of the request.
pub const MIRROR: &str = "{request}";

/// A prime, so that a misplaced block cannot look right.
const PERIOD: usize = 65_521;

/// Up to 64 KiB of the pattern.
pub fn pattern(offset: usize, len: usize) -> &'static [u8] {
    static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut random = fastrand::Rng::with_seed(1);
        (0..PERIOD).map(|_| random.u8(..)).collect::<Vec<_>>().repeat(3)
    });
    &BYTES[offset % PERIOD..][..len]
}

/// A script for a page with `count` tags that no other `page` has. Like hashes, they sort all over the index.
pub fn distinct_tags(page: u64, count: usize) -> String {
    let mut random = fastrand::Rng::with_seed(page);
    let tags: String = (0..count).map(|_| format!(" {:08x}", random.u32(..))).collect();
    format!("cache-control: max-age=3600\nsurrogate-key:{tags}")
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Head,
    Body,
}

/// Holds one response back. Dropping it unreleased breaks the connection there.
pub struct Hold {
    pub reached: oneshot::Receiver<()>,
    pub release: oneshot::Sender<()>,
}

#[derive(Default)]
struct State {
    script: String,
    requests: usize,
    last: Option<request::Parts>,
    /// The `Range` of each request that had one.
    ranges: Vec<String>,
    connections: usize,
    by_path: HashMap<String, usize>,
    /// Paths with a script and a body of their own.
    files: HashMap<String, (String, Vec<u8>)>,
    /// While it is there, each request takes one of its permits before it is answered.
    gate: Option<Arc<Semaphore>>,
    /// The requests that are unanswered, and the most that there have been.
    open: (usize, usize),
    hold: Option<(Stage, oneshot::Sender<()>, oneshot::Receiver<()>)>,
}

pub struct Origin {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    server: JoinHandle<()>,
}

impl Origin {
    /// See [`Self::respond_with`].
    pub async fn start(script: &str) -> Self {
        Self::start_on([127, 0, 0, 1].into(), script).await
    }

    pub async fn start_on(ip: std::net::IpAddr, script: &str) -> Self {
        let listener = TcpListener::bind((ip, 0)).await.unwrap();
        let state = Arc::new(Mutex::new(State { script: script.into(), ..State::default() }));
        Self {
            address: listener.local_addr().unwrap(),
            server: tokio::spawn(serve(listener, Arc::clone(&state))),
            state,
        }
    }

    /// The header lines of later responses; the line `status: N` sets the status.
    pub fn respond_with(&self, script: &str) {
        self.state.lock().unwrap().script = script.into();
    }

    /// Holds the next response before its head, or in the middle of its body.
    pub fn hold(&self, stage: Stage) -> Hold {
        let ((reach, reached), (release, released)) = (oneshot::channel(), oneshot::channel());
        self.state.lock().unwrap().hold = Some((stage, reach, released));
        Hold { reached, release }
    }

    pub fn last_request(&self) -> request::Parts {
        self.state.lock().unwrap().last.clone().unwrap()
    }

    pub fn requests(&self) -> usize {
        self.state.lock().unwrap().requests
    }

    pub fn requests_for(&self, path: &str) -> usize {
        self.state.lock().unwrap().by_path.get(path).copied().unwrap_or(0)
    }

    /// Gives `path` a script and a body of its own.
    pub fn serve(&self, path: &str, script: &str, body: impl Into<Vec<u8>>) {
        self.state.lock().unwrap().files.insert(path.into(), (script.into(), body.into()));
    }

    /// From now on, each request waits for one of the permits. Closing the gate lets all of them through.
    pub fn gate(&self) -> Arc<Semaphore> {
        Arc::clone(self.state.lock().unwrap().gate.insert(Arc::new(Semaphore::new(0))))
    }

    /// How many requests wait at the gate, and the most that ever have.
    pub fn open_requests(&self) -> (usize, usize) {
        self.state.lock().unwrap().open
    }

    /// The ranges that were asked for since the last call.
    pub fn take_ranges(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().unwrap().ranges)
    }

    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    /// Closes the port and every connection.
    pub async fn stop(self) {
        self.server.abort();
        let _ = self.server.await;
    }
}

async fn serve(listener: TcpListener, state: Arc<Mutex<State>>) {
    let mut connections = JoinSet::new();
    loop {
        let (stream, _) = listener.accept().await.unwrap();
        stream.set_nodelay(true).unwrap();
        state.lock().unwrap().connections += 1;
        let state = Arc::clone(&state);
        let service = service_fn(move |request| respond(Arc::clone(&state), request));
        connections.spawn(hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

/// That range of the pattern, moved on by `shift`.
pub fn patterned(shift: usize, range: Range<usize>) -> Body {
    let piece = move |at: usize| Ok(Frame::data(Bytes::from_static(pattern(shift + at, (range.end - at).min(50_000)))));
    Body::new(StreamBody::new(stream::iter(range.step_by(50_000).map(piece))))
}

/// After its first frame, `body` waits for `gate`, and breaks if that is false.
pub fn gated(mut body: Body, gate: impl Future<Output = bool> + Send + 'static) -> Body {
    let first = body.frame().now_or_never().flatten();
    let fault = stream::once(gate).filter_map(async |opens| (!opens).then(|| Err(std::io::Error::other("broken"))));
    Body::new(StreamBody::new(stream::iter(first).chain(fault).chain(BodyStream::new(body))))
}

fn single_range(field: &HeaderValue, size: usize) -> Option<Range<usize>> {
    let (first, last) = field.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
    let end = if last.is_empty() { size } else { size.min(last.parse::<usize>().ok()? + 1) };
    Some(first.parse().ok()?..end).filter(|range| !range.is_empty())
}

fn mirrored(render: usize, request: &request::Parts) -> Vec<u8> {
    let lines = request.headers.iter().map(|(name, value)| format!("{name}: {}\n", value.to_str().unwrap()));
    format!("render {render} {}\n{}", request.uri, lines.collect::<String>()).into()
}

struct Open(Arc<Mutex<State>>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.lock().unwrap().open.0 -= 1;
    }
}

async fn respond(state: Arc<Mutex<State>>, request: Request<Incoming>) -> std::io::Result<Response<Body>> {
    let (head, received) = request.into_parts();
    let (mut script, render, hold, file, gate) = {
        let mut state = state.lock().unwrap();
        (state.requests, state.last) = (state.requests + 1, Some(head.clone()));
        state.ranges.extend(head.headers.get("range").map(|range| range.to_str().unwrap().into()));
        *state.by_path.entry(head.uri.path().into()).or_default() += 1;
        state.open = (state.open.0 + 1, state.open.1.max(state.open.0 + 1));
        (
            state.script.clone(),
            state.requests,
            state.hold.take(),
            state.files.get(head.uri.path()).cloned(),
            state.gate.clone(),
        )
    };
    let open = Open(state);
    if let Some(gate) = gate {
        let _ = gate.acquire().await.map(|permit| permit.forget());
    }
    drop(open);
    let file = file.map(|(own, body)| {
        script = own;
        if body == MIRROR.as_bytes() { mirrored(render, &head) } else { body }
    });
    let cookie = head.headers.get("cookie").map(|line| String::from_utf8_lossy(line.as_bytes())).unwrap_or_default();
    let script = script.replace("{query}", head.uri.query().unwrap_or_default()).replace("{cookie}", &cookie);
    let mut response = Response::builder();
    for (name, value) in fields(&script) {
        response = if name == "status" { response.status(value) } else { response.header(name, value) };
    }
    let scripted = |wanted| fields(&script).find_map(|(name, value)| (name == wanted).then_some(value));
    let text = |text: String| Body::new(Full::from(text).map_err(|never| match never {}));
    let mut body = text(format!("render {render}"));
    let size = head.uri.path().strip_prefix("/bytes/").map(|size| size.parse::<usize>().unwrap());
    if let Some(file) = file {
        body = Body::new(Full::from(file).map_err(|never| match never {}));
    } else if let Some(size) = size {
        let is_current = head.headers.get("if-range").is_none_or(|etag| etag.to_str().ok() == scripted("etag"));
        let range = head.headers.get("range").filter(|_| is_current).and_then(|range| single_range(range, size));
        if let Some(range) = &range {
            let content_range = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            response = response.status(206).header("content-range", content_range);
        }
        let range = range.unwrap_or(0..size);
        if head.uri.query() != Some("chunked") {
            response = response.header("content-length", range.len());
        }
        body = patterned(scripted("x-shift").map_or(0, |shift| shift.parse().unwrap()), range);
    } else if head.uri.path() == "/echo" {
        body = Body::new(received.map_err(std::io::Error::other));
    } else if head.uri.path() == "/text" {
        body = text(format!("render {render}\n").repeat(500));
    }
    if let Some((stage, reach, released)) = hold {
        let _ = reach.send(());
        if stage == Stage::Head {
            released.await.map_err(std::io::Error::other)?;
        } else if size.is_some() {
            body = gated(body, async { released.await.is_ok() });
        } else {
            let pieces = ["render ".into(), render.to_string()].map(|piece: String| Ok(Frame::data(piece.into())));
            body = gated(Body::new(StreamBody::new(stream::iter(pieces))), async { released.await.is_ok() });
        }
    }
    Ok(response.body(body).unwrap())
}
