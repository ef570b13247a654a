//! The bytes of one record: part of the data directory's format.
//!
//! A record is a checksum, a [`Header`], the key and the response's head, the body, and then the body's compressed forms.
//! The first checksum covers everything before the body, and also the record's [`Position`]. So the head can be read
//! alone, and a record that has moved is caught like a damaged one.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use crate::clock::Millis;
use crate::policy::coding::Coding;
use crate::policy::context::Canonical;
use crate::policy::head::{Cause, Head, Provenance, Timing};
use crate::policy::key::Key;
use crate::policy::vary::{Digest, Variant};
use crate::store::entry::{Blob, Content, Entry};

/// A larger body is kept in chunk files, from which it can be streamed.
pub const MAX_BODY: u64 = 128 << 10;
/// No head is longer, so a damaged length cannot ask for much memory. A response's header has at most 400 KiB, and its
/// tags are stored once more.
pub const MAX_HEAD: usize = 2 << 20;
/// The order in which compressed forms follow the body.
const FORMS: [Coding; 3] = [Coding::Brotli, Coding::Zstd, Coding::Gzip];
const CHECKSUM_BYTES: usize = 4;
const HEADER_BYTES: usize = size_of::<Header>();
const HEAD_START: usize = CHECKSUM_BYTES + HEADER_BYTES;

/// Where a record starts.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    pub segment: u64,
    pub offset: u32,
}

/// Little-endian words: the length of the head, the checksum of all the bodies, the length of the body, and the lengths
/// of the [`FORMS`], which are zero for those that are not there.
type Header = [[u8; 4]; 3 + FORMS.len()];

#[derive(Deserialize, Serialize)]
struct StoredHead<'a> {
    key: &'a str,
    /// See [`Entry::record_id`].
    id: u64,
    expired_at: Option<Millis>,
    status: u16,
    headers: Vec<(&'a str, &'a [u8])>,
    requested: Millis,
    received: Millis,
    vary: Vec<&'a str>,
    variant: Digest,
    /// The scheme and the host.
    canonical: Option<(&'a str, &'a str)>,
    tags: Vec<&'a str>,
    recipe: Cow<'a, str>,
    refreshed_by: Option<Cause>,
    first_requested: Option<Millis>,
    is_discovered: bool,
    is_origin_timed: bool,
}

#[derive(Debug, PartialEq)]
pub enum Unreadable {
    /// At least this many of the record's bytes are needed.
    Short(usize),
    Damaged,
}

/// Whether `entry` belongs in a segment. If so, this returns its body.
pub fn body_of(entry: &Entry) -> Option<&Bytes> {
    match &entry.content {
        Content::Memory(body) if body.len() as u64 <= MAX_BODY && !entry.key.is_object() => Some(body),
        _ => None,
    }
}

/// Appends the record of `entry`, which has this `body`, to `buffer`.
pub fn append(buffer: &mut Vec<u8>, at: Position, entry: &Entry, body: &[u8]) -> postcard::Result<()> {
    let head = postcard::to_extend(&StoredHead::of(entry), Vec::with_capacity(512))?;
    let [brotli, zstd, gzip] = FORMS.map(|coding| entry.encoded(coding).get().map_or(&[][..], |form| form));
    let bodies = [body, brotli, zstd, gzip];
    let mut checksum = crc32fast::Hasher::new();
    bodies.iter().for_each(|body| checksum.update(body));

    let start = buffer.len();
    buffer.extend([0; CHECKSUM_BYTES]);
    let words = [head.len() as u32, checksum.finalize()].into_iter().chain(bodies.map(|body| body.len() as u32));
    buffer.extend(words.flat_map(u32::to_le_bytes));
    buffer.extend_from_slice(&head);
    sign(&mut buffer[start..], at);
    bodies.iter().for_each(|body| buffer.extend_from_slice(body));
    Ok(())
}

/// Fills in the checksum of `start`, which is a record up to the end of its head.
pub(super) fn sign(start: &mut [u8], at: Position) {
    let (stored, covered) = start.split_at_mut(CHECKSUM_BYTES);
    stored.copy_from_slice(&head_checksum(covered, at));
}

fn head_checksum(covered: &[u8], at: Position) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&(u128::from(at.segment) << 32 | u128::from(at.offset)).to_le_bytes());
    hasher.update(covered);
    hasher.finalize().to_le_bytes()
}

/// The start of a record, whose head has passed its checksum.
pub struct Record<'a> {
    head: &'a [u8],
    body_checksum: u32,
    /// Of the body, and then of the [`FORMS`].
    lengths: [usize; 1 + FORMS.len()],
}

impl<'a> Record<'a> {
    /// `bytes` begin with the record, and need not reach its end.
    pub fn parse(bytes: &'a [u8], at: Position) -> Result<Self, Unreadable> {
        let words = bytes.get(CHECKSUM_BYTES..HEAD_START).ok_or(Unreadable::Short(HEAD_START))?.as_chunks().0;
        let word = |index: usize| u32::from_le_bytes(words[index]);
        let head_end = HEAD_START + word(0) as usize;
        let covered = bytes.get(CHECKSUM_BYTES..head_end).ok_or(Unreadable::Short(head_end))?;
        if bytes[..CHECKSUM_BYTES] != head_checksum(covered, at) {
            return Err(Unreadable::Damaged);
        }
        let lengths = std::array::from_fn(|index| word(2 + index) as usize);
        Ok(Self { head: &covered[HEADER_BYTES..], body_checksum: word(1), lengths })
    }

    fn body_start(&self) -> usize {
        HEAD_START + self.head.len()
    }

    /// The length of the whole record.
    pub fn length(&self) -> usize {
        self.body_start() + self.lengths.iter().sum::<usize>()
    }

    /// The entry without its body. Its content only tells the body's length, and cannot be opened.
    pub fn bodiless(&self) -> Option<Entry> {
        let head = Bytes::copy_from_slice(self.head);
        decode(&head, |id| Content::Disk(Blob { id, len: self.lengths[0] as u64 }))
    }
}

/// The entry whose record is exactly `bytes`, or `None` if the record is damaged. The entry shares those bytes.
pub fn read(bytes: &Bytes, at: Position) -> Option<Entry> {
    let record = Record::parse(bytes, at).ok().filter(|record| record.length() == bytes.len())?;
    let mut bodies = bytes.slice(record.body_start()..);
    if crc32fast::hash(&bodies) != record.body_checksum {
        return None;
    }
    let [body, forms @ ..] = record.lengths.map(|length| bodies.split_to(length));
    let entry = decode(&bytes.slice_ref(record.head), |_| Content::Memory(body))?;
    for (coding, form) in FORMS.into_iter().zip(forms).filter(|(_, form)| !form.is_empty()) {
        entry.encoded(coding).set(form);
    }
    Some(entry)
}

/// `content` is given the record's id.
fn decode(bytes: &Bytes, content: impl FnOnce(u64) -> Content) -> Option<Entry> {
    let stored: StoredHead = postcard::from_bytes(bytes).ok()?;
    let mut headers = HeaderMap::try_with_capacity(stored.headers.len()).ok()?;
    for (name, value) in stored.headers {
        let value = HeaderValue::from_maybe_shared(bytes.slice_ref(value)).ok()?;
        headers.try_append(HeaderName::from_lowercase(name.as_bytes()).ok()?, value).ok()?;
    }
    let variant = Variant {
        names: stored.vary.iter().map(|name| name.parse().ok()).collect::<Option<_>>()?,
        canonical: stored.canonical.map(|(scheme, host)| Canonical { scheme: scheme.into(), host: host.into() }),
        coding: Coding::of_response(&headers),
        digest: stored.variant,
    };
    let provenance = Provenance {
        recipe: stored.recipe.into_owned().into(),
        refreshed_by: stored.refreshed_by,
        first_requested: stored.first_requested,
        is_discovered: stored.is_discovered,
        is_origin_timed: stored.is_origin_timed,
        is_borrowed: false,
    };
    let timing = Timing { requested: stored.requested, received: stored.received };
    let tags = stored.tags.into_iter().map(Box::from).collect();
    let head = Head::restored(StatusCode::from_u16(stored.status).ok()?, headers, timing, variant, tags, provenance);

    let entry = Entry::new(Key::from_text(stored.key), Arc::new(head), content(stored.id));
    entry.set_record_id(stored.id);
    stored.expired_at.inspect(|at| entry.expire(*at));
    Some(entry)
}

impl<'a> StoredHead<'a> {
    fn of(entry: &'a Entry) -> Self {
        let Head { status, headers, timing, variant, provenance, tags, .. } = &*entry.head;
        Self {
            key: entry.key.as_str(),
            id: entry.record_id(),
            expired_at: entry.expired_at(),
            status: status.as_u16(),
            headers: headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect(),
            requested: timing.requested,
            received: timing.received,
            vary: variant.names.iter().map(HeaderName::as_str).collect(),
            variant: variant.digest,
            canonical: variant.canonical.as_ref().map(|canonical| (&*canonical.scheme, &*canonical.host)),
            tags: tags.iter().map(|tag| &**tag).collect(),
            recipe: provenance.recipe.text(),
            refreshed_by: provenance.refreshed_by,
            first_requested: provenance.first_requested,
            is_discovered: provenance.is_discovered,
            is_origin_timed: provenance.is_origin_timed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_number_of_each_cause_stays_the_same() {
        let causes = [Cause::User, Cause::Ahead, Cause::Warmup, Cause::Invalidate, Cause::Recache, Cause::Purge];
        assert_eq!(postcard::to_extend(&causes, Vec::new()).unwrap(), [0, 1, 2, 3, 4, 5]);
    }
}
