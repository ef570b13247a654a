//! A body on its way into the store. Only `finish` publishes it; dropping a fill leaves nothing behind.

use std::sync::Arc;

use super::budget::Lease;
use super::disk::BlobWriter;
use super::{Content, Entry, Store, Ticket};
use crate::policy::head::Head;
use crate::policy::key::Key;

pub struct Fill {
    store: Arc<Store>,
    ticket: Ticket,
    key: Key,
    head: Head,
    /// The body so far while it fits in RAM, covered by `lease`.
    buffer: Vec<u8>,
    lease: Lease,
    files: Option<BlobWriter>,
}

impl Fill {
    /// `None` if neither tier can take a body of `length`.
    pub fn begin(store: &Arc<Store>, ticket: Ticket, key: Key, head: Head, length: Option<u64>) -> Option<Self> {
        let lease = store.transit.lease();
        let mut fill = Self { store: Arc::clone(store), ticket, key, head, buffer: Vec::new(), lease, files: None };
        let length = length.unwrap_or(0);
        if !fill.reserve(length) {
            fill.files = Some(store.disk.as_ref()?.create(length)?);
        }
        Some(fill)
    }

    /// Makes room in RAM for a body of `length`, if there is any.
    fn reserve(&mut self, length: u64) -> bool {
        let capacity = self.buffer.capacity() as u64;
        if length <= capacity {
            return true;
        }
        let wanted = length.max(2 * capacity).min(self.store.max_ram_body);
        let fits = length <= wanted && self.lease.cover(wanted);
        if fits {
            self.buffer.reserve_exact(wanted as usize - self.buffer.len());
        }
        fits
    }

    /// `None` once the body cannot be stored.
    pub async fn write(mut self, data: &[u8]) -> Option<Self> {
        if self.files.is_none() && self.reserve((self.buffer.len() + data.len()) as u64) {
            self.buffer.extend_from_slice(data);
            return Some(self);
        }
        let files = match &mut self.files {
            Some(files) => files,
            None => self.files.insert(self.store.disk.as_ref()?.create(0)?),
        };
        files.write(&std::mem::take(&mut self.buffer)).await?;
        self.lease.set(0);
        files.write(data).await?;
        Some(self)
    }

    /// Publishes the entry, unless a purge has overtaken its fetch.
    pub async fn finish(mut self) {
        let content = match &mut self.files {
            Some(files) => files.finish().await.map(Content::Disk),
            None => Some(Content::Memory(self.buffer.into_boxed_slice().into())),
        };
        if let Some(content) = content {
            let entry = Arc::new(Entry::new(self.key, self.head, content));
            self.store.commit(&mut self.store.locked.lock(), self.ticket, &entry, self.lease, self.files);
        }
    }
}
