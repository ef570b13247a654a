//! The response that a request gets of what is stored, or is being stored.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AGE, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_TYPE, ETAG, VARY};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::exchange::Exchange;
use super::{partial, sharing};
use crate::body::{self, Body};
use crate::clock;
use crate::policy::coding::{self, Coding};
use crate::policy::head::Head;
use crate::policy::{conditional, fields, range};
use crate::store::{Entry, Feed, Opened};

pub fn text(status: StatusCode, message: &str) -> Response<Body> {
    let mut response = Response::new(body::full(format!("{message}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

impl Exchange {
    /// Adds the fields that a response has by being in the cache: where it was found, and that it may be compressed.
    pub(super) fn annotate(&self, head: &Head, length: Option<u64>, headers: &mut HeaderMap) {
        if let Some(asked_at) = self.asked_at {
            return sharing::mark(head, asked_at, headers);
        }
        if head.provenance.is_discovered {
            headers.insert("x-wait0-discovered-by", HeaderValue::from_static("sitemap"));
        }
        if head.is_compressible && length.is_none_or(|length| length >= coding::MIN_SIZE) {
            fields::add_member(headers, VARY, "Accept-Encoding");
        }
    }

    /// The response without its body; a 304 if the client has it already.
    pub(super) fn bodiless(&self, head: &Head, length: Option<u64>) -> Response<Body> {
        let mut response = Response::new(Body::default());
        (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers.clone());
        if self.asked_at.is_none() {
            response.headers_mut().insert(AGE, (head.age(clock::now()) / 1000).into());
        }
        self.annotate(head, length, response.headers_mut());
        if let Some(cause) = head.provenance.refreshed_by.filter(|_| self.asked_at.is_none())
            && let Ok(at) = clock::rfc3339(head.timing.received).try_into()
        {
            response.headers_mut().insert("x-wait0-revalidated-at", at);
            response.headers_mut().insert("x-wait0-revalidated-by", HeaderValue::from_static(cause.name()));
        }
        if !self.turn_to_not_modified(head, &mut response)
            && let Some(length) = length.filter(|_| head.status != StatusCode::NO_CONTENT)
        {
            response.headers_mut().insert(CONTENT_LENGTH, length.into());
        }
        response
    }

    /// Does so if the client has the response that `head` is for, and says whether it did.
    pub(super) fn turn_to_not_modified(&self, head: &Head, response: &mut Response<Body>) -> bool {
        if !conditional::is_not_modified(&self.request.headers, head) {
            return false;
        }
        (*response.status_mut(), *response.body_mut()) = (StatusCode::NOT_MODIFIED, Body::default());
        for name in [CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_TYPE] {
            response.headers_mut().remove(name);
        }
        let held =
            conditional::held_etag(&self.request.headers, head).filter(|etag| *coding::origin_etag(etag) != **etag);
        if let Some(etag) = held.and_then(|etag| HeaderValue::from_bytes(etag).ok()) {
            response.headers_mut().insert(ETAG, etag);
        }
        true
    }

    pub(super) fn stored(&self, entry: &Arc<Entry>, content: Opened) -> Response<Body> {
        let (head, len) = (&entry.head, content.size());
        let mut response = self.bodiless(head, Some(len));
        if response.status() == StatusCode::NOT_MODIFIED {
            return response;
        }
        let is_get = self.request.method == Method::GET;
        if let Some(ranges) = range::requested(&self.request.headers, head, len).filter(|_| is_get) {
            let read = |part| self.read(head, &content, part);
            return partial::response(response.into_parts().0.headers, len, &ranges, read);
        }
        let encoded = self.encoded(entry);
        if let Some((coding, bytes)) = &encoded {
            coding.apply(response.headers_mut(), bytes.len());
        }
        if is_get {
            *response.body_mut() =
                encoded.map_or_else(|| self.read(head, &content, 0..len), |(_, bytes)| body::full(bytes));
        }
        response
    }

    /// The response of another request's fetch, as it arrives.
    pub(super) fn filling(&self, head: Arc<Head>, feed: &Feed) -> Response<Body> {
        let mut response = self.bodiless(&head, feed.length());
        if response.status() != StatusCode::NOT_MODIFIED {
            *response.body_mut() = self.tapped(head, feed.length(), feed.tap(), None);
        }
        response
    }

    /// The codings that the client would like the cache to apply, best first.
    pub(super) fn codings(&self) -> impl Iterator<Item = Coding> + use<> {
        let may_transform = !self.ask.directives.no_transform;
        Coding::accepted(&self.request.headers).filter(move |_| may_transform)
    }

    /// The best of the compressed forms that are ready. If a better one is not, it is made for the next client.
    pub(super) fn encoded(&self, entry: &Arc<Entry>) -> Option<(Coding, Bytes)> {
        let mut codings = entry.head.is_compressible.then(|| self.codings())?.peekable();
        self.engine.compressor.request(entry, *codings.peek()?);
        codings.find_map(|coding| Some((coding, entry.encoded(coding).get()?.clone())))
    }
}
