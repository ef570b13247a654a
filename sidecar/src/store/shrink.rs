//! Gives up responses in RAM when the process is short of memory. The disk still has those that it had.

use std::sync::Arc;
use std::time::Duration;

use super::Store;
use crate::memory;

/// The time for what was evicted to be freed, before memory is measured again.
const SETTLING: Duration = Duration::from_millis(10);

impl Store {
    /// Runs for as long as the process does.
    pub async fn shrink_under_pressure(self: Arc<Self>) {
        loop {
            let lacking = memory::shortage().await;
            self.ram.shrink(&mut self.locked.lock().index, lacking);
            tokio::time::sleep(SETTLING).await;
        }
    }
}
