//! The object cache of one replica: the application's own values and sparse uploads, in the slots that it holds.

mod holdings;
mod sparse;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

pub use self::holdings::Holdings;
use crate::clock::{self, millis};
use crate::policy::key::Key;
use crate::policy::object::{self, SLOTS};
use crate::state_file::StateFile;
use crate::store::{DiskError, Fill, Found, Store};

pub const MAX_PUT: u64 = 100 << 20;
/// How long a request waits for this replica to take up its slot.
const HANDOVER: Duration = Duration::from_secs(3);
const REAP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Invalid(String),
    #[error("a single PUT takes up to 100 MB; upload more in ranges, through POST /sparse/{{key}}")]
    TooLarge,
    #[error("sparse entry not found")]
    NoUpload,
    #[error("sparse entry already exists")]
    UploadExists,
    #[error("the key's owner cannot be reached, or is changing; try again")]
    NoOwner,
    #[error(transparent)]
    Disk(#[from] DiskError),
}

pub struct Objects {
    store: Arc<Store>,
    /// One for each slot, and one for local values.
    locks: Vec<Mutex<()>>,
    /// `None` until it is known whether there are replicas.
    holdings: watch::Sender<Option<Holdings>>,
    file: StateFile,
    /// How long a body, and how long an upload, may stand still.
    idle: Duration,
    upload_timeout: Duration,
}

impl Objects {
    /// It answers nothing until [`Self::hold`] has been called.
    pub fn start(store: Arc<Store>, dir: Option<PathBuf>, idle: Duration, upload_timeout: Duration) -> Arc<Self> {
        let (locks, holdings) = ((0..=SLOTS).map(|_| Mutex::new(())).collect(), watch::Sender::new(None));
        let objects = Arc::new(Self { store, locks, holdings, file: Holdings::file(dir), idle, upload_timeout });
        tokio::spawn(Arc::clone(&objects).reap());
        objects
    }

    /// Whether there are replicas to share with, once that is known.
    pub async fn is_shared(&self) -> Result<bool, Fault> {
        let mut holdings = self.holdings.subscribe();
        let known = timeout(HANDOVER, holdings.wait_for(Option::is_some)).await.ok().and_then(Result::ok);
        known.and_then(|known| Some(known.as_ref()?.group.is_some())).ok_or(Fault::NoOwner)
    }

    fn is_held(holdings: &Option<Holdings>, slot: usize) -> bool {
        holdings.as_ref().is_some_and(|holdings| slot == SLOTS || holdings.slots.contains(&slot))
    }

    async fn await_slot(&self, key: &Key) -> Result<(), Fault> {
        let (mut holdings, slot) = (self.holdings.subscribe(), object::slot_of(key));
        timeout(HANDOVER, holdings.wait_for(|holdings| Self::is_held(holdings, slot)))
            .await
            .map(drop)
            .map_err(|_| Fault::NoOwner)
    }

    /// Runs `work` alone in the key's slot, and to its end even if the caller leaves.
    async fn alone<T: Send + 'static, F: Future<Output = Result<T, Fault>> + Send>(
        self: &Arc<Self>,
        key: &Key,
        work: impl FnOnce(Arc<Store>, Key) -> F + Send + 'static,
    ) -> Result<T, Fault> {
        self.await_slot(key).await?;
        let (objects, key) = (Arc::clone(self), key.clone());
        let done = tokio::spawn(async move {
            let slot = object::slot_of(&key);
            let _alone = objects.locks[slot].lock().await;
            if !Self::is_held(&objects.holdings.borrow(), slot) {
                return Err(Fault::NoOwner);
            }
            work(Arc::clone(&objects.store), key).await
        });
        done.await.map_err(|_| DiskError::NotDurable)?
    }

    pub async fn get(self: &Arc<Self>, key: &Key) -> Result<Option<Found>, Fault> {
        self.await_slot(key).await?;
        let found = match self.store.peek_object(key).await {
            Some(found) => Some(found),
            None => self.alone(key, async |store, key| Ok(store.object(&key).await)).await?,
        };
        Ok(found.filter(is_live))
    }

    /// `fields` are the request's.
    pub async fn put(
        self: &Arc<Self>,
        key: &Key,
        fields: &HeaderMap,
        mut body: Body,
        to_disk: bool,
    ) -> Result<u64, Fault> {
        let (length, mut written) = (body.size_hint().exact(), 0);
        if length > Some(MAX_PUT) {
            return Err(Fault::TooLarge);
        }
        let head = object::head(fields, clock::now());
        if object::shuns_memory(&head) {
            self.store.disk()?;
        }
        let fill = Fill::begin_object(&self.store, key.clone(), head.into(), length, to_disk);
        let mut fill = fill.ok_or(DiskError::NoRoom)?;
        while let Some(data) = self.next(&mut body).await? {
            written += data.len() as u64;
            if written > MAX_PUT {
                return Err(Fault::TooLarge);
            }
            fill = fill.write(&data).await.ok_or(DiskError::NoRoom)?;
        }
        // Its time to live starts now.
        let sealed = fill.seal(object::head(fields, clock::now())).await.ok_or(DiskError::NoRoom)?;
        self.alone(key, async move |store, _| Ok(store.put_object(sealed, to_disk).await?)).await?;
        Ok(written)
    }

    async fn next(&self, body: &mut Body) -> Result<Option<bytes::Bytes>, Fault> {
        match timeout(self.idle, body.frame()).await {
            Ok(None) => Ok(None),
            Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
            _ => Err(Fault::Invalid("the body broke off".into())),
        }
    }

    /// Says whether there was a value.
    pub async fn delete(self: &Arc<Self>, key: &Key) -> Result<bool, Fault> {
        let work = async |store: Arc<Store>, key| {
            let was_live = store.object(&key).await.is_some_and(|found| is_live(&found));
            store.delete_object(&key).await?;
            Ok(was_live)
        };
        self.alone(key, work).await
    }

    /// Frees the room of expired values and abandoned uploads.
    async fn reap(self: Arc<Self>) {
        loop {
            sleep(REAP_INTERVAL).await;
            let expired = self.store.expired_objects().await;
            let work = async |store: Arc<Store>, key| match store.object(&key).await {
                Some(found) if is_live(&found) => Ok(()),
                _ => Ok(store.delete_object(&key).await?),
            };
            futures_util::future::join_all(expired.iter().map(|key| self.alone(key, work))).await;
            for upload in self.store.uploads() {
                if clock::now().saturating_sub(upload.touched_at()) > millis(self.upload_timeout) {
                    let _ = self.abort(&upload.key).await;
                }
            }
        }
    }
}

fn is_live(found: &Found) -> bool {
    object::expires_at(&found.entry.head).is_none_or(|at| clock::now() < at)
}
