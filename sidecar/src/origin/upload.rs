//! A request's body on its way to the application.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::body::{Frame, SizeHint};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::body::Body;

/// How long a body waits for the application's `100 Continue`, which not all of them send (RFC 9110 10.1.1).
const CONTINUE_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Upload {
    body: Body,
    /// The first read of `body` tells the client to continue, so it waits until the application has said that.
    gate: Option<BoxFuture<'static, ()>>,
    /// Dropped with the body, when all of it has been sent.
    _sending: oneshot::Sender<()>,
}

impl Upload {
    pub fn new(body: Body, go_ahead: Option<CancellationToken>, sending: oneshot::Sender<()>) -> Self {
        let gate = |go_ahead: CancellationToken| -> BoxFuture<_> {
            Box::pin(async move { drop(tokio::time::timeout(CONTINUE_WAIT, go_ahead.cancelled()).await) })
        };
        Self { body, gate: go_ahead.map(gate), _sending: sending }
    }
}

impl hyper::body::Body for Upload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if let Some(gate) = &mut self.gate {
            ready!(gate.as_mut().poll(cx));
            self.gate = None;
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
