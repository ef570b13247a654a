//! The one store: a RAM tier over a disk tier, and the one purge operation over both.
//!
//! Every change takes one lock, under which it is judged by the [`fence`], applied to RAM and queued for the disk. So
//! both tiers see insertions and purges in the same order, and a repeated RAM hit needs neither the lock nor the disk.

mod budget;
mod census;
mod disk;
mod documents;
mod entry;
mod fence;
mod fill;
mod index;
mod lookup;
mod newcomers;
mod numbered;
mod objects;
mod parsed;
mod purge;
mod ram;
mod recent;
mod selection;
mod shrink;
mod span;
mod survey;
mod sweep;
#[cfg(test)]
mod tests;
mod writes;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderName;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use self::budget::{Budget, CatalogRoom, Lease};
pub use self::census::Census;
#[cfg(fuzzing)]
pub use self::disk::segments::check as segment_check;
pub use self::disk::{BlobReader, CHUNK, CHUNKS, DiskError, INDEX_FILE, LOCK, SEGMENTS, Upload, database, row_head};
use self::disk::{BlobWriter, Change, Disk, Memory};
pub use self::entry::{Content, Entry, Prepared};
use self::fence::Fence;
pub use self::fence::{Ticket, Verdict};
pub use self::fill::{Cut, Feed, Fill, Tap};
use self::index::Index;
use self::numbered::Numbered;
pub use self::purge::{Listed, Purge};
use self::ram::Ram;
use self::recent::RecentHits;
pub use self::selection::{Kind, Patterns, Selection};
use self::sweep::Sweep;
use crate::clock::Millis;
use crate::memory::{self, Claim};
use crate::policy::coding::Coding;
use crate::policy::head::Head;
use crate::policy::key::Key;
use crate::policy::vary::VariantSelector;

/// The largest body that RAM holds, however large its budget.
const MAX_RAM_BODY: u64 = 16 << 20;

pub struct Options {
    pub memory: u64,
    /// Zero for no disk tier.
    pub disk: u64,
    pub data_dir: PathBuf,
    /// Where it would refuse the directory, it goes without.
    pub must_start: bool,
}

/// An entry whose body is ready to be read, even if it is evicted meanwhile.
pub struct Found {
    pub entry: Arc<Entry>,
    pub body: Opened,
    pub from_disk: bool,
}

#[derive(Clone)]
pub enum Opened {
    Memory(Bytes),
    Disk(BlobReader),
}

impl Opened {
    pub fn size(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Disk(reader) => reader.size(),
        }
    }

    /// Some bytes from `offset` on, which is within the body.
    pub async fn read(&self, offset: u64) -> io::Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes.slice(offset as usize..)),
            Self::Disk(reader) => reader.read(offset).await,
        }
    }
}

struct Locked {
    index: Index,
    fence: Fence,
}

pub struct Store {
    ram: Ram,
    locked: Arc<Mutex<Locked>>,
    disk: Option<Arc<Disk>>,
    wants_disk: bool,
    /// For bodies on their way in, and entries on their way to disk.
    transit: Arc<Budget>,
    /// For every body in RAM, including those that are evicted but that a slow client is still reading.
    resident: Arc<Budget>,
    max_ram_body: u64,
    recent_hits: RecentHits,
}

impl Store {
    /// Fails only where going on could harm data: the directory is another process's, or of a newer format.
    pub async fn open(options: Options) -> Result<Arc<Self>, DiskError> {
        let Options { memory, disk, data_dir, must_start } = options;
        let (transit, purge_log, purge_queue) = (memory / 8, (memory / 32).min(4 << 20), memory / 32);
        let locked = Arc::new(Mutex::new(Locked { index: Index::default(), fence: Fence::new(purge_log) }));
        let follower = Arc::clone(&locked);
        let on_change = Box::new(move |change: Change| follower.lock().index.follow(change));
        let wants_disk = disk > 0;
        let catalog = Arc::new(CatalogRoom { limit: memory / 3, used: 0.into() });
        let for_disk = Memory { backlog: purge_queue, catalog: Arc::clone(&catalog) };
        let disk = match disk {
            0 => None,
            _ => match Disk::open(data_dir, disk, for_disk, on_change).await {
                Err(refusal) if must_start => {
                    tracing::error!("caching in memory only: {refusal}");
                    None
                }
                opened => Some(opened?),
            },
        };
        Ok(Arc::new(Self {
            ram: Ram::new(memory - transit - purge_log - purge_queue - memory / 8, memory / 8, catalog),
            locked,
            disk,
            wants_disk,
            transit: Budget::new(transit),
            resident: Budget::new(memory),
            max_ram_body: (memory / 16).min(MAX_RAM_BODY),
            recent_hits: RecentHits::for_memory(memory),
        }))
    }

    /// To be taken before a fetch begins, and before looking up the entry that it would revalidate.
    pub fn ticket(&self) -> Ticket {
        self.locked.lock().fence.ticket()
    }

    /// What the purges since `ticket` make of a response.
    pub fn judge(&self, ticket: Ticket, key: &Key, head: Option<&Head>) -> Verdict {
        self.locked.lock().fence.judge(ticket, key, head)
    }

    /// Whether a response whose fetch began `at` some other replica may be older than a purge of it here.
    pub fn was_purged_since(&self, at: Millis, key: &Key, head: &Head) -> bool {
        self.locked.lock().fence.was_purged_since(at, key, head)
    }

    /// While this is on, no response that an earlier process stored is found.
    pub fn withhold_disk(&self, is_withheld: bool) {
        self.disk.as_ref().inspect(|disk| disk.withhold(is_withheld));
    }

    /// For a process that does not know what an earlier one purged.
    pub fn assume_purges_until(&self, at: Millis) {
        self.locked.lock().fence.forget_until(at);
    }

    /// What the key's responses vary on, if RAM has any.
    pub fn vary(&self, key: &Key) -> Option<Vec<HeaderName>> {
        self.ram.vary(key, &self.locked)
    }

    /// The entry, if at least its head is in RAM.
    pub fn peek_head(&self, key: &Key, request: VariantSelector) -> Option<Arc<Entry>> {
        self.ram.get(key, request, &self.locked)
    }

    fn admit(fence: &Fence, ticket: Ticket, entry: &Entry) -> Option<()> {
        match fence.judge(ticket, &entry.key, Some(&entry.head)) {
            Verdict::Clear => {}
            Verdict::Expired(at) => entry.expire(at),
            Verdict::Purged => return None,
        }
        entry.set_admitted(fence.ticket());
        Some(())
    }

    /// Stores a response whose whole body is at hand, unless a purge has overtaken its fetch. `None` if RAM has no room,
    /// and the body needs a [`Fill`].
    pub fn put(&self, ticket: Ticket, key: &Key, head: &Arc<Head>, body: &[u8]) -> Option<Found> {
        let bytes = self.copy_into_ram(body)?;
        let entry = Arc::new(Entry::new(key.clone(), Arc::clone(head), Content::Memory(bytes.clone())));
        self.commit(&mut self.locked.lock(), ticket, &entry, self.transit.lease(), None);
        Some(Found { entry, body: Opened::Memory(bytes), from_disk: false })
    }

    /// A copy of a short body that counts against the budget of RAM, if that has room.
    fn copy_into_ram(&self, body: &[u8]) -> Option<Bytes> {
        let (mut lease, length) = (self.resident.lease(), body.len() as u64);
        let fits = length <= self.max_ram_body && lease.cover(length) && memory::take(length, Claim::New).is_ok();
        fits.then(|| lease.attach_at_once(body.to_vec()))
    }

    /// Stores the result of a revalidation: a new head on the body of `old`. A purge of the old tags counts too.
    pub fn renew(&self, ticket: Ticket, old: &Entry, entry: &Arc<Entry>) {
        let mut locked = self.locked.lock();
        if locked.fence.judge(ticket, &old.key, Some(&old.head)) == Verdict::Clear {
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
            // The files of a borrowed body last only as long as their readers, so RAM must not keep the head.
            if entry.head.provenance.is_borrowed && files.is_some() {
                self.ram.replace(&mut locked.index, entry, None);
            }
            if lease.cover(entry.weight()) || files.is_some() {
                disk.put(Arc::clone(entry), lease, files);
            } else {
                // The disk is too far behind: the entry stays in RAM alone, and an older one must not outlast it.
                disk.forget(entry.identity());
            }
        }
    }

    /// Keeps a compressed form of the entry's body.
    pub async fn add_encoded(&self, entry: &Arc<Entry>, coding: Coding, data: Vec<u8>) {
        let mut lease = self.resident.lease();
        if lease.cover(data.len() as u64)
            && let Some(bytes) = lease.attach(data).await
            && entry.encoded(coding).set(bytes)
        {
            self.ram.reweigh(&mut self.locked.lock().index, &entry.key);
            self.disk.as_ref().inspect(|disk| disk.add_forms(entry, self.transit.lease()));
        }
    }

    /// Drops an entry that is of no more use. Unlike a purge, this promises nothing.
    pub fn forget(&self, entry: &Arc<Entry>) {
        let mut locked = self.locked.lock();
        self.ram.replace(&mut locked.index, entry, None);
        if let Some(disk) = &self.disk {
            disk.forget(entry.identity());
        }
    }

    /// Applies `purge` before returning: no later lookup finds what it selects. The future resolves, to the number of
    /// entries reached, once that would also hold after a crash; it need not be polled.
    pub fn purge(self: &Arc<Self>, purge: Arc<Purge>) -> impl Future<Output = Result<u64, DiskError>> + use<> {
        let ((to_disk, counted), (swept, in_ram)) = (oneshot::channel(), oneshot::channel());
        let report = |sweep: Sweep| {
            let _ = (swept.send(sweep.reached.len() as u64), to_disk.send(sweep.reached));
        };
        let mut locked = self.locked.lock();
        let ticket = locked.fence.record(Arc::clone(&purge));
        let durable = self.disk.as_ref().map(|disk| disk.purge(Arc::clone(&purge), ticket, counted));
        let mut sweep = Sweep::new(Numbered { purge, ticket });
        if sweep.step(&self.ram, &mut locked.index) {
            report(sweep);
        } else {
            self.ram.change_unswept(&mut locked.index, |unswept| unswept.push(sweep.of.clone()));
            let store = Arc::clone(self);
            tokio::spawn(async move { report(store.finish_sweep(sweep).await) });
        }
        async move {
            let in_ram = in_ram.await.map_err(|_| DiskError::NotDurable)?;
            match durable {
                Some(durable) => Ok(in_ram + durable.await?),
                None => Ok(in_ram),
            }
        }
    }

    /// Lets other work have the lock and the thread between steps.
    async fn finish_sweep(&self, mut sweep: Sweep) -> Sweep {
        while !sweep.step(&self.ram, &mut self.locked.lock().index) {
            tokio::task::yield_now().await;
        }
        let done = |unswept: &mut Vec<Numbered>| unswept.retain(|other| other.ticket != sweep.of.ticket);
        self.ram.change_unswept(&mut self.locked.lock().index, done);
        sweep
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
