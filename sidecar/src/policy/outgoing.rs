//! What a route changes in the header of each response that goes to a visitor.

use http::HeaderMap;
use http::header::VARY;

use super::fields::add_member;
use super::tags;

/// Every setting of a route or a rule that alters an outgoing header. Header lines that were prepared for the fast path
/// are used again only while this value stays the same, so a new setting of that kind belongs here.
#[derive(Clone, Debug, PartialEq)]
pub struct HeaderChanges {
    /// Whether the tags that a CDN in front could use are removed too.
    pub strips_all_tags: bool,
    /// Whether the route has dimensions, which caches downstream must know about.
    pub varies_on_user_agent: bool,
}

impl HeaderChanges {
    /// For the response to a request that could use the cache.
    pub fn apply(&self, headers: &mut HeaderMap) {
        self.apply_to_bypassed(headers);
        if self.varies_on_user_agent {
            add_member(headers, VARY, "User-Agent");
        }
    }

    /// For the response to a request that bypassed the cache.
    pub fn apply_to_bypassed(&self, headers: &mut HeaderMap) {
        tags::strip(headers, self.strips_all_tags);
    }
}
