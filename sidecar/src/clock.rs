//! Wall-clock time, as the policy and the store count it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A time since the Unix epoch, or a span, in milliseconds.
pub type Millis = u64;

pub fn now() -> Millis {
    since_epoch(SystemTime::now())
}

pub fn since_epoch(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH).map_or(0, millis)
}

pub fn rfc3339(at: Millis) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(at)).to_string()
}

pub fn millis(span: Duration) -> Millis {
    Millis::try_from(span.as_millis()).unwrap_or(Millis::MAX)
}
