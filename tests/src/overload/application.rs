//! An application that is slow in the ways that a load needs.
//!
//! `/bytes/SIZE` is that much of the origin's pattern. The query `private` makes it uncacheable, and a query that starts
//! with `slow` has it stop after an eighth. `/deaf` never reads the request's body, and never answers.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::{BodyStream, StreamBody};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use crate::origin::{Body, patterned};

pub struct Application {
    pub address: SocketAddr,
    load_ended: Arc<Notify>,
    _server: AbortOnDropHandle<()>,
}

impl Application {
    pub async fn start() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        // Small buffers keep the kernel from taking in what the sidecar is meant to hold.
        socket.set_recv_buffer_size(16 << 10).unwrap();
        socket.set_send_buffer_size(128 << 10).unwrap();
        let listener = socket.listen(4096).unwrap();
        let address = listener.local_addr().unwrap();
        let load_ended = Arc::new(Notify::new());
        let ended = Arc::clone(&load_ended);
        let server = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let ended = Arc::clone(&ended);
                let service = service_fn(move |request| respond(request, Arc::clone(&ended)));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        Self { address, load_ended, _server: AbortOnDropHandle::new(server) }
    }

    /// Closes the connections on which it is deaf.
    pub fn let_go(&self) {
        self.load_ended.notify_waiters();
    }
}

async fn respond(request: Request<Incoming>, load_ended: Arc<Notify>) -> io::Result<Response<Body>> {
    let Some(size) = request.uri().path().strip_prefix("/bytes/") else {
        load_ended.notified().await;
        return Err(io::Error::other("the load has ended"));
    };
    let size: usize = size.parse().unwrap();
    let query = request.uri().query().unwrap_or_default();
    let body = match query.starts_with("slow") {
        true => Body::new(StreamBody::new(BodyStream::new(patterned(0, 0..size / 8)).chain(stream::pending()))),
        false => patterned(0, 0..size),
    };
    let lifetime = if query == "private" { "private" } else { "max-age=3600" };
    Ok(Response::builder().header("cache-control", lifetime).header("content-length", size).body(body).unwrap())
}
