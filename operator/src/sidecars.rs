//! What each sidecar has said, by its pod's UID. It is kept in memory alone: after a restart, sidecars say it again.

use std::collections::HashMap;

use pannier_crds::sync::{Report, Revision};
use parking_lot::{Mutex, MutexGuard};

#[derive(Debug, Default)]
pub struct Sidecar {
    /// More than one only while a dead stream has yet to time out.
    pub streams: usize,
    /// The routes of its last report, and its answer to every purge that is still open.
    pub report: Report,
}

pub type ByPod = HashMap<String, Sidecar>;

#[derive(Default)]
pub struct Sidecars(Mutex<ByPod>);

impl Sidecars {
    pub fn lock(&self) -> MutexGuard<'_, ByPod> {
        self.0.lock()
    }

    /// Counts a stream until the guard is dropped.
    pub fn connect<'a>(&'a self, pod: &'a str) -> Connected<'a> {
        let mut sidecars = self.lock();
        let sidecar = sidecars.entry(pod.to_owned()).or_default();
        sidecar.streams += 1;
        // This may be a new process, which has no routes yet.
        sidecar.report.routes.clear();
        Connected { sidecars: self, pod }
    }
}

pub struct Connected<'a> {
    sidecars: &'a Sidecars,
    pod: &'a str,
}

impl Connected<'_> {
    /// Keeps the answers to purges for which `is_open` holds. Says whether anything changed.
    pub fn record(&self, report: Report, is_open: impl Fn(&Revision) -> bool) -> bool {
        let mut sidecars = self.sidecars.lock();
        let known = &mut sidecars.entry(self.pod.to_owned()).or_default().report;
        let before = known.clone();
        known.routes = report.routes;
        known.purges.extend(report.purges);
        known.purges.retain(|revision, _| is_open(revision));
        *known != before
    }
}

impl Drop for Connected<'_> {
    fn drop(&mut self) {
        if let Some(sidecar) = self.sidecars.lock().get_mut(self.pod) {
            sidecar.streams -= 1;
        }
    }
}
