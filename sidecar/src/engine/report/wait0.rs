//! The response headers that wait0's clients know.

use http::header::ACCESS_CONTROL_EXPOSE_HEADERS;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::clock;
use crate::policy::fields::add_member;
use crate::policy::head::Head;

const DECISION: &str = "x-wait0";
const DISCOVERED_BY: &str = "x-wait0-discovered-by";
const REVALIDATED_AT: &str = "x-wait0-revalidated-at";
const REVALIDATED_BY: &str = "x-wait0-revalidated-by";

/// Says that a sitemap lists the page, if one does.
pub fn mark_discovery(head: &Head, headers: &mut HeaderMap) {
    if head.provenance.is_discovered {
        headers.insert(DISCOVERED_BY, HeaderValue::from_static("sitemap"));
    }
}

/// Says when and why the page was fetched again, if it was.
pub fn mark_revalidation(head: &Head, headers: &mut HeaderMap) {
    if let Some(cause) = head.provenance.refreshed_by
        && let Ok(at) = clock::rfc3339(head.timing.received).try_into()
    {
        headers.insert(REVALIDATED_AT, at);
        headers.insert(REVALIDATED_BY, HeaderValue::from_static(cause.name()));
    }
}

/// Sets `X-Wait0`, and lets scripts on other origins read whichever of these headers the response has.
pub fn mark_decision(decision: &'static str, headers: &mut HeaderMap) {
    // A response has few fields, so a scan is quicker than hashing a name.
    let has = |wanted| headers.keys().any(|name| name.as_str() == wanted);
    let exposed = match (has(REVALIDATED_AT), has(DISCOVERED_BY)) {
        (false, false) => "X-Wait0",
        (false, true) => "X-Wait0, X-Wait0-Discovered-By",
        (true, false) => "X-Wait0, X-Wait0-Revalidated-At, X-Wait0-Revalidated-By",
        (true, true) => "X-Wait0, X-Wait0-Revalidated-At, X-Wait0-Revalidated-By, X-Wait0-Discovered-By",
    };
    add_member(headers, ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
    headers.insert(const { HeaderName::from_static(DECISION) }, HeaderValue::from_static(decision));
}

/// Appends the lines that [`mark_decision`] adds to a response none of whose fields it [touches](is_touched).
pub fn write_decision(decision: &str, lines: &mut String) {
    lines.extend(["access-control-expose-headers: X-Wait0\r\n", DECISION, ": ", decision, "\r\n"]);
}

/// Whether [`mark_decision`] reads or changes the field of this name, which is in lower case.
pub fn is_touched(name: &[u8]) -> bool {
    name.starts_with(DECISION.as_bytes()) || name == b"access-control-expose-headers"
}
