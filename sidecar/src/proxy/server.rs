//! Accepts and serves connections on the proxy port, and drains them on shutdown.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::body::Stall;
use crate::engine::Engine;
use crate::origin::{MAX_FIELDS, MAX_HEAD};

/// Further connections wait to be accepted.
const MAX_CONNECTIONS: u32 = 16_384;
/// How long requests under way get to finish on shutdown.
const DRAIN: Duration = Duration::from_secs(20);

pub async fn serve(listener: TcpListener, engine: Arc<Engine>, stop: CancellationToken) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
    let accept = async {
        while let Ok(place) = Arc::clone(&places).acquire_owned().await {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let served = connection(stream, peer.ip().to_canonical(), Arc::clone(&engine), stop.clone());
                    tokio::spawn(async move { (served.await, place) });
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    stop.run_until_cancelled(accept).await;
    drop(listener);
    let _ = tokio::time::timeout(DRAIN, places.acquire_many(MAX_CONNECTIONS)).await;
}

async fn connection(stream: TcpStream, client: IpAddr, engine: Arc<Engine>, stop: CancellationToken) {
    let _ = stream.set_nodelay(true);
    let idle = engine.origin.timeouts.idle;
    let engine = &engine;
    let service =
        service_fn(|request| async move { Ok::<_, Infallible>(super::handle(engine, client, request).await) });
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(idle)
        .max_headers(MAX_FIELDS)
        .max_buf_size(MAX_HEAD)
        .serve_connection(TokioIo::new(Client { stream, stall: Stall::new(idle) }), service);
    let mut served = pin!(served.with_upgrades());
    if stop.run_until_cancelled(served.as_mut()).await.is_none() {
        served.as_mut().graceful_shutdown();
        let _ = served.await;
    }
}

/// A connection that fails once the client has read nothing for the idle timeout.
struct Client {
    stream: TcpStream,
    stall: Stall,
}

impl AsyncRead for Client {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Client {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, data: &[IoSlice]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, data);
        self.stall.watch(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
