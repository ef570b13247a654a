//! Announcements that something in a namespace has changed.
//!
//! An announcement says only where to look again, never what has changed. A listener that falls behind is told to look
//! everywhere, so no change is lost and the queue stays bounded.

use futures_util::{Stream, StreamExt, stream};
use tokio::sync::broadcast::{self, error::RecvError};

/// How many announcements a listener may fall behind by.
const CAPACITY: usize = 1024;

/// The part of the cluster that a watch or an announcement covers.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
pub enum Scope {
    Everywhere,
    Namespace(String),
}

impl Scope {
    /// The one namespace that the scope covers, or `None` if the scope covers all.
    pub fn namespace(&self) -> Option<&str> {
        match self {
            Self::Everywhere => None,
            Self::Namespace(namespace) => Some(namespace),
        }
    }

    pub fn includes(&self, namespace: &str) -> bool {
        self.namespace().is_none_or(|own| own == namespace)
    }
}

/// A channel of announcements. Every listener hears every announcement.
#[derive(Clone)]
pub struct Changes {
    sender: broadcast::Sender<Scope>,
}

impl Changes {
    pub(super) fn new() -> Self {
        Self { sender: broadcast::Sender::new(CAPACITY) }
    }

    pub(super) fn announce(&self, scope: Scope) {
        // Sending fails only while no one listens.
        let _ = self.sender.send(scope);
    }

    /// The announcements from now on.
    pub fn listen(&self) -> impl Stream<Item = Scope> + use<> {
        stream::unfold(self.sender.subscribe(), |mut receiver| async {
            match receiver.recv().await {
                Ok(scope) => Some((scope, receiver)),
                Err(RecvError::Lagged(_)) => Some((Scope::Everywhere, receiver.resubscribe())),
                Err(RecvError::Closed) => None,
            }
        })
    }

    /// The announcements from now on. All that are waiting come as one batch, so that a burst wakes the listener once.
    pub fn listen_in_batches(&self) -> impl Stream<Item = Vec<Scope>> + use<> {
        self.listen().ready_chunks(CAPACITY)
    }
}
