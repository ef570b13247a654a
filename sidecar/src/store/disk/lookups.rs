//! Finds keys in the index. Those that are asked for at the same time share one query, and so one trip to its thread.

use std::sync::Weak;

use tokio::sync::{mpsc, oneshot};

use super::Disk;
use crate::policy::key::Key;
use crate::store::entry::Entry;

const BATCH: usize = 64;

pub type Lookup = (Key, oneshot::Sender<Vec<Entry>>);

pub async fn answer(disk: Weak<Disk>, mut lookups: mpsc::Receiver<Lookup>) {
    let mut batch = Vec::new();
    while lookups.recv_many(&mut batch, BATCH).await > 0
        && let Some(disk) = disk.upgrade()
    {
        let (keys, askers): (Vec<_>, Vec<_>) = batch.drain(..).filter(|(_, asker)| !asker.is_closed()).unzip();
        let found = disk.query(async move |index| index.find(&keys).await).await;
        for (asker, variants) in askers.into_iter().zip(found) {
            let _ = asker.send(variants);
        }
    }
}
