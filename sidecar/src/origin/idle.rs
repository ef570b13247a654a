//! Connections that wait for their next request.

use std::time::{Duration, Instant};

use pannier_crds::url::Upstream;
use parking_lot::Mutex;

/// Shorter than the keep-alive timeouts of common servers, so that it is this side that closes.
const MAX_IDLE_TIME: Duration = Duration::from_millis(1500);
const MAX_IDLE: usize = 256;

/// Each with the time since when it waits. The most recently used is the last.
type Links<T> = Vec<(Instant, T)>;

pub(super) struct Idle<T>(Mutex<Vec<(Upstream, Links<T>)>>);

impl<T> Default for Idle<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Idle<T> {
    /// The most recently used connection that `is_ready`. Those that are not are closed.
    pub fn take(&self, to: &Upstream, mut is_ready: impl FnMut(&mut T) -> bool) -> Option<T> {
        loop {
            let (_, mut link) = self.0.lock().iter_mut().find(|(upstream, _)| is_same(upstream, to))?.1.pop()?;
            if is_ready(&mut link) {
                return Some(link);
            }
        }
    }

    /// Keeps the connection, unless there are too many.
    pub fn put(&self, to: &Upstream, link: T) {
        let mut all = self.0.lock();
        if all.iter().map(|(_, links)| links.len()).sum::<usize>() >= MAX_IDLE {
            return;
        }
        match all.iter_mut().find(|(upstream, _)| is_same(upstream, to)) {
            Some((_, links)) => links.push((Instant::now(), link)),
            None => all.push((to.clone(), vec![(Instant::now(), link)])),
        }
    }

    /// Closes the connections that have waited too long, and returns the time until the next one will have.
    pub fn close_old(&self) -> Duration {
        let mut all = self.0.lock();
        all.iter_mut().for_each(|(_, links)| links.retain(|(since, _)| since.elapsed() < MAX_IDLE_TIME));
        all.retain(|(_, links)| !links.is_empty());
        let longest = all.iter().filter_map(|(_, links)| links.first()).map(|(since, _)| since.elapsed()).max();
        MAX_IDLE_TIME.saturating_sub(longest.unwrap_or_default())
    }
}

/// Compares the two as they are spelled, which is several times quicker than to compare them in any case.
fn is_same(one: &Upstream, other: &Upstream) -> bool {
    one.authority.as_str() == other.authority.as_str() && one.scheme == other.scheme
}
