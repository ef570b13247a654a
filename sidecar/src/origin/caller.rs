//! What a fetch needs of the client's connection.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use bytes::BytesMut;
use futures_util::task::AtomicWaker;
use http::{HeaderMap, StatusCode};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::grpc::Channel;
use super::pool::Link;
use crate::policy::fields::head_lines;

/// Interim responses that would make the queue longer are dropped.
const MAX_QUEUED: usize = 64 << 10;

#[derive(Default)]
pub struct Caller {
    /// The connection's task.
    pub waker: AtomicWaker,
    /// Whether the client has spoken HTTP/1.0, where a body can end with the connection.
    pub is_http10: AtomicBool,
    /// Whether the client has begun to sign in a connection to the application, as NTLM and Negotiate do.
    is_signed_in: AtomicBool,
    extras: OnceLock<Box<Extras>>,
}

/// What few connections need. It is made at its first use, so that an idle connection stays small.
#[derive(Default)]
struct Extras {
    interim: Mutex<BytesMut>,
    channel: Channel,
    /// Brings the connection that the client has signed in back after each response.
    own_link: Mutex<Option<oneshot::Receiver<Box<Link>>>>,
}

impl Caller {
    fn extras(&self) -> &Extras {
        self.extras.get_or_init(Box::default)
    }

    /// The interim responses that the connection has yet to write, in HTTP/1.1 form. hyper's server cannot send them.
    pub fn interim(&self) -> Option<MutexGuard<'_, BytesMut>> {
        Some(self.extras.get()?.interim.lock()).filter(|interim| !interim.is_empty())
    }

    /// The connection to the application for this client's gRPC calls.
    pub(super) fn channel(&self) -> &Channel {
        &self.extras().channel
    }

    /// Whether the application may know who this client is, although a request of theirs has no credentials.
    pub fn is_signed_in(&self) -> bool {
        self.is_signed_in.load(Ordering::Relaxed)
    }

    /// Keeps where the client's own connection will be after this request, and returns where it was after the last.
    pub(super) fn keep_link(&self, next: oneshot::Receiver<Box<Link>>) -> Option<oneshot::Receiver<Box<Link>>> {
        self.is_signed_in.store(true, Ordering::Relaxed);
        self.extras().own_link.lock().replace(next)
    }

    pub(super) fn relay(&self, status: StatusCode, headers: &HeaderMap) {
        let mut text = head_lines(status, headers);
        text.extend(b"\r\n");
        let mut interim = self.extras().interim.lock();
        if interim.len() + text.len() <= MAX_QUEUED {
            interim.extend_from_slice(&text);
            self.waker.wake();
        }
    }

    /// For the connection's task, which wakes itself when it has written them.
    pub async fn interim_written(&self) {
        std::future::poll_fn(|_| if self.interim().is_none() { Poll::Ready(()) } else { Poll::Pending }).await;
    }
}
