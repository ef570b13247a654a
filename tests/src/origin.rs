//! A scripted application on loopback.
//!
//! A page's body is `render N`, where N counts requests. `/bytes/SIZE` is that many bytes of a pattern, with no length
//! if the query is `chunked`. `/echo` streams the request's body back, and `/socket` echoes after an upgrade.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Mutex};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response, request};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};

use crate::fields;

type Body = UnsyncBoxBody<Bytes, std::io::Error>;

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
    seen: Vec<request::Parts>,
    connections: usize,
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
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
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
        self.state.lock().unwrap().seen.last().unwrap().clone()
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
        connections.spawn(
            hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service).with_upgrades(),
        );
    }
}

async fn respond(state: Arc<Mutex<State>>, mut request: Request<Incoming>) -> std::io::Result<Response<Body>> {
    let upgrade = hyper::upgrade::on(&mut request);
    let (head, received) = request.into_parts();
    let (script, render, hold) = {
        let mut state = state.lock().unwrap();
        state.seen.push(head.clone());
        (state.script.clone(), state.seen.len(), state.hold.take())
    };
    let mut response = Response::builder();
    for (name, value) in fields(&script) {
        response = if name == "status" { response.status(value) } else { response.header(name, value) };
    }
    let mut body = Body::new(Full::from(format!("render {render}")).map_err(|never| match never {}));
    if let Some(size) = head.uri.path().strip_prefix("/bytes/").map(|size| size.parse::<usize>().unwrap()) {
        let piece = move |at: usize| Ok(Frame::data(Bytes::from_static(pattern(at, (size - at).min(50_000)))));
        body = Body::new(StreamBody::new(stream::iter((0..size).step_by(50_000).map(piece))));
        if head.uri.query() != Some("chunked") {
            response = response.header("content-length", size);
        }
    } else if head.uri.path() == "/echo" {
        body = Body::new(received.map_err(std::io::Error::other));
    } else if head.uri.path() == "/socket" && head.headers.contains_key("upgrade") {
        response = response.status(101).header("connection", "upgrade").header("upgrade", "websocket");
        tokio::spawn(async {
            let (mut reader, mut writer) = tokio::io::split(TokioIo::new(upgrade.await.unwrap()));
            tokio::io::copy(&mut reader, &mut writer).await
        });
    }
    if let Some((stage, reach, released)) = hold {
        let _ = reach.send(());
        if stage == Stage::Head {
            released.await.map_err(std::io::Error::other)?;
        } else {
            let rest = async move { released.await.map(|()| render.to_string()).map_err(std::io::Error::other) };
            let texts = stream::iter([Ok("render ".to_owned())]).chain(stream::once(rest));
            body = Body::new(StreamBody::new(texts.map(|text| Ok(Frame::data(text?.into())))));
        }
    }
    Ok(response.body(body).unwrap())
}
