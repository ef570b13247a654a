//! How busy and how slow the application is, from each request until its response's head.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use tokio::time::Instant;

use crate::metrics::ORIGIN_SECONDS;

/// With fewer requests than this waiting for the application, a batch would seldom have a second member.
const BATCHING_FROM: u32 = 8;

#[derive(Default)]
pub struct Load {
    /// The clients' requests that wait for it.
    pub live: Arc<AtomicU32>,
}

impl Load {
    pub(super) fn begin(&self, is_live: bool) -> Measured<'_> {
        self.live.fetch_add(is_live.into(), Ordering::Relaxed);
        Measured { load: self, is_live, began: Instant::now() }
    }

    /// While many requests are under way, lets the others that are ready reach the same step before this one goes on.
    ///
    /// Their writes then follow one another, so the process at the other end is woken once and not for each. The code
    /// between the system calls also stays in the processor's caches. No request waits for one that is not ready.
    pub async fn join_batch(&self) {
        if self.live.load(Ordering::Relaxed) >= BATCHING_FROM {
            tokio::task::yield_now().await;
        }
    }

    /// The requests so far, and the microseconds that they took.
    pub fn totals(&self) -> (u64, u64) {
        (ORIGIN_SECONDS.get_sample_count(), (ORIGIN_SECONDS.get_sample_sum() * 1e6) as u64)
    }
}

pub(super) struct Measured<'a> {
    load: &'a Load,
    is_live: bool,
    pub began: Instant,
}

impl Drop for Measured<'_> {
    fn drop(&mut self) {
        self.load.live.fetch_sub(self.is_live.into(), Ordering::Relaxed);
        ORIGIN_SECONDS.observe(self.began.elapsed().as_secs_f64());
    }
}
