//! One stored response.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use crate::clock::Millis;
use crate::policy::head::Head;
use crate::policy::key::Key;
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

/// What makes an entry the same one in both tiers.
pub type Identity = (Key, Digest);

#[derive(Debug)]
pub struct Entry {
    pub key: Key,
    pub head: Head,
    pub content: Content,
    expired_at: AtomicU64,
}

impl Entry {
    pub fn new(key: Key, head: Head, content: Content) -> Self {
        Self { key, head, content, expired_at: AtomicU64::new(Millis::MAX) }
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

    /// The RAM that it takes, with its share of the cache's and the indexes' own structures.
    pub(super) fn weight(&self) -> u64 {
        self.head_weight() + if let Content::Memory(bytes) = &self.content { bytes.len() as u64 } else { 0 }
    }

    pub(super) fn head_weight(&self) -> u64 {
        let fields: usize = self.head.headers.iter().map(|(name, value)| 192 + name.as_str().len() + value.len()).sum();
        let tags: usize = self.head.tags.iter().map(|tag| 160 + 2 * tag.len()).sum();
        (1024 + self.key.as_str().len() + fields + tags) as u64
    }
}
