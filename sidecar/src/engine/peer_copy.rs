//! The two headers with which a page's owner describes its copy to the replica that asked for it.
//!
//! The owner says how long before the request the copy's fetch began. That gives the copy its true age without a shared
//! clock. It also lets the asker refuse a copy that is older than one of the asker's own purges, whether or not the owner
//! has heard of that purge (promise 1).

use http::{HeaderMap, HeaderValue};

use super::report::Outcome;
use crate::clock::Millis;
use crate::policy::head::Head;

/// Marks a response as one from the owner's store; the asker takes no other. It holds three numbers: the milliseconds
/// since the last fetch or 304 began, those since the body's fetch began, and `1` if only the origin's lifetimes apply.
const COPY: &str = "pannier-copy";
/// Holds the owner's member of `Cache-Status`.
const OUTCOME: &str = "pannier-outcome";

/// What the asker knows of a copy besides the copy's own fields. The times are on the asker's clock.
#[derive(Debug, PartialEq)]
pub struct PeerCopy {
    /// When the owner's last fetch or revalidation of the page began.
    pub requested: Millis,
    /// When the fetch of the body began.
    pub first_requested: Millis,
    pub is_origin_timed: bool,
    /// The owner's member of `Cache-Status`.
    pub cache_status: Option<HeaderValue>,
}

impl PeerCopy {
    /// Takes the description out of the owner's response to a request that was sent at `asked_at`.
    pub fn take(headers: &mut HeaderMap, asked_at: Millis) -> Option<Self> {
        let copy = headers.remove(COPY)?;
        let mut numbers = copy.to_str().ok()?.split(' ').map_while(|number| number.parse::<u64>().ok());
        Some(Self {
            requested: asked_at.saturating_sub(numbers.next()?),
            first_requested: asked_at.saturating_sub(numbers.next()?),
            is_origin_timed: numbers.next()? == 1,
            cache_status: headers.remove(OUTCOME),
        })
    }
}

/// For the owner: marks a response as the stored page with this `head`, for a peer whose request came at `asked_at`.
pub fn mark_stored(head: &Head, asked_at: Millis, headers: &mut HeaderMap) {
    // The extra millisecond covers the rounding of the two clocks.
    let since = |at: Millis| (asked_at + 1).saturating_sub(at);
    let last = since(head.timing.requested);
    let first = since(head.provenance.first_requested.unwrap_or(head.timing.requested));
    if let Ok(copy) = format!("{last} {first} {}", u8::from(head.provenance.is_origin_timed)).try_into() {
        headers.insert(COPY, copy);
    }
}

/// For the owner: says what its cache did. A stale page that stood in for a failure is not a copy to keep.
pub fn mark_outcome(outcome: Outcome, headers: &mut HeaderMap) {
    let mut status = String::new();
    outcome.write_cache_status("pannier-peer", &mut status);
    if let Ok(status) = status.try_into() {
        headers.insert(OUTCOME, status);
    }
    if matches!(outcome, Outcome::Fallback { .. }) {
        headers.remove(COPY);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{T0, head};

    /// The owner's response to a request that came five seconds after the page was fetched.
    fn marked(outcome: Outcome) -> HeaderMap {
        let mut head = head(200, "set-cookie: a=1");
        head.provenance.first_requested = Some(T0 - 2000);
        let mut headers = HeaderMap::new();
        mark_stored(&head, T0 + 5000, &mut headers);
        mark_outcome(outcome, &mut headers);
        headers
    }

    #[test]
    fn a_copy_keeps_its_age_on_an_asker_whose_clock_differs() {
        let mut headers = marked(Outcome::Hit { ttl: 9, from_disk: false });
        let expected = PeerCopy {
            requested: 100_000 - 5001,
            first_requested: 100_000 - 7001,
            is_origin_timed: true,
            cache_status: Some(HeaderValue::from_static("pannier-peer; hit; ttl=9; detail=memory")),
        };
        assert_eq!(PeerCopy::take(&mut headers, 100_000), Some(expected));
        assert!(headers.is_empty());
    }

    #[test]
    fn a_stale_page_that_stood_in_is_not_a_copy() {
        assert_eq!(PeerCopy::take(&mut marked(Outcome::Fallback { ttl: -1 }), T0), None);
    }
}
