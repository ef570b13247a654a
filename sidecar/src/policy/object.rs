//! The keys and heads of the application's own values.
//!
//! A key's name decides its *slot*, which is the unit of ownership among replicas.

use std::ops::Range;

use http::{HeaderMap, StatusCode};

use super::head::{Head, Timing};
use super::key::{Key, OBJECT_PREFIX};
use super::vary::{Variant, digest};
use crate::clock::Millis;

pub const SLOTS: usize = 1024;
pub const TTL: &str = "x-elcache-ttl";
pub const NO_MEMORY: &str = "x-elcache-no-memory";
/// The fields that come back with the value.
pub const RETURNED: [&str; 2] = ["content-type", "x-elcache-flags"];

pub fn slot(name: &[u8]) -> usize {
    let [high, low, ..] = digest(name);
    usize::from(u16::from_be_bytes([high, low])) % SLOTS
}

/// A value that is `local` belongs to no slot, and stays on its replica.
pub fn key(name: &[u8], is_local: bool) -> Key {
    let space = if is_local { SLOTS } else { slot(name) };
    Key::from_text(&format!("{OBJECT_PREFIX}{space:04} {}", blake3::hash(name)))
}

/// Also [`SLOTS`], for a local value.
pub fn slot_of(key: &Key) -> usize {
    key.as_str().get(1..5).and_then(|slot| slot.parse().ok()).unwrap_or(SLOTS)
}

pub fn keys_in(slot: usize) -> Range<Key> {
    Key::with_prefix(&format!("{OBJECT_PREFIX}{slot:04}"))
}

/// Of a value that was written at `now` with these fields.
pub fn head(request: &HeaderMap, now: Millis) -> Head {
    let kept = request
        .iter()
        .filter(|(name, _)| RETURNED.contains(&name.as_str()) || [TTL, NO_MEMORY].contains(&name.as_str()));
    let kept = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    Head::new(StatusCode::OK, &kept, Timing { requested: now, received: now }, Variant::default())
}

pub fn is_set(fields: &HeaderMap, name: &str) -> bool {
    fields.get(name).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"true") || value == "1")
}

pub fn shuns_memory(head: &Head) -> bool {
    is_set(&head.headers, NO_MEMORY)
}

/// A TTL of zero is none.
pub fn expires_at(head: &Head) -> Option<Millis> {
    let ttl = super::fields::delta_seconds(head.headers.get(TTL)?.as_bytes())?;
    (ttl > 0).then(|| head.timing.received + ttl)
}
