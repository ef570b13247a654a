//! The clients of each load. A client ends only when it is dropped, or when the sidecar turns it away.

use std::future::pending;
use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Request;
use http_body_util::Empty;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;

use crate::origin::pattern;
use crate::sidecar::Sidecar;

/// The size of a body that is too large for RAM.
pub(super) const LARGE: usize = 9 << 20;
/// Just under the limit for a request's head.
const LONG_HEAD: usize = 120 << 10;

#[derive(Clone, Copy, Debug)]
pub enum Load {
    /// HTTP/2 streams that are never read, of a body on disk.
    UnreadStreams,
    /// HTTP/1.1 clients that never read, of a body on disk.
    SlowReaders,
    /// The same, of a body that is not cached.
    SlowReadersOfPassed,
    /// Large bodies that stop on their way into the cache.
    SlowFills,
    /// Long request heads that never end, on the admin port.
    AdminHeads,
    /// The same, on the proxy port.
    ProxyHeads,
    /// Large uploads that the application never reads.
    UnreadUploads,
    /// Large values that stop on their way into the object cache.
    UnfinishedValues,
}

impl Load {
    pub const ALL: [Self; 8] = [
        Self::UnreadStreams,
        Self::SlowReaders,
        Self::SlowReadersOfPassed,
        Self::SlowFills,
        Self::AdminHeads,
        Self::ProxyHeads,
        Self::UnreadUploads,
        Self::UnfinishedValues,
    ];

    /// How many clients or streams the whole load has.
    fn count(self) -> usize {
        match self {
            Self::UnreadStreams => 2048,
            Self::SlowReaders => 1500,
            Self::SlowReadersOfPassed => 1000,
            Self::SlowFills | Self::UnreadUploads | Self::UnfinishedValues => 600,
            Self::AdminHeads | Self::ProxyHeads => 2400,
        }
    }

    pub(super) fn start(self, cache: &Sidecar, divisor: usize, clients: &mut JoinSet<io::Result<()>>) {
        let (proxy, admin) = (cache.proxy.0, cache.admin.0);
        let count = self.count() / divisor;
        let get = |query: &str| format!("GET /bytes/{LARGE}?{query} HTTP/1.1\r\nHost: shop.test\r\n\r\n");
        let put = |path: &str| format!("PUT {path} HTTP/1.1\r\nHost: shop.test\r\nContent-Length: {LARGE}\r\n\r\n");
        let long_head = || format!("GET / HTTP/1.1\r\nHost: shop.test\r\nX-Long: {}", "a".repeat(LONG_HEAD));
        for n in 0..count {
            match self {
                Self::UnreadStreams if n < 2 => clients.spawn(open_streams(proxy, count / 2)),
                Self::UnreadStreams => break,
                Self::SlowReaders => clients.spawn(send_and_stall(proxy, get(""), 0)),
                Self::SlowReadersOfPassed => clients.spawn(send_and_stall(proxy, get("private"), 0)),
                Self::SlowFills => clients.spawn(send_and_read(proxy, get(&format!("slow={}", fastrand::u64(..))))),
                Self::AdminHeads => clients.spawn(send_and_stall(admin, long_head(), 0)),
                Self::ProxyHeads => clients.spawn(send_and_stall(proxy, long_head(), 0)),
                Self::UnreadUploads => clients.spawn(send_and_stall(proxy, put("/deaf"), LARGE)),
                Self::UnfinishedValues => clients.spawn(send_and_stall(admin, put(&format!("/cache/{n}")), LARGE / 8)),
            };
        }
    }
}

/// Small buffers keep the kernel from taking in what the sidecar is meant to hold.
async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    assert!(address.ip().is_loopback());
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(16 << 10)?;
    socket.set_send_buffer_size(128 << 10)?;
    socket.connect(address).await
}

async fn send_and_stall(address: SocketAddr, head: String, body_bytes: usize) -> io::Result<()> {
    let mut stream = connect(address).await?;
    stream.write_all(head.as_bytes()).await?;
    for _ in 0..body_bytes >> 16 {
        stream.write_all(pattern(0, 1 << 16)).await?;
    }
    pending().await
}

async fn send_and_read(address: SocketAddr, head: String) -> io::Result<()> {
    let mut stream = connect(address).await?;
    stream.write_all(head.as_bytes()).await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await.map(drop)
}

async fn open_streams(address: SocketAddr, count: usize) -> io::Result<()> {
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.initial_stream_window_size(1024).initial_max_send_streams(count);
    let (sender, connection) =
        builder.handshake(TokioIo::new(connect(address).await?)).await.map_err(io::Error::other)?;
    let request = || Request::get(format!("http://shop.test/bytes/{LARGE}?")).body(Empty::<Bytes>::new()).unwrap();
    let hold_responses = async {
        let _unread = join_all((0..count).map(|_| sender.clone().send_request(request()))).await;
        pending().await
    };
    tokio::select! {
        ended = connection => ended.map_err(io::Error::other),
        never = hold_responses => never,
    }
}
