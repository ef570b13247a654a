//! Finds a request's response in either tier, and decides what comes from the disk into RAM.
//!
//! The disk may lag behind the purges. So what it gives is judged by the fence like a fetch, with a ticket that was taken
//! before the disk was asked.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tracing::Instrument;

use super::disk::is_damage;
use super::{Content, Entry, Found, Opened, Store, Ticket};
use crate::memory::{self, Claim};
use crate::policy::coding::{self, Coding};
use crate::policy::key::Key;
use crate::policy::vary::VariantSelector;
use crate::spans;

impl Store {
    /// The entry, if it `is_wanted` and all of it can be had without waiting: from RAM, or from a record that the kernel has
    /// in its cache.
    pub fn peek(
        &self,
        key: &Key,
        request: VariantSelector,
        mut is_wanted: impl FnMut(&Entry) -> bool,
    ) -> Option<Found> {
        if let Some(entry) = self.ram.get(key, request, &self.locked) {
            return in_memory(entry, false).filter(|found| is_wanted(&found.entry));
        }
        let disk = self.disk.as_ref()?;
        let ticket = disk.durable();
        let records = disk.records(key)?;
        let _span = spans::disk_read().entered();
        let entry = disk.read_at_once(records, key, request)?;
        Self::admit(&self.locked.lock().fence, ticket, &entry)?;
        is_wanted(&entry).then(|| self.take_in_record(entry, request)).and_then(|entry| in_memory(entry?, true))
    }

    pub async fn lookup(&self, key: &Key, request: VariantSelector<'_>) -> Option<Found> {
        let entry = self.ram.get(key, request, &self.locked);
        let is_in_ram = entry.as_ref().is_some_and(|entry| matches!(entry.content, Content::Memory(_)));
        let Some(disk) = self.disk.as_ref().filter(|_| !is_in_ram) else { return in_memory(entry?, false) };
        let span = spans::disk_read();
        if entry.is_none() && disk.is_known_to_lack(key) {
            return None;
        }
        let read = async {
            match self.read(entry, key, request).await {
                // The body may have just moved into a segment.
                Err(error) if error.kind() == io::ErrorKind::NotFound => Box::pin(self.read(None, key, request)).await,
                found => found,
            }
        };
        Box::pin(read.instrument(span)).await.ok()?
    }

    /// The entry from either tier, with its body unopened.
    pub async fn head(&self, key: &Key, request: VariantSelector<'_>) -> Option<Arc<Entry>> {
        match self.ram.get(key, request, &self.locked) {
            Some(entry) => Some(entry),
            None => self.load(key, request).await,
        }
    }

    /// Opens the body of the response on disk. `known` is its entry, if RAM has its head.
    async fn read(
        &self,
        known: Option<Arc<Entry>>,
        key: &Key,
        request: VariantSelector<'_>,
    ) -> io::Result<Option<Found>> {
        let entry = match known {
            Some(entry) => Some(entry),
            None => self.load(key, request).await,
        };
        let Some(entry) = entry else { return Ok(None) };
        let found = Box::pin(async { self.open_entry(self.promote(&entry).await?, true).await }).await;
        if found.as_ref().is_err_and(is_damage) {
            self.ram.replace(&mut self.locked.lock().index, &entry, None);
        }
        found.map(Some)
    }

    pub(super) async fn open_entry(&self, entry: Arc<Entry>, was_loaded: bool) -> io::Result<Found> {
        let (body, from_disk) = match &entry.content {
            Content::Memory(bytes) => (Opened::Memory(bytes.clone()), was_loaded),
            Content::Disk(blob) => {
                let disk = self.disk.as_ref().ok_or(io::ErrorKind::NotFound)?;
                (Opened::Disk(disk.read(*blob).await?), true)
            }
        };
        Ok(Found { entry, body, from_disk })
    }

    /// The entry on disk. RAM gets the head of a row, so that the next lookup needs no SQL.
    async fn load(&self, key: &Key, request: VariantSelector<'_>) -> Option<Arc<Entry>> {
        let disk = self.disk.as_ref()?;
        let ticket = disk.durable();
        let entry = disk.find(key, request).await?;
        if matches!(entry.content, Content::Disk(_)) {
            return self.take_in(ticket, entry);
        }
        Self::admit(&self.locked.lock().fence, ticket, &entry)?;
        self.take_in_record(entry, request)
    }

    /// Puts an entry that the disk has into RAM, unless a purge since `ticket` has dropped it.
    fn take_in(&self, ticket: Ticket, entry: Entry) -> Option<Arc<Entry>> {
        let entry = Arc::new(entry);
        let mut locked = self.locked.lock();
        Self::admit(&locked.fence, ticket, &entry)?;
        self.ram.insert(&mut locked.index, &entry);
        locked.index.set_on_disk(&entry.key, true);
        Some(entry)
    }

    /// Puts the admitted entry of a record into RAM if that is worth it. Otherwise the entry serves one request.
    fn take_in_record(&self, entry: Entry, request: VariantSelector) -> Option<Arc<Entry>> {
        let is_worth_it =
            self.ram.is_ample() || self.recent_hits.is_repeated(&entry.key) || lacks_form_for(&entry, request);
        if let Some(resident) = is_worth_it.then(|| self.resident_copy(&entry)).flatten() {
            return self.take_in(entry.admitted(), resident);
        }
        // A form that is made of this entry would be thrown away with it.
        Coding::ALL.iter().for_each(|coding| entry.encoded(*coding).is_claimed.store(true, Ordering::Relaxed));
        Some(Arc::new(entry))
    }

    /// A copy of a record's entry whose bodies count against the budget of RAM, if that has room.
    fn resident_copy(&self, entry: &Entry) -> Option<Entry> {
        let Content::Memory(body) = &entry.content else { return None };
        let resident = entry.with_content(Content::Memory(self.copy_into_ram(body)?));
        for coding in Coding::ALL {
            if let Some(form) = entry.encoded(coding).get() {
                resident.encoded(coding).set(self.copy_into_ram(form)?);
            }
        }
        resident.note_forms_written();
        Some(resident)
    }

    /// Reads the body of a row into RAM, if RAM has its head and now has room for the rest.
    async fn promote(&self, entry: &Arc<Entry>) -> io::Result<Arc<Entry>> {
        let Some(content) = self.content_in_ram(entry).await? else { return Ok(Arc::clone(entry)) };
        // Under the lock, so that the copy misses no soft purge.
        let index = &mut self.locked.lock().index;
        let promoted = Arc::new(entry.with_content(content));
        self.ram.replace(index, entry, Some(&promoted));
        Ok(promoted)
    }

    /// The body of a row as RAM would hold it, or `None` if there is no room.
    pub(super) async fn content_in_ram(&self, entry: &Entry) -> io::Result<Option<Content>> {
        let (mut lease, mut resident) = (self.transit.lease(), self.resident.lease());
        if let (Content::Disk(blob), Some(disk)) = (&entry.content, &self.disk)
            && blob.len <= self.max_ram_body
            && lease.cover(blob.len)
            && resident.cover(blob.len)
            && memory::take(blob.len, Claim::New).is_ok()
        {
            let data = disk.read(*blob).await?.read_all().await?;
            return Ok(resident.attach(data).await.map(Content::Memory));
        }
        Ok(None)
    }
}

/// `None` if the entry's body is on disk.
fn in_memory(entry: Arc<Entry>, from_disk: bool) -> Option<Found> {
    let Content::Memory(bytes) = &entry.content else { return None };
    Some(Found { body: Opened::Memory(bytes.clone()), entry, from_disk })
}

/// Whether the request would take the page compressed, and the entry has no form that it takes. Only what is in RAM is
/// compressed.
fn lacks_form_for(entry: &Entry, request: VariantSelector) -> bool {
    let accepted = || Coding::accepted(request.headers);
    entry.head.is_compressible
        && entry.content.size() >= coding::MIN_SIZE
        && accepted().next().is_some()
        && accepted().all(|coding| entry.encoded(coding).get().is_none())
}
