//! A rule's `keepWarm`: fetches its stored pages again, and those of its listed pages that are not fresh, over and over.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use pannier_crds::route::{KeepWarm, PathMatch};
use pannier_crds::url::Url;
use tokio::time::sleep;

use super::progress::Run;
use super::{Pages, Warmer};
use crate::config::Rule;
use crate::engine::jobs;
use crate::policy::head::Cause;
use crate::policy::key::Key;
use crate::policy::recipe::Recipe;
use crate::scheduler::Job;

impl Warmer {
    pub(super) async fn keep_warm(self: Arc<Self>, rule: Arc<Rule>, settings: KeepWarm, mut pages: Pages, run: Run) {
        let is_ours =
            |url: &Url| self.services.routing.current().rule(url).is_some_and(|other| Arc::ptr_eq(other, &rule));
        loop {
            let listed = pages.borrow_and_update().clone();
            run.begin();
            let mut keys = match &rule.spec.path_match {
                PathMatch::Exact(path) => Key::with_path(path),
                PathMatch::Prefix(prefix) => Key::with_prefix(prefix),
                PathMatch::Any | PathMatch::Glob(_) | PathMatch::Regex(_) => Key::with_prefix(""),
            };
            while let stored = self.services.store.keys(&keys).await
                && let Some(last) = stored.last()
            {
                keys.start = last.successor();
                let is_current = |key: &Key| rule.keying.key(&key.url()).in_dimension(key.dimension()) == *key;
                // One job covers all the keyed copies of a page.
                let mut pages: Vec<_> = stored.iter().map(Key::default_copy).collect();
                pages.dedup();
                let ours = pages.iter().filter(|key| is_ours(&key.url()) && is_current(key));
                let routes = self.services.routing.current();
                let jobs: Vec<Job> =
                    ours.map(|key| jobs::for_key(&routes, key, &Recipe::Unrepeatable, Cause::Warmup)).collect();
                run.expect(jobs.len());
                stream::iter(jobs).for_each_concurrent(settings.concurrency, |job| self.attempt(job, &run)).await;
            }
            let all = listed.clone().unwrap_or_default();
            let ours: Vec<_> =
                (0..all.len()).filter(|index| Url::parse(&all[*index]).is_ok_and(|url| is_ours(&url))).collect();
            run.expect(ours.len());
            stream::iter(ours)
                .for_each_concurrent(settings.concurrency, |index| self.warm_page(&all[index], true, &run))
                .await;
            run.finish();
            // The first list does not wait for the pause.
            tokio::select! {
                () = sleep(settings.every) => {}
                Ok(()) = pages.changed(), if listed.is_none() => {}
            }
        }
    }

    async fn attempt(&self, job: Job, run: &Run) {
        let url = job.url.clone();
        let attempt = self.services.scheduler.attempt(job).await;
        run.count(&url, attempt);
    }
}
