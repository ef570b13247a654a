//! A *relayed* response: one that is not stored, and whose header lines go to the visitor as they came.
//!
//! Such a response is never read into a map. So a response with any field that the cache reads or changes is not relayed,
//! and takes the ordinary way out.

use http::StatusCode;

use crate::engine::report::{CACHE_NAME, Outcome, wait0};
use crate::origin::RawHead;
use crate::policy::fields::{can_write_status, status_line};
use crate::policy::{cache_control, tags};

/// Room for the status line, and for the lines that the cache and the connection add.
const ADDED_BYTES: usize = 256;

pub struct RelayedHead {
    /// The status line and the header lines in HTTP/1.1, of which the last is this cache's `Cache-Status`.
    pub lines: Vec<u8>,
    pub status: StatusCode,
    /// It is `None` if the body came in chunks.
    pub body_length: Option<u64>,
    pub(in crate::engine) outcome: Outcome,
}

impl RelayedHead {
    /// The lines that the ordinary way out would give the response, unless that way would do more than add to them.
    pub(in crate::engine) fn new(head: &RawHead, outcome: Outcome) -> Option<Self> {
        if !can_write_status(head.status) || head.unusual_reason.is_some() {
            return None;
        }
        let mut lines = Vec::with_capacity(head.length + ADDED_BYTES);
        status_line(&head.status).iter().for_each(|part| lines.extend_from_slice(part.as_bytes()));
        let mut has_date = false;
        for field in head.fields {
            let start = lines.len();
            lines.extend(field.name.bytes().map(|byte| byte.to_ascii_lowercase()));
            match &lines[start..] {
                b"date" => has_date = true,
                name if needs_care(name) => return None,
                _ => {}
            }
            lines.extend_from_slice(b": ");
            lines.extend_from_slice(field.value);
            lines.extend_from_slice(b"\r\n");
        }
        let mut marks = String::with_capacity(ADDED_BYTES);
        wait0::write_decision(outcome.wait0_decision(head.status), &mut marks);
        marks.push_str("cache-status: ");
        outcome.write_cache_status(CACHE_NAME, &mut marks);
        marks.push_str("\r\n");
        lines.extend_from_slice(marks.as_bytes());
        has_date.then_some(Self { lines, status: head.status, body_length: head.framing.length, outcome })
    }

    /// This cache's member of `Cache-Status`.
    pub fn cache_status(&self) -> &[u8] {
        self.lines.rsplit(|byte| *byte == b':').next().unwrap_or_default().trim_ascii()
    }
}

/// Whether the cache reads or changes the field of this name, which is in lower case.
fn needs_care(name: &[u8]) -> bool {
    name == b"trailer"
        || tags::separators(name).is_some()
        || cache_control::is_targeted(name)
        || wait0::is_touched(name)
}
