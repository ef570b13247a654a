//! So many requests in each minute.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use axum::response::Response;
use http::StatusCode;
use http::header::RETRY_AFTER;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::error;

const WINDOW: Duration = Duration::from_secs(60);
/// Further callers in one window share one allowance.
const MAX_CALLERS: usize = 4096;

pub(super) struct Limit<K> {
    allowance: u32,
    /// When it ends, and the counts.
    window: Mutex<(Instant, HashMap<Option<K>, u32>)>,
}

impl<K: Copy + Eq + Hash> Limit<K> {
    pub fn new(allowance: u32) -> Self {
        Self { allowance, window: Mutex::new((Instant::now(), HashMap::new())) }
    }

    /// Counts a request, and gives the 429 if it is one too many.
    pub fn refusal(&self, caller: K) -> Option<Response> {
        let (now, (end, counts)) = (Instant::now(), &mut *self.window.lock());
        if now >= *end {
            (*end, *counts) = (now + WINDOW, HashMap::new());
        }
        let caller = Some(caller).filter(|caller| counts.len() < MAX_CALLERS || counts.contains_key(&Some(*caller)));
        let count = counts.entry(caller).or_default();
        *count = count.saturating_add(1);
        (*count > self.allowance).then(|| {
            let mut response = error(StatusCode::TOO_MANY_REQUESTS, "rate limit exceeded");
            response.headers_mut().insert(RETRY_AFTER, ((*end - now).as_secs_f64().ceil() as u64).into());
            response
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_allowance_is_for_each_caller_and_each_minute() {
        let limit = Limit::new(1);
        assert!(limit.refusal('a').is_none() && limit.refusal('b').is_none());
        tokio::time::advance(Duration::from_millis(58_500)).await;
        assert_eq!(limit.refusal('a').unwrap().headers()[RETRY_AFTER], "2");
        tokio::time::advance(Duration::from_millis(1500)).await;
        assert!(limit.refusal('a').is_none());
    }
}
