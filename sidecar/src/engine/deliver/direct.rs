//! A *direct hit*: a whole stored response as the bytes of HTTP/1.1, which the connection writes without hyper.
//!
//! The header lines come from the same functions as those of any other hit. They are prepared once for each entry and
//! coding, and only the two fields that change with time are written for each request.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::AGE;

use super::fields;
use crate::engine::compress::Compressed;
use crate::engine::lookup::Usable;
use crate::engine::report::{CACHE_NAME, Outcome, wait0};
use crate::engine::request::CacheRequest;
use crate::policy::coding::Coding;
use crate::policy::fields::{can_write_directly, head_lines};
use crate::policy::outgoing::Outgoing;
use crate::store::{Entry, Opened, Prepared};

pub struct DirectHit {
    entry: Arc<Entry>,
    coding: Option<Coding>,
    outcome: Outcome,
    /// The `Age` and `Cache-Status` lines, and the empty line that ends the header.
    last_lines: String,
    body: Bytes,
}

impl DirectHit {
    /// Returns `None` if the response is one that hyper has to write, or if its lines were prepared for another route.
    pub(super) fn new(request: &CacheRequest, usable: Usable, compressed: Option<Compressed>) -> Option<Self> {
        let outcome = usable.outcome();
        if request.rule.header_changes.has_cdn() && outcome.is_stale() {
            return None;
        }
        let entry = usable.found.entry;
        let Opened::Memory(original) = usable.found.body else { return None };
        let coding = compressed.as_ref().map(|compressed| compressed.coding);
        let body = compressed.map_or(original, |compressed| compressed.bytes);

        let prepared = entry.prepared(coding).get_or_init(|| prepare(request, &entry, coding, body.len(), outcome));
        let is_current = prepared.header_changes == request.rule.header_changes
            && prepared.lifetime == fields::lifetime_to_tell(request, &entry.head);
        if !is_current || prepared.lines.is_empty() {
            return None;
        }
        let mut last_lines = String::with_capacity(96);
        last_lines.extend(["age: ", itoa::Buffer::new().format(usable.age / 1000), "\r\ncache-status: "]);
        outcome.write_cache_status(CACHE_NAME, &mut last_lines);
        last_lines.push_str("\r\n\r\n");
        Some(Self { entry, coding, outcome, last_lines, body })
    }

    /// The whole response, in the order of writing.
    pub fn bytes(&self) -> [&[u8]; 3] {
        let first_lines = self.entry.prepared(self.coding).get().map_or(&[][..], |prepared| &prepared.lines);
        [first_lines, self.last_lines.as_bytes(), &self.body]
    }

    pub fn status(&self) -> StatusCode {
        self.entry.head.status
    }

    pub fn body_length(&self) -> u64 {
        self.body.len() as u64
    }

    /// This cache's member of `Cache-Status`.
    pub fn cache_status(&self) -> &str {
        self.last_lines.rsplit_once(':').map_or("", |(_, value)| value.trim_ascii())
    }

    pub(in crate::engine) fn entry(&self) -> &Arc<Entry> {
        &self.entry
    }

    pub(in crate::engine) fn outcome(&self) -> Outcome {
        self.outcome
    }
}

/// The lines that are the same for every hit on `entry` in this coding, whose body has `length` bytes.
fn prepare(request: &CacheRequest, entry: &Entry, coding: Option<Coding>, length: usize, outcome: Outcome) -> Prepared {
    let (mut parts, _) = fields::stored(request, &entry.head, Some(entry.content.size())).into_parts();
    if let Some(coding) = coding {
        coding.apply(&mut parts.headers, length);
    }
    let header_changes = Arc::clone(&request.rule.header_changes);
    let lifetime = fields::lifetime_to_tell(request, &entry.head);
    let outgoing = Outgoing { path: request.key.path(), status: parts.status, lifetime, is_stale: false };
    header_changes.apply(&mut parts.headers, outgoing);
    wait0::mark_decision(outcome.wait0_decision(parts.status), &mut parts.headers);
    parts.headers.remove(AGE);
    let is_direct = can_write_directly(parts.status, &parts.headers);
    let lines = if is_direct { head_lines(parts.status, &parts.headers).into() } else { Box::default() };
    Prepared { header_changes, lifetime, lines }
}
