//! What a purge selects, in the store's terms.

use std::ops::Range;

use pannier_crds::host::HostPattern;
use pannier_crds::purge::{Strategy, Target};
use pannier_crds::url::Url;

use crate::clock::{self, Millis};
use crate::policy::key::Key;

/// A range of keys, on one host or on any.
#[derive(Debug)]
pub(super) struct Span {
    pub keys: Range<Key>,
    host: Option<String>,
}

#[derive(Debug)]
pub struct Purge {
    pub(super) spans: Vec<Span>,
    pub(super) tags: Vec<Box<str>>,
    /// Limits all of it; empty for any host.
    hosts: Vec<HostPattern>,
    pub(super) strategy: Strategy,
    pub(super) at: Millis,
}

impl Purge {
    /// `key` gives the key that a lookup of a URL would use.
    pub fn new(targets: Vec<Target>, hosts: Vec<HostPattern>, strategy: Strategy, key: impl Fn(&Url) -> Key) -> Self {
        let (mut spans, mut tags) = (Vec::new(), Vec::new());
        for target in targets {
            match target {
                Target::Url(url) => spans.extend(key(&url).and_former().map(|keys| Span { keys, host: None })),
                Target::Path(path) => spans.push(Span { keys: Key::with_path(&path), host: None }),
                Target::Prefix { host, path } => spans.push(Span { keys: Key::with_prefix(&path), host }),
                Target::Tag(tag) => tags.push(tag.into()),
                Target::All => spans.push(Span { keys: Key::with_prefix(""), host: None }),
            }
        }
        Self { spans, tags, hosts, strategy, at: clock::now() }
    }

    /// Whether a key that was found in `span`, or by a tag, is on a host that the purge is for.
    pub(super) fn reaches(&self, span: Option<&Span>, key: &Key) -> bool {
        span.and_then(|span| span.host.as_ref()).is_none_or(|host| host == key.host())
            && (self.hosts.is_empty() || self.hosts.iter().any(|pattern| pattern.specificity(key.host()).is_some()))
    }

    /// `tags` are sorted.
    pub(super) fn selects(&self, key: &Key, tags: &[Box<str>]) -> bool {
        self.spans.iter().any(|span| span.keys.contains(key) && self.reaches(Some(span), key))
            || (self.tags.iter().any(|tag| tags.binary_search(tag).is_ok()) && self.reaches(None, key))
    }

    /// Roughly the RAM that it takes.
    pub(super) fn weight(&self) -> u64 {
        let spans: usize = self.spans.iter().map(|span| 160 + 2 * span.keys.start.as_str().len()).sum();
        let tags: usize = self.tags.iter().map(|tag| 48 + tag.len()).sum();
        (256 + 64 * self.hosts.len() + spans + tags) as u64
    }
}
