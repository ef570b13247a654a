//! Stores and removes single entries: a small response as a record, and anything else as a row with chunk files.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Applier, Result};
use crate::policy::key::Key;
use crate::store::disk::chunks::footprint;
use crate::store::disk::segments::file::Wait;
use crate::store::disk::segments::record::{self, MAX_BODY};
use crate::store::disk::{BlobWriter, Write};
use crate::store::entry::{Blob, Content, Entry, Identity};

/// How long a small response stays in the row that a shortage of RAM has put it in. Its first readers finish meanwhile.
const MOVE_DELAY: Duration = Duration::from_secs(1);

impl Applier {
    /// Stores a response in place of the same variant, wherever that is. If it cannot, the older response goes all the same.
    /// A borrowed response is never stored, and only has the older response go.
    pub(super) async fn put_response(
        &mut self,
        entry: Arc<Entry>,
        files: Option<BlobWriter>,
        is_hurried: bool,
    ) -> Result<()> {
        if entry.head.provenance.is_borrowed {
            return self.forget(entry.identity()).await;
        }
        if record::body_of(&entry).is_some() {
            self.make_room(entry.weight()).await?;
            entry.set_record_id(self.disk.new_id());
            if self.append(&entry).await? {
                return self.delete_row(&entry.key, || entry.identity()).await;
            }
        } else if !is_hurried || matches!(entry.content, Content::Disk(_)) {
            self.make_room(0).await?;
            if self.put_row(&entry, files).await? {
                return self.kill_record(entry.identity()).await;
            }
        }
        self.forget(entry.identity()).await
    }

    /// Writes the entry's record again if the entry has gained a compressed form, and that record is still live.
    pub(super) async fn add_forms(&mut self, entry: &Entry) -> Result<()> {
        if entry.record_id() == 0 || !entry.has_unwritten_forms() {
            return Ok(());
        }
        self.make_room(entry.weight()).await?;
        self.flush().await?;
        let record = {
            let catalog = self.disk.catalog.read();
            let found = catalog.find(catalog.hashing.identity(&entry.key, &entry.head.variant.digest));
            found.and_then(|(slot, number)| Some(catalog.segment(slot)?.locate(number)))
        };
        let stored = record.and_then(|record| self.disk.read_head(&record, Wait::AsNeeded).ok());
        if let Some(stored) = stored.filter(|stored| stored.record_id() == entry.record_id()) {
            stored.expired_at().inspect(|at| entry.expire(*at));
            self.append(entry).await?;
        }
        Ok(())
    }

    pub(super) async fn forget(&mut self, identity: Identity) -> Result<()> {
        self.delete_row(&identity.0, || identity.clone()).await?;
        self.kill_record(identity).await
    }

    async fn kill_record(&mut self, (key, variant): Identity) -> Result<()> {
        self.flush().await?;
        self.disk.kill_record(&key, &variant);
        self.touched.push(key);
        Ok(())
    }

    /// Deletes the row of one of the variants of `key`. Most keys have no rows, and cost no SQL.
    async fn delete_row(&mut self, key: &Key, identity: impl FnOnce() -> Identity) -> Result<()> {
        if self.index.is_touched(key) || self.disk.may_have_rows(key) {
            self.unlinked.extend(self.index.delete_variant(&identity()).await?);
        }
        Ok(())
    }

    /// Says whether there was room.
    pub(super) async fn write(&mut self, write: Write) -> Result<bool> {
        match write {
            Write::Put(entry, files) => return self.put_row(&entry, files).await,
            Write::Delete(identity) => self.unlinked.extend(self.index.delete_variant(&identity).await?),
            Write::Create(upload) => self.index.insert_upload(&upload).await?,
            Write::Range(id, range) => return self.index.insert_range(id, range).await,
            Write::Rewritten(id, range) => self.index.set_rewritten(id, range).await?,
            Write::Finalize(entry, upload) if self.index.delete_upload(upload.blob.id).await? => {
                self.insert_row(&entry, upload.blob).await?;
                upload.release();
            }
            // The tier has been wiped since.
            Write::Finalize(..) => return Ok(false),
            Write::Abort(id) => drop(self.index.delete_upload(id).await?),
        }
        Ok(true)
    }

    /// Says whether the disk has the entry now.
    async fn put_row(&mut self, entry: &Entry, files: Option<BlobWriter>) -> Result<bool> {
        let mut lease = self.disk.budget.lease();
        let blob = match &entry.content {
            Content::Disk(blob) if files.is_some() || self.index.contains(blob.id).await? => *blob,
            Content::Disk(_) => return Ok(false),
            Content::Memory(bytes) => {
                let blob = Blob { id: self.disk.new_id(), len: bytes.len() as u64 };
                if footprint(blob.len) > self.disk.max_footprint(&entry.key) {
                    return Ok(false);
                }
                self.make_room(footprint(blob.len)).await?;
                if !lease.cover(footprint(blob.len)) {
                    return Ok(false);
                }
                if let Err(error) = self.disk.chunks.write(blob.id, 0, bytes) {
                    self.disk.complain("cannot write a chunk file", &error);
                    self.unlinked.push(blob);
                    return Ok(false);
                }
                blob
            }
        };
        self.insert_row(entry, blob).await?;
        if let Some(files) = files {
            files.keep();
        }
        Ok(true)
    }

    async fn insert_row(&mut self, entry: &Entry, blob: Blob) -> Result<()> {
        self.unlinked.extend(self.index.insert(entry, blob).await?);
        self.most_tags = self.most_tags.max(entry.head.tags.len() as u64);
        if entry.size() <= MAX_BODY && !entry.key.is_object() {
            self.next_move.get_or_insert_with(|| Instant::now() + MOVE_DELAY);
        }
        // An estimate, until the next checkpoint measures it.
        self.indexed.set(self.indexed.bytes() + footprint(blob.len) + entry.head_weight());
        Ok(())
    }
}
