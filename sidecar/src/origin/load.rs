//! How busy and how slow the application is, from each request until its response's head.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Instant;

#[derive(Default)]
pub struct Load {
    /// The clients' requests that wait for it.
    pub live: Arc<AtomicU32>,
    requests: AtomicU64,
    micros: AtomicU64,
}

impl Load {
    pub(super) fn begin(&self, is_live: bool) -> Measured<'_> {
        self.live.fetch_add(is_live.into(), Ordering::Relaxed);
        Measured { load: self, is_live, began: Instant::now() }
    }

    /// The requests so far, and the microseconds that they took.
    pub fn totals(&self) -> (u64, u64) {
        (self.requests.load(Ordering::Relaxed), self.micros.load(Ordering::Relaxed))
    }
}

pub(super) struct Measured<'a> {
    load: &'a Load,
    is_live: bool,
    began: Instant,
}

impl Drop for Measured<'_> {
    fn drop(&mut self) {
        self.load.live.fetch_sub(self.is_live.into(), Ordering::Relaxed);
        self.load.requests.fetch_add(1, Ordering::Relaxed);
        self.load.micros.fetch_add(self.began.elapsed().as_micros() as u64, Ordering::Relaxed);
    }
}
