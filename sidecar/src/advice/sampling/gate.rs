//! Chooses the requests to sample, at a cost that is bounded for each second and not for each request.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

/// Each sample puts the gate this many milliseconds in debt, and time pays the debt off. So 20 a second are kept up.
const COST: u64 = 50;
/// Every request is sampled while the debt is that of fewer samples than this.
const BURST: u64 = 1024;
/// Beyond the burst, the chance of being sampled halves with the debt of each so many samples.
const HALVING: u64 = 32;

pub struct Gate {
    start: Instant,
    /// When the debt will have been paid off, in milliseconds since `start`.
    paid_at: AtomicU64,
}

impl Gate {
    pub fn new() -> Self {
        Self { start: Instant::now(), paid_at: AtomicU64::new(0) }
    }

    /// If the request is sampled, returns how many requests it stands for. A request that is not sampled writes nothing
    /// that threads share.
    #[inline]
    pub fn draw(&self, now: Instant) -> Option<u32> {
        let now = crate::clock::millis(now.saturating_duration_since(self.start));
        let debt = self.paid_at.load(Ordering::Relaxed).saturating_sub(now);
        let halvings = debt.saturating_sub(BURST * COST).div_ceil(HALVING * COST).min(31);
        let weight = 1 << halvings;
        if fastrand::u32(..) & (weight - 1) != 0 {
            return None;
        }
        self.paid_at.fetch_max(now, Ordering::Relaxed);
        self.paid_at.fetch_add(COST, Ordering::Relaxed);
        Some(weight)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The weights of the samples that are drawn in these seconds, at that many requests a second.
    fn drawn(gate: &Gate, seconds: std::ops::Range<u64>, rate: u64) -> Vec<u32> {
        let times = (seconds.start * rate..seconds.end * rate).map(|n| Duration::from_micros(n * 1_000_000 / rate));
        times.filter_map(|time| gate.draw(gate.start + time)).collect()
    }

    #[test]
    fn a_quiet_site_has_every_request_sampled() {
        assert_eq!(drawn(&Gate::new(), 0..600, 19), [1; 600 * 19]);
        assert_eq!(drawn(&Gate::new(), 0..1, 1000), [1; 1000]);
    }

    #[test]
    fn a_busy_site_has_few_samples_whose_weights_add_up_to_its_requests() {
        fastrand::seed(1);
        let gate = Gate::new();
        assert!(drawn(&gate, 0..10, 30_000).len() < 1700);
        let weights = drawn(&gate, 10..60, 30_000);
        assert!((900..1100).contains(&weights.len()), "{}", weights.len());
        let requests: u32 = weights.iter().sum();
        assert!((1_350_000..1_650_000).contains(&requests), "{requests}");
        assert_eq!(drawn(&gate, 80..90, 5), [1; 50], "the gate opens again once the load is gone");
    }
}
