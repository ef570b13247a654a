//! The last quarter of an hour, so that the charts are full when the page opens.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use crate::clock::{self, Millis};
use crate::engine::Engine;

const INTERVAL: Duration = Duration::from_secs(3);
const KEPT: usize = 300;

/// The counts are since the start.
#[derive(Clone, Serialize)]
pub struct Sample {
    at: Millis,
    /// Hits, misses and the rest.
    requests: [u64; 3],
    /// Requests, and their microseconds.
    origin: (u64, u64),
    /// Bytes used, and the budget.
    memory: (u64, u64),
    disk: (u64, u64),
}

impl Sample {
    fn of(engine: &Engine) -> Self {
        let (requests, origin) = (engine.activity.requests(), engine.origin.load.totals());
        Self {
            at: clock::now(),
            requests,
            origin,
            memory: engine.store.memory_usage(),
            disk: engine.store.disk_usage(),
        }
    }
}

#[derive(Default)]
pub struct History(Mutex<VecDeque<Sample>>);

impl History {
    pub async fn record(self: Arc<Self>, engine: Arc<Engine>) {
        loop {
            self.add(Sample::of(&engine));
            tokio::time::sleep(INTERVAL).await;
        }
    }

    fn add(&self, sample: Sample) {
        let mut samples = self.0.lock();
        if samples.len() == KEPT {
            samples.pop_front();
        }
        samples.push_back(sample);
    }

    /// Oldest first, and ending with one of this moment.
    pub fn until_now(&self, engine: &Engine) -> Vec<Sample> {
        self.0.lock().iter().cloned().chain([Sample::of(engine)]).collect()
    }
}
