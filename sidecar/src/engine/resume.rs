//! The rest of a body whose source has failed midway.
//!
//! The rest comes from the application, but only if it can be proved to belong to the same body. Otherwise the response
//! breaks off, so that no client gets the start of one version and the end of another.

use std::io;
use std::sync::Arc;

use http::StatusCode;
use http::header::{IF_RANGE, RANGE};
use hyper::body::Body as _;

use super::request::CacheRequest;
use crate::body::{self, Body};
use crate::origin::Origin;
use crate::policy::head::Head;
use crate::policy::range;

/// Can fetch the rest of one response's body.
pub struct Resumer {
    origin: Arc<Origin>,
    request: CacheRequest,
    head: Arc<Head>,
}

impl Resumer {
    /// For the body of the response to `request` that has this `head`.
    pub fn new(origin: &Arc<Origin>, request: &CacheRequest, head: Arc<Head>) -> Self {
        Self { origin: Arc::clone(origin), request: request.subrequest(), head }
    }

    /// The bytes from `start` to `end`. The proof that they belong to the same body is a strong validator, or else the
    /// `checksum` of the bytes before `start`.
    pub async fn rest(&self, start: u64, end: Option<u64>, checksum: Option<u32>) -> io::Result<Body> {
        let head = &*self.head;
        // A slice's offsets count from the start of the slice, and the application's from the start of the whole body.
        let base = self.request.slice.and(range::held(&head.headers)).map_or(0, |(slice, _)| slice.start);
        let start = base + start;
        let end = end.map(|end| base + end);

        let changed = || io::Error::other("the rest of the body cannot be had from the application");
        let mut message = self.request.message.clone();
        let validator = range::strong_validators(head).next().filter(|_| head.status == StatusCode::OK);
        match validator.zip(range::field(start..end.unwrap_or(u64::MAX))) {
            Some((validator, span)) => message.headers.extend([(IF_RANGE, validator.clone()), (RANGE, span)]),
            None if checksum.is_none() => return Err(changed()),
            None => {}
        }
        let sent = self.origin.send(self.request.upstream(), message, Body::default(), None).await;
        let (answer, rest) = sent.map_err(io::Error::other)?.into_parts();

        if answer.status == StatusCode::PARTIAL_CONTENT {
            let (held, len) = range::held(&answer.headers).ok_or_else(changed)?;
            let is_the_rest = held == (start..end.unwrap_or(len)) && range::agrees(head, &answer.headers);
            return if is_the_rest { Ok(body::cut(rest, 0, Some(held.end - start), None)) } else { Err(changed()) };
        }
        let count = end.map(|end| end - start);
        let may_be_same = rest.size_hint().exact() == end && range::agrees(head, &answer.headers);
        if answer.status != head.status {
            Err(changed())
        } else if range::is_same_version(head, &answer.headers) {
            Ok(body::cut(rest, start, count, None))
        } else if checksum.is_some() && may_be_same {
            Ok(body::cut(rest, start, count, checksum))
        } else {
            Err(changed())
        }
    }
}
