//! One stored response.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::Ticket;
use super::parsed::Parsed;
use crate::clock::Millis;
use crate::policy::coding::Coding;
use crate::policy::head::Head;
use crate::policy::key::Key;
use crate::policy::outgoing::HeaderChanges;
use crate::policy::vary::Digest;

/// A body in chunk files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Blob {
    pub id: u64,
    pub len: u64,
}

#[derive(Clone, Debug)]
pub enum Content {
    Memory(Bytes),
    /// Too large for RAM, which holds only its head.
    Disk(Blob),
}

impl Content {
    pub fn size(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Disk(blob) => blob.len,
        }
    }
}

/// The entries of one key, newest first.
pub(super) type Variants = Arc<[Arc<Entry>]>;

/// What makes an entry the same one in both tiers.
pub type Identity = (Key, Digest);

/// The body in one content coding. A record keeps it on disk, but a row does not.
#[derive(Debug, Default)]
pub struct Encoded {
    /// Someone has set out to make it.
    pub is_claimed: AtomicBool,
    bytes: OnceLock<Bytes>,
}

impl Encoded {
    pub fn get(&self) -> Option<&Bytes> {
        self.bytes.get()
    }

    /// Says whether the form is new.
    pub(super) fn set(&self, bytes: Bytes) -> bool {
        self.is_claimed.store(true, Ordering::Relaxed);
        self.bytes.set(bytes).is_ok()
    }
}

/// An entry's status line and header lines as they are sent to visitors, kept for the fast path.
#[derive(Debug)]
pub struct Prepared {
    /// The route's changes that went into the lines.
    pub header_changes: Arc<HeaderChanges>,
    /// The page's lifetime, if that went into the lines.
    pub lifetime: Option<Millis>,
    /// Empty if hyper would write the response in another way.
    pub lines: Box<[u8]>,
}

#[derive(Debug)]
pub struct Entry {
    pub key: Key,
    pub head: Arc<Head>,
    pub content: Content,
    encoded: [Encoded; Coding::ALL.len()],
    /// For each coding, and then for none.
    prepared: [OnceLock<Prepared>; Coding::ALL.len() + 1],
    pub parsed: Parsed,
    expired_at: AtomicU64,
    admitted: AtomicU64,
    record_id: AtomicU64,
    /// How many compressed forms its record has.
    written_forms: AtomicU8,
    /// The bytes of the names and values in its header.
    field_bytes: usize,
    /// Since it came into RAM.
    pub hits: AtomicU64,
    /// A refresh ahead of its expiry has been asked for.
    pub is_due: AtomicBool,
}

impl Entry {
    pub fn new(key: Key, head: Arc<Head>, content: Content) -> Self {
        let (expired_at, admitted) = (AtomicU64::new(Millis::MAX), AtomicU64::new(0));
        Self {
            key,
            field_bytes: head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum(),
            head,
            content,
            encoded: Default::default(),
            prepared: Default::default(),
            parsed: Parsed::default(),
            expired_at,
            admitted,
            record_id: 0.into(),
            written_forms: 0.into(),
            hits: 0.into(),
            is_due: false.into(),
        }
    }

    /// The same body under another head.
    pub fn with_head(&self, head: Head) -> Self {
        let keep = |Encoded { bytes, .. }: &Encoded| Encoded {
            is_claimed: bytes.get().is_some().into(),
            bytes: bytes.clone(),
        };
        Self {
            encoded: self.encoded.each_ref().map(keep),
            parsed: self.parsed.clone(),
            ..Self::new(self.key.clone(), head.into(), self.content.clone())
        }
    }

    /// The same response with its body kept in another way, and without its compressed forms.
    pub(super) fn with_content(&self, content: Content) -> Self {
        let entry = Self::new(self.key.clone(), Arc::clone(&self.head), content);
        self.expired_at().inspect(|at| entry.expire(*at));
        entry.set_admitted(self.admitted());
        entry.set_record_id(self.record_id());
        entry
    }

    /// Tells this response from every other that has been written as a record, and grows with time. It stays the same
    /// when the record is copied. It is zero until there is a record.
    pub(super) fn record_id(&self) -> u64 {
        self.record_id.load(Ordering::Relaxed)
    }

    pub(super) fn set_record_id(&self, id: u64) {
        self.record_id.store(id, Ordering::Relaxed);
    }

    fn forms(&self) -> impl Iterator<Item = &Bytes> {
        self.encoded.iter().filter_map(Encoded::get)
    }

    /// Notes that its record has the compressed forms that the entry has now.
    pub(super) fn note_forms_written(&self) {
        self.written_forms.store(self.forms().count() as u8, Ordering::Relaxed);
    }

    pub(super) fn has_unwritten_forms(&self) -> bool {
        self.forms().count() > self.written_forms.load(Ordering::Relaxed).into()
    }

    pub fn encoded(&self, coding: Coding) -> &Encoded {
        &self.encoded[coding as usize]
    }

    pub fn prepared(&self, coding: Option<Coding>) -> &OnceLock<Prepared> {
        &self.prepared[coding.map_or(Coding::ALL.len(), |coding| coding as usize)]
    }

    /// The last purge that it was judged against.
    pub(super) fn admitted(&self) -> Ticket {
        Ticket(self.admitted.load(Ordering::Acquire))
    }

    pub(super) fn set_admitted(&self, ticket: Ticket) {
        self.admitted.store(ticket.0, Ordering::Release);
    }

    pub fn identity(&self) -> Identity {
        (self.key.clone(), self.head.variant.digest)
    }

    /// When a soft purge first reached it.
    pub fn expired_at(&self) -> Option<Millis> {
        Some(self.expired_at.load(Ordering::Acquire)).filter(|at| *at != Millis::MAX)
    }

    pub(super) fn expire(&self, at: Millis) {
        self.expired_at.fetch_min(at, Ordering::AcqRel);
    }

    /// The bytes of its body and, for a response, its fields.
    pub fn size(&self) -> u64 {
        if self.key.is_object() {
            return self.content.size();
        }
        self.field_bytes as u64 + self.content.size()
    }

    /// The RAM that it takes, with its share of the cache's and the indexes' own structures.
    pub(super) fn weight(&self) -> u64 {
        let Content::Memory(original) = &self.content else { return self.head_weight() };
        let prepared = self.field_bytes + 384;
        let bodies: usize = self.forms().chain([original]).map(|body| prepared + body.len()).sum();
        self.head_weight() + (bodies + self.parsed.weight()) as u64
    }

    pub(super) fn head_weight(&self) -> u64 {
        let fields = self.field_bytes + 192 * self.head.headers.len();
        let tags: usize = self.head.tags.iter().map(|tag| 160 + 2 * tag.len()).sum();
        (1472 + self.head.provenance.recipe.size() + self.key.as_str().len() + fields + tags) as u64
    }
}
