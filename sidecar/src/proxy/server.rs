//! Accepts connections on the proxy port, and drains them on shutdown.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustix::net::SendFlags;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::socket::{Place, Socket};
use super::transport::{TLS_BYTES, Transport};
use super::{Proxy, Visitor, connection};
use crate::descriptors::Descriptor;
use crate::memory::{self, Claim};
use crate::overload::Exhausted;
use crate::tcp::Tcp;

/// How long requests under way get to finish on shutdown.
const DRAIN: Duration = Duration::from_secs(20);
/// How many refused connections are kept open at once, until their clients have read the refusal.
const MAX_REFUSING: usize = 32;
/// What a connection takes until its first request has been read.
const CONNECTION_BYTES: u64 = 4 << 10;
/// How often idle connections are checked within the keep-alive time. One may be kept for that fraction longer.
const IDLE_CHECKS: u32 = 16;
const PAUSE_WHILE_DRAINING: Duration = Duration::from_millis(20);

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
            let _ = stream.set_nodelay(true);
            let is_tls = proxy.certificate.is_some();
            match find_place(&places, is_tls) {
                Ok(place) if is_tls => drop(tokio::spawn(serve_tls(stream, peer, place, Arc::clone(&proxy)))),
                Ok(place) => start(Transport::Plain(Tcp(stream)), peer, place, Arc::clone(&proxy)),
                // A 503 would need a handshake, which takes what has run out. So the connection is only closed.
                Err(exhausted) if is_tls => exhausted.note_refusal(),
                Err(exhausted) => refuse(stream, exhausted, &refusing),
            }
        }
    };
    let checking = check_idle(&proxy, proxy.keep_alive / IDLE_CHECKS);
    proxy.stop.run_until_cancelled(futures_util::future::join(accept, checking)).await;
    drop(listener);
    tokio::select! {
        _ = timeout(DRAIN, places.acquire_many(max_connections)) => {}
        () = check_idle(&proxy, PAUSE_WHILE_DRAINING) => {}
    }
}

/// Has the idle connections check whether their time is up: now, and again after each `pause`.
async fn check_idle(proxy: &Proxy, pause: Duration) {
    loop {
        proxy.idle_check.notify_waiters();
        tokio::time::sleep(pause).await;
    }
}

fn start(transport: Transport, peer: SocketAddr, place: Place, proxy: Arc<Proxy>) {
    let visitor = Visitor::new(peer.ip().to_canonical(), proxy.certificate.is_some());
    let socket = Socket::new(transport, proxy.idle_timeout, Arc::clone(&visitor.caller), place);
    tokio::spawn(connection::serve(socket, visitor, proxy));
}

/// Makes the handshake in a task of its own, so that the connection's task is no larger than without TLS.
async fn serve_tls(stream: TcpStream, peer: SocketAddr, place: Place, proxy: Arc<Proxy>) -> Option<()> {
    let handshake = Transport::accept_tls(stream, proxy.certificate.as_ref()?);
    let transport = proxy.stop.run_until_cancelled(handshake).await??;
    start(transport, peer, place, proxy);
    Some(())
}

fn find_place(places: &Arc<Semaphore>, is_tls: bool) -> Result<Place, Exhausted> {
    let permit = Arc::clone(places).try_acquire_owned().map_err(|_| Exhausted::Connections)?;
    memory::take(CONNECTION_BYTES + if is_tls { TLS_BYTES } else { 0 }, Claim::Connection)?;
    Ok((permit, Descriptor::take()?))
}

/// Sends the 503. If one of the places in `refusing` is free, this also reads the request, since closing with the request
/// unread could destroy the refusal.
fn refuse(mut stream: TcpStream, exhausted: Exhausted, refusing: &Arc<Semaphore>) {
    // A new socket has room for these few bytes.
    let _ = rustix::net::send(&stream, exhausted.last_words().as_bytes(), SendFlags::NOSIGNAL);
    if let Ok(place) = Arc::clone(refusing).try_acquire_owned() {
        tokio::spawn(timeout(Duration::from_secs(1), async move {
            let _place = place;
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        }));
    }
}
