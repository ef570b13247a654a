//! Accepts connections on the proxy port, and drains them on shutdown.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::socket::Socket;
use super::{Proxy, Visitor, connection};

/// How long requests under way get to finish on shutdown.
const DRAIN: Duration = Duration::from_secs(20);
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
                let visitor = Visitor::new(peer.ip().to_canonical());
                let socket = Socket::new(stream, proxy.idle_timeout, Arc::clone(&visitor.caller), place);
                tokio::spawn(connection::serve(socket, visitor, Arc::clone(&proxy)));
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
