//! Keeps an estimate of the memory in use, and corrects it by measuring.
//!
//! Asking the allocator takes locks, so it is not done for each claim. Claims only ever add to the estimate, and the
//! allocator is asked when the estimate has grown by a step or says that a claim does not fit.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tikv_jemalloc_ctl::{epoch, stats};
use tokio::sync::Notify;

/// A measurement is not repeated within this time, unless the estimate has grown by [`NOTABLE_GROWTH`].
const FRESH_FOR: Duration = Duration::from_millis(5);
const NOTABLE_GROWTH: u64 = 256 << 10;

pub(super) static METER: Meter = Meter::new(heap_in_use);

/// What memory is wanted for. Each kind may fill more of the budget than the one before, so that work which is under
/// way can finish, and free its memory, while new work waits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Claim {
    /// A request, a long request head, or a body for the cache to keep in RAM.
    New,
    /// The buffers of a long body whose request has been let in.
    Body,
    /// A connection, or a place to wait in.
    Connection,
    /// Bytes that have been read already. A connection for whose bytes there is no room is broken off.
    Read,
}

impl Claim {
    /// How many sixteenths of the budget the claim may fill.
    fn sixteenths(self) -> u64 {
        match self {
            Self::New => 13,
            Self::Body => 14,
            Self::Connection => 15,
            Self::Read => 16,
        }
    }

    /// Whether reservations count against the claim. Only memory that is really in use is a reason to refuse at once.
    fn yields_to_reservations(self) -> bool {
        matches!(self, Self::New | Self::Body)
    }
}

pub(super) struct Meter {
    measure_heap: fn() -> u64,
    budget: AtomicU64,
    /// The last measurement, plus all that has been noted since.
    estimate: AtomicU64,
    measured: AtomicU64,
    measured_at: Mutex<Option<Instant>>,
    reserved: AtomicU64,
    outside_heap: AtomicU64,
    became_short: Notify,
}

impl Meter {
    const fn new(measure_heap: fn() -> u64) -> Self {
        Self {
            measure_heap,
            budget: AtomicU64::new(u64::MAX),
            estimate: AtomicU64::new(0),
            measured: AtomicU64::new(0),
            measured_at: Mutex::new(None),
            reserved: AtomicU64::new(0),
            outside_heap: AtomicU64::new(0),
            became_short: Notify::const_new(),
        }
    }

    pub fn set_budget(&self, bytes: u64) {
        self.budget.store(bytes, Relaxed);
    }

    pub fn note(&self, bytes: u64) {
        self.estimate.fetch_add(bytes, Relaxed);
    }

    pub fn fits(&self, bytes: u64, claim: Claim) -> bool {
        let step = self.budget.load(Relaxed) / 8;
        if self.growth() < step && self.excess(bytes, claim) == 0 {
            return true;
        }
        self.measure();
        if self.excess(bytes, Claim::New) > 0 {
            self.became_short.notify_one();
        }
        self.excess(bytes, claim) == 0
    }

    pub fn usage(&self) -> (u64, u64) {
        self.measure();
        (self.measured.load(Relaxed) + self.reserved.load(Relaxed), self.budget.load(Relaxed))
    }

    /// Asks for a little more than is lacking, so that the next claims fit too.
    pub async fn shortage(&self) -> u64 {
        loop {
            self.became_short.notified().await;
            self.measure();
            let margin = self.budget.load(Relaxed) / 32;
            if let lacking @ 1.. = self.excess(margin, Claim::New) {
                return lacking;
            }
        }
    }

    fn growth(&self) -> u64 {
        self.estimate.load(Relaxed).saturating_sub(self.measured.load(Relaxed))
    }

    /// By how much the claim would overstep its part of the budget.
    fn excess(&self, bytes: u64, claim: Claim) -> u64 {
        let reserved = if claim.yields_to_reservations() { self.reserved.load(Relaxed) } else { 0 };
        let allowed = self.budget.load(Relaxed) / 16 * claim.sixteenths();
        (self.estimate.load(Relaxed) + reserved + bytes).saturating_sub(allowed)
    }

    fn measure(&self) {
        let mut measured_at = self.measured_at.lock();
        if self.growth() < NOTABLE_GROWTH && measured_at.is_some_and(|at| at.elapsed() < FRESH_FOR) {
            return;
        }
        let in_use = (self.measure_heap)() + self.outside_heap.load(Relaxed);
        self.measured.store(in_use, Relaxed);
        self.estimate.store(in_use, Relaxed);
        *measured_at = Some(Instant::now());
    }
}

/// The pages that hold allocations, which includes the gaps between those, and the allocator's own records.
fn heap_in_use() -> u64 {
    let read = || epoch::advance().and_then(|_| Ok(stats::active::read()? + stats::metadata::read()?));
    read().unwrap_or(0) as u64
}

/// Room that is kept for what its holder may still allocate.
#[derive(Debug)]
pub struct Reservation(u64);

impl Reservation {
    /// The caller has just learnt that `bytes` fit.
    pub fn new(bytes: u64) -> Self {
        METER.reserved.fetch_add(bytes, Relaxed);
        Self(bytes)
    }

    /// Changes the size without asking, for a holder that has allocated a part of its room, or has freed that again.
    pub fn resize(&mut self, bytes: u64) {
        if bytes != self.0 {
            METER.note(self.0.saturating_sub(bytes));
            METER.reserved.fetch_add(bytes.wrapping_sub(self.0), Relaxed);
            self.0 = bytes;
        }
    }
}

impl Drop for Reservation {
    /// What was allocated may outlive the reservation, so it is taken to be in use until the next measurement.
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// Memory that the container is charged for and the allocator does not know of, such as a memory file or a socket.
#[derive(Debug)]
pub struct OutsideHeap(u64);

impl OutsideHeap {
    pub fn new(bytes: u64) -> Self {
        METER.outside_heap.fetch_add(bytes, Relaxed);
        METER.note(bytes);
        Self(bytes)
    }
}

impl Drop for OutsideHeap {
    fn drop(&mut self) {
        METER.outside_heap.fetch_sub(self.0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const CLAIMS: [Claim; 4] = [Claim::New, Claim::Body, Claim::Connection, Claim::Read];

    fn meter(measure_heap: fn() -> u64) -> Meter {
        let meter = Meter::new(measure_heap);
        meter.set_budget(160 * MIB);
        meter.measure();
        meter
    }

    #[test]
    fn new_work_is_held_back_first_and_reservations_hold_back_only_work_that_can_wait() {
        let meter = meter(|| 125 * MIB);
        assert_eq!(CLAIMS.map(|claim| meter.fits(10 * MIB, claim)), [false, true, true, true]);
        meter.reserved.store(100 * MIB, Relaxed);
        assert_eq!(CLAIMS.map(|claim| meter.fits(10 * MIB, claim)), [false, false, true, true]);
        assert_eq!(CLAIMS.map(|claim| meter.fits(30 * MIB, claim)), [false, false, false, true]);
    }

    #[test]
    fn memory_that_was_noted_and_freed_again_refuses_nothing_and_is_seldom_measured() {
        static MEASUREMENTS: AtomicU64 = AtomicU64::new(0);
        let meter = meter(|| {
            MEASUREMENTS.fetch_add(1, Relaxed);
            100 * MIB
        });
        for _ in 0..10_000 {
            assert!(meter.fits(32 << 10, Claim::New));
            meter.note(32 << 10);
        }
        assert_eq!(MEASUREMENTS.load(Relaxed), 16);
    }

    #[tokio::test]
    async fn a_claim_that_does_not_fit_asks_the_cache_for_what_is_lacking_and_a_margin() {
        let meter = meter(|| 140 * MIB);
        assert!(!meter.fits(1, Claim::New));
        assert_eq!(meter.shortage().await, 15 * MIB);
    }
}
