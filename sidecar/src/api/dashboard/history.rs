//! The last quarter of an hour, so that the charts are full when the page opens.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use crate::clock::{self, Millis};
use crate::engine::Services;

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
    fn of(services: &Services) -> Self {
        let (requests, origin) = (services.activity.requests(), services.origin.load.totals());
        Self {
            at: clock::now(),
            requests,
            origin,
            memory: services.store.memory_usage(),
            disk: services.store.disk_usage(),
        }
    }
}

#[derive(Default)]
pub struct History(Mutex<VecDeque<Sample>>);

impl History {
    pub async fn record(self: Arc<Self>, services: Services) {
        loop {
            self.add(Sample::of(&services));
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
    pub fn until_now(&self, services: &Services) -> Vec<Sample> {
        self.0.lock().iter().cloned().chain([Sample::of(services)]).collect()
    }
}
