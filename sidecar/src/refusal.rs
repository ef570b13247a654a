//! The log of the requests that Pannier refuses, or fails, by itself.
//!
//! Many clients never show an error's body, so each such answer is also logged. Any client can cause one, so the lines are
//! limited for each status, and a flood of one kind neither fills the log nor hides another kind.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 10;

/// The refusals with one status, since `began`.
struct Window {
    began: Instant,
    logged: u32,
    /// How many have gone without a line since the last line.
    unlogged: u64,
}

impl Window {
    /// Counts a refusal. If it gets a line, this returns how many before it did not.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if now >= self.began + WINDOW {
            self.began = now;
            self.logged = 0;
        }
        if self.logged == LINES_PER_WINDOW {
            self.unlogged += 1;
            return None;
        }
        self.logged += 1;
        Some(std::mem::take(&mut self.unlogged))
    }
}

static WINDOWS: Mutex<BTreeMap<u16, Window>> = Mutex::new(BTreeMap::new());

/// Logs that a request was answered with `status`, and why.
pub fn log(status: StatusCode, why: impl Display) {
    let now = Instant::now();
    let admitted =
        WINDOWS.lock().entry(status.as_u16()).or_insert(Window { began: now, logged: 0, unlogged: 0 }).admit(now);
    if let Some(unlogged) = admitted {
        let unlogged = Some(unlogged).filter(|count| *count > 0);
        tracing::warn!(status = status.as_u16(), unlogged, "{why}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_a_few_lines_in_each_window_and_the_next_line_counts_the_rest() {
        let began = Instant::now();
        let mut window = Window { began, logged: 0, unlogged: 0 };
        assert_eq!((0..100).filter_map(|_| window.admit(began)).collect::<Vec<_>>(), [0; 10]);
        assert_eq!(window.admit(began + WINDOW / 2), None);
        assert_eq!(window.admit(began + WINDOW), Some(91));
        assert_eq!(window.admit(began + WINDOW), Some(0));
    }
}
