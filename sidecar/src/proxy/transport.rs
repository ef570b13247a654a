//! What carries a client's bytes: plain TCP, or TLS over TCP.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;

use crate::config::Certificate;
use crate::refusal;
use crate::tcp::Tcp;

/// How much encrypted data may wait in a connection for a slow client.
const SEND_BUFFER: usize = 32 << 10;
/// The most that TLS adds to a connection: its keys, one incoming record, and [`SEND_BUFFER`].
pub const TLS_BYTES: u64 = 56 << 10;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const NOT_TLS: &str = "this port speaks TLS; use https://";

/// The TLS state is boxed, so that a plain connection does not pay for its size.
pub enum Transport {
    Plain(Tcp),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Transport {
    /// Makes the TLS handshake. A client that speaks plain HTTP is told what is wrong.
    pub async fn accept_tls(stream: TcpStream, certificate: &Certificate) -> Option<Self> {
        let handshake = async {
            let mut first = [0];
            stream.peek(&mut first).await.ok().filter(|count| *count > 0)?;
            // An HTTP method starts with a letter, and no TLS record does.
            if first[0].is_ascii_alphabetic() {
                let _ = refuse_plain_http(stream).await;
                return None;
            }
            let accepted = certificate.acceptor()?.accept_with(stream, |tls| tls.set_buffer_limit(Some(SEND_BUFFER)));
            let log = |error: &io::Error| {
                refusal::log(StatusCode::BAD_REQUEST, format_args!("a TLS handshake failed: {error}"));
            };
            Some(Self::Tls(Box::new(accepted.await.inspect_err(log).ok()?)))
        };
        timeout(HANDSHAKE_TIMEOUT, handshake).await.ok()?
    }

    pub fn tcp(&self) -> &TcpStream {
        match self {
            Self::Plain(Tcp(stream)) => stream,
            Self::Tls(stream) => stream.get_ref().0,
        }
    }

    /// Whether bytes that have been written may still wait in this process, until the transport is flushed.
    pub fn buffers_writes(&self) -> bool {
        matches!(self, Self::Tls(_))
    }

    /// Resolves when a read may find something, so that no buffer is allocated for an idle connection.
    pub fn poll_read_ready(&self, cx: &mut Context) -> Poll<io::Result<()>> {
        match self {
            // TLS has decrypted more than has been read.
            Self::Tls(stream) if !stream.get_ref().1.wants_read() => Poll::Ready(Ok(())),
            _ => self.tcp().poll_read_ready(cx),
        }
    }

    /// Sends as much of `data` as the kernel takes at once, on a connection that is about to be closed.
    pub fn try_write(&mut self, data: &[u8]) -> io::Result<()> {
        match self {
            Self::Plain(Tcp(stream)) => stream.try_write(data).map(drop),
            Self::Tls(stream) => {
                let (tcp, tls) = stream.get_mut();
                let mut records = Vec::new();
                tls.writer().write_all(data)?;
                tls.write_tls(&mut records)?;
                tcp.try_write(&records).map(drop)
            }
        }
    }
}

/// Sends a 400 in the clear, and reads the request, since closing with the request unread could destroy the answer.
async fn refuse_plain_http(mut stream: TcpStream) -> io::Result<u64> {
    refusal::log(StatusCode::BAD_REQUEST, NOT_TLS);
    let body = format!("pannier: {NOT_TLS}\n");
    let head = format!("HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: {}\r\n\r\n", body.len());
    stream.write_all((head + &body).as_bytes()).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}

impl AsyncRead for Transport {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(stream) => Pin::new(stream).poll_read(cx, buffer),
            Self::Tls(stream) => Poll::Ready(match ready!(Pin::new(stream).poll_read(cx, buffer)) {
                // Many clients close without TLS's goodbye. A request has its own length, so a cut one is still noticed.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
                read => read,
            }),
        }
    }
}

impl AsyncWrite for Transport {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context, data: &[IoSlice]) -> Poll<io::Result<usize>> {
        match self.get_mut() {
            Self::Plain(stream) => Pin::new(stream).poll_write_vectored(cx, data),
            Self::Tls(stream) => Pin::new(stream).poll_write_vectored(cx, data),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(_) => Poll::Ready(Ok(())),
            Self::Tls(stream) => Pin::new(stream).poll_flush(cx),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(stream) => Pin::new(stream).poll_shutdown(cx),
            Self::Tls(stream) => Pin::new(stream).poll_shutdown(cx),
        }
    }
}
