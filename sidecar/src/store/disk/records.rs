//! Finds a key's responses on disk. A record that the kernel has in its cache is read by the task that asks, with no SQL
//! and no other thread.

use std::cmp::Reverse;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::segments::catalog::Located;
use super::segments::file::Wait;
use super::segments::record::{self, Record, Unreadable};
use super::{Disk, Op, PATIENCE, is_damage};
use crate::memory::{self, Claim, Reservation, Waiting};
use crate::policy::key::Key;
use crate::policy::vary::VariantSelector;
use crate::store::entry::{Content, Entry};

/// How much of a record is read for its head at first. Most heads are shorter.
const LIKELY_HEAD: usize = 2048;

/// A response on disk. `record` is there if the entry came from a record, and its body has yet to be read.
struct Candidate {
    entry: Entry,
    record: Option<Located>,
}

impl Candidate {
    /// Grows with the time at which the response was first written to disk.
    fn id(&self) -> u64 {
        match self.entry.content {
            Content::Disk(blob) => blob.id,
            Content::Memory(_) => self.entry.record_id(),
        }
    }
}

/// The records of a key that has nothing else on disk.
pub struct Records(Vec<Located>);

impl Disk {
    /// The key's records, if it has any and the catalog alone can tell that they are all that it has.
    pub fn records(&self, key: &Key) -> Option<Records> {
        if !self.is_loaded.load(Ordering::SeqCst) || self.spoiled.load(Ordering::SeqCst) {
            return None;
        }
        let catalog = self.catalog.read();
        let hash = catalog.hashing.key(key);
        (!catalog.may_have_rows(hash)).then(|| Records(catalog.look_up(hash))).filter(|records| !records.0.is_empty())
    }

    /// Whether the catalog alone can tell that the key has neither a record nor a row.
    pub fn is_known_to_lack(&self, key: &Key) -> bool {
        let is_loaded = self.is_loaded.load(Ordering::SeqCst);
        let catalog = self.catalog.read();
        let hash = catalog.hashing.key(key);
        is_loaded && !catalog.may_have_rows(hash) && !catalog.has_key(hash)
    }

    /// The response that `request` selects, if it can be read without waiting for the disk or for memory.
    pub fn read_at_once(&self, Records(records): Records, key: &Key, request: VariantSelector) -> Option<Entry> {
        let chosen = match <[Located; 1]>::try_from(records) {
            Ok([only]) => only,
            Err(several) => self.choose(self.heads(&several, Wait::Never).ok()?, key, request)?.record?,
        };
        memory::take(chosen.length.into(), Claim::New).ok()?;
        let entry = self.read_record(&chosen, Wait::Never).ok()?;
        Some(self.choose(vec![Candidate { entry, record: None }], key, request)?.entry)
    }

    /// The response that `request` selects. A record comes with its body, and a row without.
    pub async fn find(self: &Arc<Self>, key: &Key, request: VariantSelector<'_>) -> Option<Entry> {
        let (rows, records) = self.locate(key).await;
        let chosen = match (&rows[..], &records[..]) {
            ([], []) => return None,
            ([], [only]) => only.clone(),
            _ => match self.choose(self.candidates(rows, records).await, key, request)? {
                Candidate { record: Some(record), .. } => record,
                Candidate { entry, record: None } => return Some(entry),
            },
        };
        let mut waiting = Waiting::default();
        poll_fn(|cx| waiting.poll_room(cx, chosen.length.into(), Claim::Body)).await.ok()?;
        let _room = Reservation::new(chosen.length.into());
        let entry = self.patiently(move |disk, wait| disk.read_record(&chosen, wait)).await.ok()?;
        Some(self.choose(vec![Candidate { entry, record: None }], key, request)?.entry)
    }

    /// All of the key's responses, newest first and without their bodies.
    pub async fn variants(self: &Arc<Self>, key: &Key) -> Vec<Entry> {
        let (rows, records) = self.locate(key).await;
        let all = self.visible(self.candidates(rows, records).await, key);
        all.into_iter().map(|candidate| candidate.entry).collect()
    }

    /// One of the [`Self::variants`] with its body, if that variant is a record.
    pub async fn record_of(self: &Arc<Self>, listed: &Entry) -> Option<Entry> {
        let (_, records) = self.locate(&listed.key).await;
        let candidates = self.visible(self.candidates(Vec::new(), records).await, &listed.key);
        let chosen = candidates.into_iter().find(|candidate| candidate.entry.identity() == listed.identity())?.record?;
        memory::take(chosen.length.into(), Claim::New).ok()?;
        self.patiently(move |disk, wait| disk.read_record(&chosen, wait)).await.ok()
    }

    /// The rows are asked first, because a response that moves into a segment loses its row only afterwards.
    async fn locate(&self, key: &Key) -> (Vec<Entry>, Vec<Located>) {
        let rows = if self.may_have_rows(key) { Box::pin(self.rows(key)).await } else { Vec::new() };
        if !self.is_loaded.load(Ordering::SeqCst) {
            Box::pin(self.until_loaded(key)).await;
        }
        let catalog = self.catalog.read();
        let is_trusted = !self.spoiled.load(Ordering::SeqCst);
        (rows, if is_trusted { catalog.look_up(catalog.hashing.key(key)) } else { Vec::new() })
    }

    /// Has the writer load the segments that hold `key` before the others.
    async fn until_loaded(&self, key: &Key) {
        let (done, loaded) = oneshot::channel();
        let is_loading = self.awaited_keys.lock().as_mut().map(|awaited| awaited.push((key.clone(), done))).is_some();
        if is_loading {
            let _ = timeout(PATIENCE, loaded).await;
        }
    }

    async fn candidates(self: &Arc<Self>, rows: Vec<Entry>, records: Vec<Located>) -> Vec<Candidate> {
        let mut all = self.patiently(move |disk, wait| disk.heads(&records, wait)).await.unwrap_or_default();
        all.extend(rows.into_iter().map(|entry| Candidate { entry, record: None }));
        all
    }

    fn choose(&self, candidates: Vec<Candidate>, key: &Key, request: VariantSelector) -> Option<Candidate> {
        request.choose(self.visible(candidates, key), |candidate| &candidate.entry.head.variant)
    }

    /// The candidates that are of `key` and are not withheld, newest first.
    fn visible(&self, mut candidates: Vec<Candidate>, key: &Key) -> Vec<Candidate> {
        let least = self.withheld_below.load(Ordering::SeqCst);
        candidates.retain(|candidate| candidate.entry.key == *key && candidate.id() >= least);
        candidates.sort_by_key(|candidate| Reverse(candidate.id()));
        candidates
    }

    /// Runs `read` at once, and again on a thread of the blocking pool if it would have to wait.
    async fn patiently<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl Fn(&Self, Wait) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        match read(self, Wait::Never) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            done => return done,
        }
        let disk = Arc::clone(self);
        Box::pin(timeout(PATIENCE, spawn_blocking(move || read(&disk, Wait::AsNeeded)))).await??
    }

    /// Damaged records are left out.
    fn heads(&self, records: &[Located], wait: Wait) -> io::Result<Vec<Candidate>> {
        let read = |record: &Located| match self.read_head(record, wait) {
            Ok(entry) => Some(Ok(Candidate { entry, record: Some(record.clone()) })),
            Err(error) => (!is_damage(&error)).then_some(Err(error)),
        };
        records.iter().filter_map(read).collect()
    }

    /// The record's entry without its body.
    pub(super) fn read_head(&self, record: &Located, wait: Wait) -> io::Result<Entry> {
        self.checked(record, read_head(record, wait).map(|(entry, _)| entry))
    }

    pub(super) fn read_record(&self, record: &Located, wait: Wait) -> io::Result<Entry> {
        let bytes = record.file.read(record.offset.into(), record.length as usize, wait);
        self.checked(record, bytes.and_then(|bytes| record::read(&bytes.into(), record.position()).ok_or_else(damaged)))
    }

    /// Applies the record's mark to what was read. A record that has proved damaged is dropped.
    fn checked(&self, record: &Located, read: io::Result<Entry>) -> io::Result<Entry> {
        match &read {
            Ok(entry) => drop(record.expired_at.inspect(|at| entry.expire(*at))),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => {
                self.complain("cannot read a segment file", error);
                if is_damage(error) {
                    self.hint(Op::DiscardRecord { segment: record.file.id, number: record.number });
                }
            }
        }
        read
    }
}

/// Reads the head of a record that is at most `record.length` long. It returns the entry without its body, and the
/// record's true length.
pub(super) fn read_head(record: &Located, wait: Wait) -> io::Result<(Entry, u32)> {
    let room = record.length as usize;
    let mut wanted = room.min(LIKELY_HEAD);
    loop {
        let bytes = record.file.read(record.offset.into(), wanted, wait)?;
        match Record::parse(&bytes, record.position()) {
            Ok(parsed) if parsed.length() <= room => {
                return Ok((parsed.bodiless().ok_or_else(damaged)?, parsed.length() as u32));
            }
            Err(Unreadable::Short(needed)) if needed <= room.min(record::MAX_HEAD) => wanted = needed,
            _ => return Err(damaged()),
        }
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a record fails its checksum")
}
