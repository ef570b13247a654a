//! The API server without kubectl, where starting a process would take too long.

use std::time::Duration;

use futures_util::StreamExt;
use kube::api::PostParams;
use kube::config::KubeConfigOptions;
use kube::{Api, Client, Config, ResourceExt};
use kube_runtime::{WatchStreamExt, watcher};
use pannier_crds::purge::CachePurge;
use serde_json::Value;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::tools::*;

pub async fn client() -> Client {
    let options = KubeConfigOptions { context: Some(setting("PANNIER_TEST_CONTEXT")), ..KubeConfigOptions::default() };
    Config::from_kubeconfig(&options).await.unwrap().try_into().unwrap()
}

pub struct Purges {
    pub api: Api<CachePurge>,
    /// The names of those that have been seen to be Complete.
    complete: watch::Receiver<std::collections::HashSet<String>>,
    _watch: AbortOnDropHandle<()>,
}

impl Purges {
    pub async fn watch() -> Self {
        let api = Api::<CachePurge>::namespaced(client().await, NAMESPACE);
        let (names, complete) = watch::channel(std::collections::HashSet::new());
        let purges = watcher(api.clone(), watcher::Config::default()).default_backoff().touched_objects();
        let watch = tokio::spawn(purges.for_each(move |purge| {
            let is_complete = |purge: &CachePurge| purge.status.as_ref().is_some_and(|it| it.completion_time.is_some());
            if let Some(purge) = purge.ok().filter(is_complete) {
                names.send_if_modified(|names| names.insert(purge.name_any()));
            }
            async {}
        }));
        Self { api, complete, _watch: AbortOnDropHandle::new(watch) }
    }

    /// Creates one, and returns when it is Complete.
    pub async fn complete(&self, name: &str, spec: Value) {
        let purge = CachePurge::new(name, serde_json::from_value(spec).unwrap());
        self.api.create(&PostParams::default(), &purge).await.unwrap();
        let mut complete = self.complete.clone();
        let seen = tokio::time::timeout(Duration::from_secs(180), complete.wait_for(|names| names.contains(name)));
        assert!(seen.await.is_ok(), "the purge {name} never ended");
    }
}
