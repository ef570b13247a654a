//! Sparse uploads, from creation to finalizing.

use std::sync::Arc;

use axum::body::Body;
use http::HeaderMap;
use hyper::body::Body as _;

use super::{Fault, Objects};
use crate::clock;
use crate::policy::key::Key;
use crate::policy::object;
use crate::store::{Store, Upload};

/// How much of a body is gathered for one write.
const PIECE: usize = 256 << 10;
/// How much of a long body is written before the index hears of it. A crash leaves no more than this uncounted.
const UNRECORDED: u64 = 8 << 20;

impl Objects {
    pub async fn create(self: &Arc<Self>, key: &Key, size: u64, fields: &HeaderMap) -> Result<(), Fault> {
        let head = object::head(fields, clock::now());
        let work = async move |store: Arc<Store>, key| match store.disk()?.upload(&key) {
            Some(_) => Err(Fault::UploadExists),
            None => Ok(store.disk()?.create_upload(key, size, head).await?),
        };
        self.alone(key, work).await
    }

    pub async fn upload(&self, key: &Key) -> Result<Arc<Upload>, Fault> {
        self.await_slot(key).await?;
        self.store.disk().ok().and_then(|disk| disk.upload(key)).ok_or(Fault::NoUpload)
    }

    /// Writes the body at `offset`, and returns its length. `expected` is the length that the range names, if it does.
    pub async fn write(
        &self,
        upload: &Arc<Upload>,
        offset: u64,
        expected: Option<u64>,
        mut body: Body,
    ) -> Result<u64, Fault> {
        let check = |length: u64, is_all: bool| match expected {
            _ if offset.checked_add(length).is_none_or(|end| end > upload.blob.len) => {
                Err(Fault::Invalid(format!("the range exceeds the total size of {}", upload.blob.len)))
            }
            Some(expected) if length > expected || (is_all && length < expected) => {
                Err(Fault::Invalid(format!("the body is not the {expected} bytes that Content-Range names")))
            }
            _ => Ok(()),
        };
        check(body.size_hint().exact().or(expected).unwrap_or(0), true)?;
        let (disk, mut recorded, mut at) = (self.store.disk()?, offset, offset);
        let (mut piece, mut has_ended) = (Vec::new(), false);
        while !has_ended {
            match self.next(&mut body).await? {
                Some(data) => piece.extend_from_slice(&data),
                None => has_ended = true,
            }
            check(at - offset + piece.len() as u64, has_ended)?;
            if piece.len() >= PIECE || (has_ended && !piece.is_empty()) {
                let (disk, upload, start) = (Arc::clone(disk), Arc::clone(upload), at);
                let data = std::mem::take(&mut piece);
                at += data.len() as u64;
                // In a task, so that finalizing waits for the write even if this client leaves.
                let written = tokio::spawn(async move { disk.write_range(&upload, start, data).await });
                written.await.map_err(|_| crate::store::DiskError::NotDurable)??;
            }
            if has_ended || at - recorded >= UNRECORDED {
                disk.record_range(upload, std::mem::replace(&mut recorded, at)..at).await?;
            }
        }
        Ok(at - offset)
    }

    /// A TTL among `fields` takes the place of the one from the creation.
    pub async fn finalize(self: &Arc<Self>, key: &Key, fields: &HeaderMap) -> Result<(), Fault> {
        let ttl = fields.get(object::TTL).cloned();
        let work = async move |store: Arc<Store>, key| {
            let upload = store.disk().ok().and_then(|disk| disk.upload(&key)).ok_or(Fault::NoUpload)?;
            let mut fields = upload.head.headers.clone();
            ttl.map(|ttl| fields.insert(object::TTL, ttl));
            Ok(store.finalize(&upload, object::head(&fields, clock::now())).await?)
        };
        self.alone(key, work).await
    }

    pub async fn abort(self: &Arc<Self>, key: &Key) -> Result<(), Fault> {
        let work =
            async |store: Arc<Store>, key| match store.disk().ok().and_then(|disk| Some((disk, disk.upload(&key)?))) {
                Some((disk, upload)) => Ok(disk.abort_upload(&upload).await?),
                None => Ok(()),
            };
        self.alone(key, work).await
    }
}
