//! Says why, when hyper cannot read a request. By itself, hyper answers such a request with a status and no body.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, StatusCode};
use http_body_util::BodyExt;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::socket::Socket;
use super::{answered_locally, writing};
use crate::engine::local;
use crate::policy::fields::head_lines;

/// A client's socket as hyper gets it. It holds back a response that hyper writes without having asked the service.
pub struct Explaining {
    pub socket: Socket,
    /// The status of the response that has been held back.
    held_back: Option<StatusCode>,
}

impl Explaining {
    pub fn new(socket: Socket) -> Self {
        Self { socket, held_back: None }
    }

    /// Answers in hyper's place, after hyper has ended the connection with `error`.
    pub async fn explain(mut self, error: &hyper::Error) -> Option<()> {
        let refusal = local::refusal(self.held_back?, format_args!("cannot read the request: {error}"));
        let (mut parts, body) = answered_locally(refusal).into_parts();
        let body = body.collect().await.ok()?.to_bytes();
        parts.headers.extend([(CONTENT_LENGTH, body.len().into()), (CONNECTION, HeaderValue::from_static("close"))]);
        writing::bytes(&mut self.socket, [&head_lines(parts.status, &parts.headers), b"\r\n", &body]).await?;
        self.socket.shutdown().await.ok()
    }
}

impl AsyncRead for Explaining {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Explaining {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, data: &[IoSlice]) -> Poll<io::Result<usize>> {
        let status = || StatusCode::from_bytes(data.first()?.get("HTTP/1.1 ".len()..)?.get(..3)?).ok();
        if self.socket.turn.is_between_requests()
            && let Some(status) = status()
        {
            self.held_back = Some(status);
            return Poll::Ready(Ok(data.iter().map(|slice| slice.len()).sum()));
        }
        Pin::new(&mut self.socket).poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if self.held_back.is_some() {
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
