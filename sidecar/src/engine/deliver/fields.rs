//! The status and header fields of a cached page's response.

use http::header::{AGE, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_TYPE, ETAG, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::body::Body;
use crate::clock::{self, Millis};
use crate::engine::peer_copy;
use crate::engine::report::wait0;
use crate::engine::request::{CacheRequest, Role};
use crate::engine::source::Fields;
use crate::policy::fields::add_member;
use crate::policy::head::Head;
use crate::policy::{coding, conditional};

/// The response for the whole page, without its body.
pub fn bodiless(request: &CacheRequest, head: &Head, length: Option<u64>, fields: Fields) -> Response<Body> {
    match fields {
        Fields::Stored { set_cookies } => {
            let mut response = stored(request, head, length);
            for cookie in set_cookies {
                response.headers_mut().append(SET_COOKIE, cookie);
            }
            response
        }
        Fields::Fetched(mut parts) => {
            add_cache_fields(request, head, length, &mut parts.headers);
            Response::from_parts(parts, Body::default())
        }
        Fields::OfSlice(parts) => Response::from_parts(parts, Body::default()),
    }
}

/// The response that is made from a stored head, without its body.
pub fn stored(request: &CacheRequest, head: &Head, length: Option<u64>) -> Response<Body> {
    let mut headers = head.headers.clone();
    add_cache_fields(request, head, length, &mut headers);
    // A peer works out the age for itself, and must not store the other two fields.
    if !request.is_from_peer() {
        headers.insert(AGE, (head.age(clock::now()) / 1000).into());
        wait0::mark_revalidation(head, &mut headers);
    }
    if let Some(length) = length.filter(|_| head.status != StatusCode::NO_CONTENT) {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    let mut response = Response::new(Body::default());
    *response.status_mut() = head.status;
    *response.headers_mut() = headers;
    response
}

/// Adds the fields that a response has because it is in the cache, be it from an earlier fetch or from this one.
fn add_cache_fields(request: &CacheRequest, head: &Head, length: Option<u64>, headers: &mut HeaderMap) {
    if let Role::Peer { asked_at } = request.role {
        peer_copy::mark_stored(head, asked_at, headers);
        return;
    }
    wait0::mark_discovery(head, headers);
    if head.is_compressible && length.is_none_or(|length| length >= coding::MIN_SIZE) {
        add_member(headers, VARY, HeaderValue::from_static("Accept-Encoding"));
    }
}

/// The page's lifetime, if the request's rule has it told to caches downstream.
pub fn lifetime_to_tell(request: &CacheRequest, head: &Head) -> Option<Millis> {
    let rule = &request.rule;
    rule.header_changes.needs_lifetime().then(|| rule.supplied.lifetime(head, &request.facts))
}

/// Turns the page's response into a 304, for a client whose `request` shows that it has the page.
pub fn turn_into_not_modified(request: &HeaderMap, head: &Head, response: &mut Response<Body>) {
    *response.status_mut() = StatusCode::NOT_MODIFIED;
    for name in [CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_TYPE] {
        response.headers_mut().remove(name);
    }
    // A client that holds a form which Pannier compressed knows the page by that form's tag.
    let is_ours = |etag: &&[u8]| *coding::origin_etag(etag) != **etag;
    let held = conditional::held_etag(request, head).filter(is_ours);
    if let Some(etag) = held.and_then(|etag| HeaderValue::from_bytes(etag).ok()) {
        response.headers_mut().insert(ETAG, etag);
    }
}
