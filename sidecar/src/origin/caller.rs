//! What a fetch needs of the client's connection.

use std::sync::atomic::AtomicBool;
use std::task::Poll;

use bytes::BytesMut;
use futures_util::task::AtomicWaker;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use super::grpc::Channel;
use crate::policy::fields::head_lines;

/// Interim responses that would make the queue longer are dropped.
const MAX_QUEUED: usize = 64 << 10;

#[derive(Default)]
pub struct Caller {
    /// Interim responses in HTTP/1.1 form, which the connection has yet to write. hyper's server cannot send them.
    pub interim: Mutex<BytesMut>,
    /// The connection's task.
    pub waker: AtomicWaker,
    /// Whether the client has spoken HTTP/1.0, where a body can end with the connection.
    pub is_http10: AtomicBool,
    pub(super) channel: Channel,
}

impl Caller {
    pub(super) fn relay(&self, status: StatusCode, headers: &HeaderMap) {
        let mut text = head_lines(status, headers);
        text.extend(b"\r\n");
        let mut interim = self.interim.lock();
        if interim.len() + text.len() <= MAX_QUEUED {
            interim.extend_from_slice(&text);
            self.waker.wake();
        }
    }

    /// For the connection's task, which wakes itself when it has written them.
    pub async fn interim_written(&self) {
        std::future::poll_fn(|_| if self.interim.lock().is_empty() { Poll::Ready(()) } else { Poll::Pending }).await;
    }
}
