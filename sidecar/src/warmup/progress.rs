//! How far each warm-up has come, for the stats and the log.

use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Notify;

use crate::scheduler::Attempt;

/// How many faults of one run are listed and logged.
const MAX_LISTED: usize = 20;

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// For its delay, for other pods to name their popular pages, or for the application to listen.
    #[default]
    Waiting,
    Discovering,
    Fetching,
    Finished,
}

#[derive(Clone, Serialize)]
pub struct Fault {
    url: String,
    reason: String,
}

/// Of the current run, or else the last.
#[derive(Clone, Default, Serialize)]
pub struct Progress {
    name: String,
    state: Stage,
    runs: u64,
    total: u64,
    done: u64,
    failed: u64,
    failed_sitemaps: u64,
    failures: Vec<Fault>,
    #[serde(skip_serializing_if = "Option::is_none")]
    popular: Option<Popular>,
}

/// How many popular pages a run has learned of, and from how many other pods.
#[derive(Clone, Serialize)]
struct Popular {
    pages: usize,
    pods: usize,
}

#[derive(Default)]
pub struct Board {
    runs: Mutex<Vec<Run>>,
    pub(super) asked: Notify,
}

impl Board {
    pub fn all(&self) -> Vec<Progress> {
        self.runs.lock().iter().map(|run| run.0.lock().clone()).collect()
    }

    /// Has every warm-up begin again with a first run.
    pub fn start_over(&self) {
        self.clear();
        self.asked.notify_one();
    }

    pub(super) fn clear(&self) {
        self.runs.lock().clear();
    }

    pub(super) fn add(&self, name: String) -> Run {
        let run = Run(Arc::new(Mutex::new(Progress { name, ..Progress::default() })));
        self.runs.lock().push(run.clone());
        run
    }
}

#[derive(Clone)]
pub(super) struct Run(Arc<Mutex<Progress>>);

impl Run {
    pub fn begin(&self) {
        let mut progress = self.0.lock();
        let (name, runs) = (std::mem::take(&mut progress.name), progress.runs);
        *progress = Progress { name, runs, state: Stage::Discovering, ..Progress::default() };
    }

    pub fn expect(&self, pages: usize) {
        let mut progress = self.0.lock();
        (progress.state, progress.total) = (Stage::Fetching, progress.total + pages as u64);
    }

    pub fn count(&self, url: &dyn Display, attempt: Attempt) {
        let mut progress = self.0.lock();
        progress.done += 1;
        if let Err(failure) = attempt {
            progress.failed += 1;
            progress.list(url, &failure.why);
        }
    }

    pub fn fail_sitemap(&self, url: &dyn Display, why: &str) {
        let mut progress = self.0.lock();
        progress.failed_sitemaps += 1;
        progress.list(url, &format!("the sitemap cannot be read: {why}"));
    }

    pub fn note_popular(&self, pages: usize, pods: usize) {
        let mut progress = self.0.lock();
        progress.popular = Some(Popular { pages, pods });
        if progress.runs == 0 {
            tracing::info!(of = progress.name, pages, pods, "learned the popular pages");
        }
    }

    /// Lists a fault that is neither a page's nor a sitemap's.
    pub fn note_fault(&self, subject: &dyn Display, why: &str) {
        self.0.lock().list(subject, why);
    }

    pub fn finish(&self) {
        let mut progress = self.0.lock();
        (progress.state, progress.runs) = (Stage::Finished, progress.runs + 1);
        let Progress { name, done, failed, failed_sitemaps, .. } = &*progress;
        if progress.runs == 1 || failed + failed_sitemaps > 0 {
            tracing::info!(of = name, pages = done, failed, failed_sitemaps, "warm-up finished");
        }
    }
}

impl Progress {
    fn list(&mut self, url: &dyn Display, reason: &str) {
        if self.failures.len() < MAX_LISTED {
            tracing::warn!(%url, "warm-up: {reason}");
            self.failures.push(Fault { url: url.to_string(), reason: reason.into() });
        }
    }
}
