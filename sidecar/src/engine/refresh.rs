//! Fetches that no client waits for: one at a time for each key, and few at once.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::policy::key::Key;

const MAX_RUNNING: usize = 16;
/// Frees the place of a response that never ends.
const DEADLINE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Refresher {
    running: Arc<Mutex<HashSet<Key>>>,
}

impl Refresher {
    /// Drops `fetch` if there is no place for it; the next request for the key offers it again.
    pub fn start(&self, key: Key, fetch: BoxFuture<'static, ()>) {
        let mut running = self.running.lock();
        if running.len() < MAX_RUNNING && running.insert(key.clone()) {
            let running = Arc::clone(&self.running);
            tokio::spawn(async move {
                let _ = tokio::time::timeout(DEADLINE, fetch).await;
                running.lock().remove(&key);
            });
        }
    }
}
