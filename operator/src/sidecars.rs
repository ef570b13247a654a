//! What each sidecar has said, by its pod's UID. It is kept in memory alone: after a restart, sidecars say it again.

use std::collections::{BTreeMap, HashMap};

use k8s_openapi::jiff::Timestamp;
use pannier_crds::sync::{Report, Revision};
use parking_lot::{Mutex, MutexGuard};

#[derive(Debug, Default)]
pub struct Sidecar {
    /// More than one only while a dead stream has yet to time out.
    pub streams: usize,
    /// When its last stream ended.
    pub left_at: Option<Timestamp>,
    /// The routes and the view of its last report on its latest stream.
    pub report: Option<Report>,
    /// Its answer to every purge that is still open.
    pub purges: BTreeMap<Revision, Result<u64, String>>,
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
        sidecar.report = None;
        Connected { sidecars: self, pod }
    }
}

pub struct Connected<'a> {
    sidecars: &'a Sidecars,
    pod: &'a str,
}

impl Connected<'_> {
    /// `None` if nothing has changed; or else whether the change concerns the other sidecars.
    pub fn record(&self, report: &Report) -> Option<bool> {
        let mut sidecars = self.sidecars.lock();
        let known = sidecars.entry(self.pod.to_owned()).or_default();
        let kept = Some(Report { routes: report.routes.clone(), view: report.view.clone(), ..Report::default() });
        let is_news = known.report != kept
            || report.purges.iter().any(|(revision, answer)| known.purges.get(revision) != Some(answer));
        let concerns_others = known.report.as_ref().and_then(|known| known.view.as_ref()) != report.view.as_ref();
        (known.report, known.purges) = (kept, report.purges.clone());
        is_news.then_some(concerns_others)
    }
}

impl Drop for Connected<'_> {
    fn drop(&mut self) {
        if let Some(sidecar) = self.sidecars.lock().get_mut(self.pod) {
            (sidecar.streams, sidecar.left_at) = (sidecar.streams - 1, Some(Timestamp::now()));
        }
    }
}
