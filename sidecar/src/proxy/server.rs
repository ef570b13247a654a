//! Accepts and serves connections on the proxy port, and drains them on shutdown.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use http::header::CONNECTION;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::Proxy;
use super::socket::Socket;
use crate::origin::{Caller, MAX_FIELDS};

/// How long requests under way get to finish on shutdown.
const DRAIN: Duration = Duration::from_secs(20);
/// Of a request. It is also how much of a response hyper queues for each client.
const MAX_HEAD: usize = 128 << 10;
const MAX_STREAMS: u32 = 1024;
/// How many connections past the limit are being told so at once. Any more are just closed.
const MAX_REFUSING: usize = 256;
const REFUSAL: &str = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
    cache-status: pannier; detail=local\r\nx-wait0: bypass\r\n\r\npannier: too many connections; see --max-connections\n";

pub async fn serve(listener: TcpListener, proxy: Arc<Proxy>, max_connections: u32) {
    let [places, refusing] = [max_connections as usize, MAX_REFUSING].map(|count| Arc::new(Semaphore::new(count)));
    let accept = async {
        loop {
            let (stream, peer) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            if let Ok(place) = Arc::clone(&places).try_acquire_owned() {
                tokio::spawn(connection(stream, peer.ip().to_canonical(), Arc::clone(&proxy), place));
            } else if let Ok(place) = Arc::clone(&refusing).try_acquire_owned() {
                tokio::spawn(timeout(Duration::from_secs(1), refuse(stream, place)));
            }
        }
    };
    proxy.stop.run_until_cancelled(accept).await;
    drop(listener);
    let _ = timeout(DRAIN, places.acquire_many(max_connections)).await;
}

/// Reads the request too, since closing with it unread could destroy the refusal.
async fn refuse(mut stream: TcpStream, _place: OwnedSemaphorePermit) -> std::io::Result<u64> {
    stream.write_all(REFUSAL.as_bytes()).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}

async fn connection(stream: TcpStream, client: IpAddr, proxy: Arc<Proxy>, place: OwnedSemaphorePermit) {
    let (idle, caller) = (proxy.engine.origin.timeouts.idle, Arc::<Caller>::default());
    let mut socket = Socket::new(stream, idle, Arc::clone(&caller), place);
    match proxy.stop.run_until_cancelled(timeout(idle, socket.speaks_http2())).await {
        Some(Ok(Ok(false))) => {}
        // Boxed, so that the many HTTP/1 connections do not pay for its size.
        Some(Ok(Ok(true))) => return Box::pin(http2_connection(socket, client, proxy, caller)).await,
        _ => return,
    }
    let service = service_fn(|request| async {
        let mut response = proxy.handle(client, &caller, request).await;
        // An idle connection is left open: closing it could cross a request.
        if proxy.draining.is_cancelled() && !response.headers().contains_key(CONNECTION) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        caller.interim_written().await;
        Ok::<_, Infallible>(response)
    });
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(idle)
        .max_headers(MAX_FIELDS)
        .max_buf_size(MAX_HEAD)
        .serve_connection(TokioIo::new(socket), service);
    let mut served = pin!(served.with_upgrades());
    if proxy.stop.run_until_cancelled(served.as_mut()).await.is_none() {
        served.as_mut().graceful_shutdown();
        let _ = served.await;
    }
}

async fn http2_connection(socket: Socket, client: IpAddr, proxy: Arc<Proxy>, caller: Arc<Caller>) {
    let service = service_fn(|request| {
        let (proxy, caller) = (Arc::clone(&proxy), Arc::clone(&caller));
        async move { Ok::<_, Infallible>(proxy.handle(client, &caller, request).await) }
    });
    let served = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(proxy.engine.origin.timeouts.idle)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD as u32)
        .serve_connection(TokioIo::new(socket), service);
    let mut served = pin!(served);
    if proxy.draining.run_until_cancelled(served.as_mut()).await.is_none() {
        served.as_mut().graceful_shutdown();
        let _ = served.await;
    }
}
