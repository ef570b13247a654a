//! The one store: a RAM tier over a disk tier, and the one purge operation over both.
//!
//! Every change takes one lock, under which it is judged by the [`fence`], applied to RAM and queued for the disk. So
//! both tiers see insertions and purges in the same order, and a RAM hit needs neither the lock nor the disk.

mod budget;
mod disk;
mod entry;
mod fence;
mod fill;
mod purge;
mod ram;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use self::budget::{Budget, Lease};
pub use self::disk::{BlobReader, DiskError};
use self::disk::{BlobWriter, Disk};
pub use self::entry::{Content, Entry};
use self::fence::Fence;
pub use self::fence::{Ticket, Verdict};
pub use self::fill::Fill;
pub use self::purge::Purge;
use self::ram::{Index, Ram};
use crate::policy::key::Key;
use crate::policy::vary::Selecting;

/// The largest body that RAM holds, however large its budget.
const MAX_RAM_BODY: u64 = 16 << 20;

pub struct Options {
    pub memory: u64,
    /// Zero for no disk tier.
    pub disk: u64,
    pub data_dir: PathBuf,
}

/// An entry whose body is ready to be read, even if it is evicted meanwhile.
pub struct Found {
    pub entry: Arc<Entry>,
    pub body: Opened,
    pub from_disk: bool,
}

pub enum Opened {
    Memory(Bytes),
    Disk(BlobReader),
}

struct Locked {
    index: Index,
    fence: Fence,
}

pub struct Store {
    ram: Ram,
    locked: Mutex<Locked>,
    disk: Option<Arc<Disk>>,
    /// For bodies on their way in, and entries on their way to disk.
    transit: Arc<Budget>,
    max_ram_body: u64,
}

impl Store {
    /// Fails only where going on could harm data: the directory is another process's, or of a newer format.
    pub async fn open(options: Options) -> Result<Arc<Self>, DiskError> {
        let Options { memory, disk, data_dir } = options;
        let (transit, purge_log, purge_queue) = (memory / 8, (memory / 32).min(4 << 20), memory / 32);
        let disk = if disk > 0 { Some(Disk::open(data_dir, disk, purge_queue).await?) } else { None };
        Ok(Arc::new(Self {
            ram: Ram::new(memory - transit - purge_log - purge_queue),
            locked: Mutex::new(Locked { index: Index::default(), fence: Fence::new(purge_log) }),
            disk,
            transit: Budget::new(transit),
            max_ram_body: (memory / 16).min(MAX_RAM_BODY),
        }))
    }

    /// To be taken before a fetch begins, and before looking up the entry that it would revalidate.
    pub fn ticket(&self) -> Ticket {
        self.locked.lock().fence.ticket()
    }

    /// What the purges since `ticket` make of a response.
    pub fn judge(&self, ticket: Ticket, key: &Key, tags: &[Box<str>]) -> Verdict {
        self.locked.lock().fence.judge(ticket, key, tags)
    }

    /// The entry, if all of it is in RAM.
    pub fn peek(&self, key: &Key, request: Selecting) -> Option<Found> {
        let entry = self.ram.get(key, request)?;
        let Content::Memory(bytes) = &entry.content else { return None };
        Some(Found { body: Opened::Memory(bytes.clone()), entry, from_disk: false })
    }

    pub async fn lookup(&self, key: &Key, request: Selecting<'_>) -> Option<Found> {
        let (entry, loaded) = match self.ram.get(key, request) {
            Some(entry) => (entry, false),
            None => (self.load(key, request).await?, true),
        };
        let (body, from_disk) = match &entry.content {
            Content::Memory(bytes) => (Opened::Memory(bytes.clone()), loaded),
            Content::Disk(blob) => {
                let Some(reader) = self.disk.as_ref()?.read(*blob).await else {
                    self.forget(&entry);
                    return None;
                };
                (Opened::Disk(reader), true)
            }
        };
        Some(Found { entry, body, from_disk })
    }

    /// Brings an entry from disk into RAM. The disk may lag behind the purges, so the fence judges it like a fetch.
    async fn load(&self, key: &Key, request: Selecting<'_>) -> Option<Arc<Entry>> {
        let disk = self.disk.as_ref()?;
        let ticket = disk.durable();
        let mut entry = disk.find(key, request).await?;
        let mut lease = self.transit.lease();
        if let Content::Disk(blob) = entry.content
            && blob.len <= self.max_ram_body
            && lease.cover(blob.len)
        {
            entry.content = Content::Memory(disk.read(blob).await?.read_all().await.ok()?);
        }
        let entry = Arc::new(entry);
        let mut locked = self.locked.lock();
        Self::admit(&locked.fence, ticket, &entry)?;
        self.ram.insert(&mut locked.index, &entry);
        Some(entry)
    }

    fn admit(fence: &Fence, ticket: Ticket, entry: &Entry) -> Option<()> {
        match fence.judge(ticket, &entry.key, &entry.head.tags) {
            Verdict::Clear => {}
            Verdict::Expired(at) => entry.expire(at),
            Verdict::Purged => return None,
        }
        Some(())
    }

    /// Stores the result of a revalidation: a new head on the body of `old`. A purge of the old tags counts too.
    pub fn renew(&self, ticket: Ticket, old: &Entry, entry: &Arc<Entry>) {
        let mut locked = self.locked.lock();
        if locked.fence.judge(ticket, &old.key, &old.head.tags) == Verdict::Clear {
            self.commit(&mut locked, ticket, entry, self.transit.lease(), None);
        }
    }

    fn commit(
        &self,
        locked: &mut Locked,
        ticket: Ticket,
        entry: &Arc<Entry>,
        mut lease: Lease,
        files: Option<BlobWriter>,
    ) {
        if Self::admit(&locked.fence, ticket, entry).is_some()
            && self.ram.insert(&mut locked.index, entry)
            && let Some(disk) = &self.disk
        {
            if lease.cover(entry.weight()) || files.is_some() {
                disk.put(Arc::clone(entry), lease, files);
            } else {
                // The disk is too far behind: the entry stays in RAM alone, and an older one must not outlast it.
                disk.forget(entry.identity());
            }
        }
    }

    /// Drops an entry that is of no more use. Unlike a purge, this promises nothing.
    pub fn forget(&self, entry: &Arc<Entry>) {
        let mut locked = self.locked.lock();
        self.ram.remove(&mut locked.index, entry);
        if let Some(disk) = &self.disk {
            disk.forget(entry.identity());
        }
    }

    /// Applies `purge` before returning: no later lookup finds what it selects. The future resolves, to the number of
    /// entries reached, once that would also hold after a crash; it need not be polled.
    pub fn purge(&self, purge: Purge) -> impl Future<Output = Result<u64, DiskError>> + use<> {
        let purge = Arc::new(purge);
        let mut locked = self.locked.lock();
        let ticket = locked.fence.record(Arc::clone(&purge));
        let reached = self.ram.purge(&mut locked.index, &purge);
        let in_ram = reached.len() as u64;
        let durable = self.disk.as_ref().map(|disk| disk.purge(purge, ticket, reached));
        async move {
            match durable {
                Some(durable) => Ok(in_ram + durable.await?),
                None => Ok(in_ram),
            }
        }
    }

    /// Whether callers of [`Self::purge`] should slow down. A disk that falls too far behind is wiped.
    pub fn is_behind_on_purges(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.is_behind())
    }

    /// Writes out what is queued for the disk, and closes it.
    pub async fn close(&self) {
        if let Some(disk) = &self.disk {
            disk.close().await;
        }
    }
}
