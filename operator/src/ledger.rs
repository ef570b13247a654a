//! For each namespace, the purges that there have been, in order. A purge is not `Complete` until it is entered here, so a
//! sidecar's place in the ledger tells what it has missed, even of purges that have since been deleted.
//!
//! A ledger is a ConfigMap in the operator's namespace. Losing it costs the sidecars their cached responses, no more.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{ListParams, ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use pannier_crds::purge::CachePurge;
use pannier_crds::sync::{Cursor, Revision};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::delivery;
use crate::names::CONFIG_MAP_LEDGER_LABEL;

/// Names the format's version.
const KEY: &str = "v1";
const KEPT: usize = 512;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Entry {
    pub revision: Revision,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Ledger {
    /// The ConfigMap's UID; empty while there is none.
    #[serde(skip)]
    pub id: String,
    #[serde(skip)]
    pub resource_version: Option<String>,
    /// How many entries are no longer kept.
    pub dropped: u64,
    pub entries: Vec<Entry>,
}

impl Ledger {
    pub fn end(&self) -> Cursor {
        Cursor { ledger: self.id.clone(), position: self.dropped + self.entries.len() as u64 }
    }

    /// `None` if that cannot be told.
    pub fn since(&self, cursor: &Cursor) -> Option<&[Entry]> {
        let skipped = usize::try_from(cursor.position.checked_sub(self.dropped)?).ok()?;
        self.entries.get(skipped..).filter(|_| cursor.ledger == self.id || cursor.ledger.is_empty())
    }

    /// One that cannot be read counts as having dropped more than any sidecar has seen.
    fn of(map: &ConfigMap) -> Self {
        let read = map.data.as_ref().and_then(|data| serde_json::from_str(data.get(KEY)?).ok());
        let ledger = read.unwrap_or_else(|| Self {
            dropped: k8s_openapi::jiff::Timestamp::now().as_microsecond().unsigned_abs(),
            ..Self::default()
        });
        Self { id: map.uid().unwrap_or_default(), resource_version: map.resource_version(), ..ledger }
    }
}

/// As they are stored.
pub struct Ledgers {
    api: Api<ConfigMap>,
    by_namespace: Mutex<HashMap<String, Arc<Ledger>>>,
    /// The open purges that have been entered, though later ones may have pushed them out since.
    entered: Mutex<BTreeSet<Revision>>,
}

impl Ledgers {
    pub async fn load(client: &Client) -> kube::Result<Self> {
        let api = Api::<ConfigMap>::default_namespaced(client.clone());
        let maps = api.list(&ListParams::default().labels(CONFIG_MAP_LEDGER_LABEL)).await?;
        let by_namespace = maps
            .iter()
            .filter_map(|map| Some((map.labels().get(CONFIG_MAP_LEDGER_LABEL)?.clone(), Arc::new(Ledger::of(map)))));
        Ok(Self { by_namespace: Mutex::new(by_namespace.collect()), entered: Mutex::default(), api })
    }

    pub fn get(&self, namespace: &str) -> Arc<Ledger> {
        self.by_namespace.lock().get(namespace).cloned().unwrap_or_default()
    }

    pub fn has(&self, purge: &CachePurge) -> bool {
        let (revision, ledger) = (delivery::revision(purge), self.get(&purge.namespace().unwrap_or_default()));
        self.entered.lock().contains(&revision) || ledger.entries.iter().rev().any(|entry| entry.revision == revision)
    }

    /// Fails if another has written it since it was read; it is then read again.
    async fn enter(&self, namespace: &str, purges: &[Arc<CachePurge>]) -> anyhow::Result<()> {
        let (mut ledger, name) = (Ledger::clone(&self.get(namespace)), format!("pannier-ledger-{namespace}"));
        ledger.entries.extend(
            purges
                .iter()
                .map(|purge| Entry { revision: delivery::revision(&**purge), routes: purge.spec.routes.clone() }),
        );
        ledger.dropped += ledger.entries.drain(..ledger.entries.len().saturating_sub(KEPT)).count() as u64;
        let labels = Some([(CONFIG_MAP_LEDGER_LABEL.into(), namespace.into())].into());
        let metadata = ObjectMeta {
            name: Some(name.clone()),
            labels,
            resource_version: ledger.resource_version.clone(),
            ..ObjectMeta::default()
        };
        let map = ConfigMap {
            metadata,
            data: Some([(KEY.into(), serde_json::to_string(&ledger)?)].into()),
            ..ConfigMap::default()
        };
        let written = match ledger.resource_version {
            Some(_) => self.api.replace(&name, &PostParams::default(), &map).await,
            None => self.api.create(&PostParams::default(), &map).await,
        };
        let stored = match &written {
            Ok(map) => Ledger::of(map),
            Err(_) => self.api.get_opt(&name).await?.as_ref().map(Ledger::of).unwrap_or_default(),
        };
        self.by_namespace.lock().insert(namespace.into(), stored.into());
        Ok(written.map(drop)?)
    }
}

/// Enters each open purge, as many at once as have come since the last write.
pub async fn keep(cluster: Arc<Cluster>) {
    let mut changes = std::pin::pin!(cluster.assignment_changes().ready_chunks(1024));
    loop {
        let (mut new, mut open) = (HashMap::<_, Vec<_>>::new(), BTreeSet::new());
        for purge in cluster.purges.within(None).into_iter().filter(|purge| delivery::is_open(purge)) {
            let (namespace, revision) = (purge.namespace().unwrap_or_default(), delivery::revision(&*purge));
            if !cluster.ledgers.has(&purge) && purge.spec.validate().is_ok() {
                new.entry(namespace).or_default().push(purge);
            }
            open.insert(revision);
        }
        cluster.ledgers.entered.lock().retain(|revision| open.contains(revision));
        let mut has_failed = false;
        for (namespace, purges) in new {
            match cluster.ledgers.enter(&namespace, &purges).await {
                Ok(()) => {
                    cluster.ledgers.entered.lock().extend(purges.iter().map(|purge| delivery::revision(&**purge)))
                }
                Err(error) => {
                    tracing::warn!(namespace, "cannot write the ledger of purges: {error:#}");
                    has_failed = true;
                }
            }
            cluster.announce(&namespace, true);
        }
        match has_failed {
            true => tokio::time::sleep(Duration::from_millis(500)).await,
            false => drop(changes.next().await),
        }
    }
}
