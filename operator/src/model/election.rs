//! The decisions of leader election: when a candidate may take the Lease, and when a leader must give up.
//!
//! No replica compares its clock with another's. A candidate times how long it has seen the Lease unchanged, and a
//! leader times how long ago it began its last renewal. The leader's limit is the shorter, so the leader has stopped
//! before any candidate takes over.

use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;

/// How long a candidate must see the Lease unchanged before the candidate takes the Lease from its holder.
pub const LEASE_DURATION: Duration = Duration::from_secs(15);
/// How long a leader goes on leading without a renewal.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);

/// The replica that holds `lease`, or `None` if the Lease has been released.
pub fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

/// A replica that is waiting to lead.
pub struct Candidate<'a> {
    name: &'a str,
    /// The version of the Lease that the candidate read last.
    seen_version: Option<String>,
    /// When the candidate first read that version.
    seen_since: Instant,
}

impl<'a> Candidate<'a> {
    pub fn new(name: &'a str, now: Instant) -> Self {
        Self { name, seen_version: None, seen_since: now }
    }

    /// Notes the Lease that has just been read, and decides whether the candidate may try to take it. A restarted
    /// container has the same name as before, and takes its own Lease back at once.
    pub fn may_take(&mut self, lease: Option<&Lease>, now: Instant) -> bool {
        let version = lease.and_then(ResourceExt::resource_version);
        if version != self.seen_version {
            self.seen_version = version;
            self.seen_since = now;
        }
        let is_held_by_another = lease.and_then(holder).is_some_and(|holder| holder != self.name);
        !is_held_by_another || now.duration_since(self.seen_since) > LEASE_DURATION
    }
}

/// How a leader's attempt to renew the Lease ended.
pub enum Renewal {
    /// The Lease was written. Candidates may have seen the write at any time after the attempt `began`.
    Written { began: Instant },
    /// The API server gave an error, so the Lease may still be this leader's.
    Failed,
    /// The Lease is gone, or is no longer this leader's, or the attempt ran into the term's deadline.
    Lost,
}

/// The time for which a replica leads.
pub struct Term {
    renewed: Instant,
}

impl Term {
    pub fn begin(now: Instant) -> Self {
        Self { renewed: now }
    }

    /// When the term ends, unless the Lease is renewed before then.
    pub fn deadline(&self) -> Instant {
        self.renewed + RENEW_DEADLINE
    }

    /// Notes an attempt to renew the Lease, and decides whether the replica still leads.
    pub fn continues_after(&mut self, renewal: Renewal, now: Instant) -> bool {
        match renewal {
            Renewal::Written { began } => {
                self.renewed = began;
                true
            }
            Renewal::Failed => now < self.deadline(),
            Renewal::Lost => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use serde_json::json;

    use super::*;

    fn at(second: u64) -> Instant {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        *START + Duration::from_secs(second)
    }

    /// A Lease whose own renewal time is long past, as it would seem if the holder's clock were far behind.
    fn lease(holder: Option<&str>, version: &str) -> Lease {
        let spec = json!({"holderIdentity": holder, "renewTime": "2001-01-01T00:00:00.000000Z"});
        serde_json::from_value(json!({"metadata": {"resourceVersion": version}, "spec": spec})).unwrap()
    }

    #[test]
    fn only_a_lease_that_is_missing_released_or_the_candidate_s_own_is_taken_at_once() {
        assert!(Candidate::new("a", at(0)).may_take(None, at(0)));
        for (holder, expected) in [(None, true), (Some(""), true), (Some("a"), true), (Some("b"), false)] {
            assert_eq!(Candidate::new("a", at(0)).may_take(Some(&lease(holder, "1")), at(0)), expected, "{holder:?}");
        }
    }

    #[test]
    fn a_held_lease_is_taken_only_after_the_candidate_has_seen_it_unchanged_for_its_duration() {
        let mut candidate = Candidate::new("a", at(0));
        for (second, version, expected) in
            [(100, "1", false), (115, "1", false), (116, "2", false), (131, "2", false), (132, "2", true)]
        {
            assert_eq!(candidate.may_take(Some(&lease(Some("b"), version)), at(second)), expected, "{second}");
        }
    }

    #[test]
    fn a_leader_outlasts_errors_until_the_deadline_which_counts_from_the_start_of_its_last_renewal() {
        let mut term = Term::begin(at(0));
        assert!(term.continues_after(Renewal::Failed, at(2)));
        assert!(term.continues_after(Renewal::Written { began: at(4) }, at(9)));
        assert!(term.continues_after(Renewal::Failed, at(13)));
        assert!(!term.continues_after(Renewal::Failed, at(14)));
    }

    #[test]
    fn a_leader_that_has_lost_the_lease_stops_at_once() {
        assert!(!Term::begin(at(0)).continues_after(Renewal::Lost, at(1)));
    }

    #[test]
    fn a_leader_that_is_cut_off_stops_before_a_candidate_takes_over() {
        let held = lease(Some("leader"), "1");
        let mut term = Term::begin(at(0));
        let mut candidate = Candidate::new("other", at(0));
        let stops = (0..60).find(|second| !term.continues_after(Renewal::Failed, at(*second))).unwrap();
        let takes_over = (0..60).find(|second| candidate.may_take(Some(&held), at(*second))).unwrap();
        assert!(stops < takes_over, "{stops} {takes_over}");
    }
}
