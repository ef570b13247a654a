//! Ranges of a body that is not stored whole.
//!
//! Such a body is fetched and stored in [slices](crate::policy::slice), each by a subrequest of its own. A response is put
//! together only from slices that a strong validator proves to be of one version.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_stream::try_stream;
use http::header::CONTENT_RANGE;
use http::{HeaderMap, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use parking_lot::Mutex;

use super::collapse::Collapser;
use super::deliver::Delivery;
use super::flights::{FlightId, Flights};
use super::invalidate::Invalidator;
use super::lookup::Lookup;
use super::refresh::Refresher;
use super::report::Outcome;
use super::request::CacheRequest;
use super::shareable::ShareablePages;
use super::source::{Fields, Page, PageContent, ReadPart, Sourced};
use crate::body::{self, Body};
use crate::clock;
use crate::policy::head::{Head, Timing};
use crate::policy::vary::Variant;
use crate::policy::{conditional, range, slice};
use crate::store::{Entry, Store};

/// How many of a response's slices are looked up before the response's header is sent.
const LOOKAHEAD: usize = 16;

pub struct Slicer {
    pub(super) store: Arc<Store>,
    pub(super) flights: Arc<Flights>,
    pub(super) shareable: Arc<ShareablePages>,
    pub(super) collapser: Collapser,
    pub(super) refresher: Arc<Refresher>,
    pub(super) delivery: Delivery,
    pub(super) invalidator: Invalidator,
}

/// The answer to the subrequest for one slice.
struct SliceAnswer {
    response: Response<Body>,
    outcome: Outcome,
}

impl SliceAnswer {
    /// The part that the response holds, and the length of the whole body. It is `None` if the response does not say, or
    /// if its body is not as long as it says.
    fn held(&self) -> Option<(Range<u64>, u64)> {
        let length = self.response.body().size_hint().exact();
        range::held(self.response.headers())
            .filter(|(held, _)| length.is_none_or(|length| length == held.end - held.start))
    }
}

/// One version of a body, as one of its slices describes it.
struct Version {
    head: Arc<Head>,
    len: u64,
}

impl Version {
    /// Whether a response with these fields is the slice `index` of this version.
    fn has(&self, index: u64, fields: &HeaderMap) -> bool {
        range::is_same_version(&self.head, fields)
            && range::held(fields) == Some((slice::within(index, self.len), self.len))
    }

    fn is_in(&self, index: u64, answer: &SliceAnswer) -> bool {
        answer.held().is_some() && self.has(index, answer.response.headers())
    }
}

/// The subrequest for one slice of the page that `request` is for.
fn subrequest(request: &CacheRequest, index: u64) -> CacheRequest {
    CacheRequest { key: request.key.slice(index), slice: Some(index), ..request.subrequest() }
}

impl Slicer {
    /// Answers a request for a range from slices. Returns `None` if the request has to go to the application as it is.
    pub async fn answer_range(self: &Arc<Self>, request: &CacheRequest) -> Option<Sourced> {
        let headers = &request.message.headers;
        let offset = range::first_offset(headers).filter(|_| request.may_fill())?;
        let first = offset / slice::SIZE;
        // This id stands for all of the page's slices, since no body has a slice of that number.
        let id = FlightId { key: request.key.slice(u64::MAX), ..FlightId::new(request, &[]) };
        if self.flights.is_unshared(&id) {
            return None;
        }
        // A slice that cannot be stored may cost a second request. An application may count a personal download, and a
        // request that is not clean must reach the application first as it was sent.
        let is_safe_to_try = match request.is_clean() {
            true => !request.facts.is_personal || range::within_one(headers, slice::SIZE),
            false => !request.facts.is_personal && self.shareable.is_shareable(request.page_id()) == Some(true),
        };
        let is_safe_to_try = is_safe_to_try || self.stored_slice(request, first).await.is_some();
        if is_safe_to_try { self.assemble(request, &id, first).await } else { None }
    }

    /// Gets the slice `first`, and then decides from its headers where the other slices come from.
    async fn assemble(self: &Arc<Self>, request: &CacheRequest, id: &FlightId, first: u64) -> Option<Sourced> {
        let answer = self.answer_slice(&subrequest(request, first)).await;
        let status = answer.response.status();
        let is_refused = matches!(answer.outcome, Outcome::Fetched(_, Err(_)));
        if !request.is_clean() && (is_refused || status.is_redirection()) {
            return None;
        }
        let is_part = matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT);
        let Some((held, len)) = answer.held().filter(|_| is_part) else {
            let is_about_the_slice = matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE);
            return (!is_about_the_slice).then(|| Sourced::unstored(answer.response, answer.outcome));
        };
        let mut outcome = answer.outcome;
        self.flights.set_unshared(id, outcome.is_unshareable());
        let (mut parts, first_body) = answer.response.into_parts();
        parts.headers.remove(CONTENT_RANGE);
        let timing = Timing { requested: clock::now(), received: clock::now() };
        let head = Arc::new(Head::new(StatusCode::OK, &parts.headers, timing, Variant::default()));

        let headers = &request.message.headers;
        // A client that has the page already is sent none of it.
        let is_not_modified = conditional::is_not_modified(headers, &head);
        let ranges = if is_not_modified { Vec::new() } else { range::requested(headers, &head, len)? };
        let is_in_first = matches!(&ranges[..], [only] if held.start <= only.start && only.end <= held.end);
        let read: ReadPart = if is_not_modified || is_in_first {
            let mut unread = first_body;
            Box::new(move |part| {
                body::cut(std::mem::take(&mut unread), part.start - held.start, Some(part.end - part.start), None)
            })
        } else if is_refused {
            return None;
        } else {
            let version = Version { head: Arc::clone(&head), len };
            let mut opened = vec![(first, first_body)];
            // While the response can still be started over, check that the application has the stored version.
            if let Some(index) = self.first_missing(request, &version, &ranges, first).await {
                let missing = self.slice_of(request, &version, index).await?;
                opened.push((index, missing.response.into_body()));
                outcome = missing.outcome;
            }
            let reader =
                SliceReader { slicer: Arc::clone(self), request: request.subrequest(), version, opened: opened.into() };
            let reader = Arc::new(reader);
            Box::new(move |part| Arc::clone(&reader).read(part))
        };
        let page = Page { head, length: Some(len), fields: Fields::OfSlice(parts), content: PageContent::Sliced(read) };
        Some(Sourced::cached(page, outcome))
    }

    /// Takes the subrequest for one slice through the phases from lookup to delivery.
    async fn answer_slice(&self, slice: &CacheRequest) -> SliceAnswer {
        let mut lookup = Lookup::of(&self.store, slice).await;
        let sourced = match lookup.answer_without_fetch(slice) {
            Some(sourced) => sourced,
            None => self.collapser.fetch_or_wait(slice, lookup).await,
        };
        self.refresher.follow_up(slice, &sourced);
        SliceAnswer { outcome: sourced.outcome, response: self.delivery.deliver(slice, sourced) }
    }

    /// The slice `index` of `version`. If the application has moved on from that version, the page is dropped.
    async fn slice_of(&self, request: &CacheRequest, version: &Version, index: u64) -> Option<SliceAnswer> {
        let mut slice = subrequest(request, index);
        let mut answer = self.answer_slice(&slice).await;
        // The stored slice may be the one that is out of date.
        if !version.is_in(index, &answer) && matches!(answer.outcome, Outcome::Hit { .. }) {
            slice.facts.directives.no_cache = true;
            answer = self.answer_slice(&slice).await;
        }
        if version.is_in(index, &answer) {
            return Some(answer);
        }
        self.invalidator.drop_page(&request.key);
        None
    }

    /// The first of the other slices in `ranges` that the store cannot give in this version.
    async fn first_missing(
        &self,
        request: &CacheRequest,
        version: &Version,
        ranges: &[Range<u64>],
        first: u64,
    ) -> Option<u64> {
        let others = ranges.iter().flat_map(slice::covering).filter(|index| *index != first);
        for index in others.take(LOOKAHEAD).collect::<Vec<_>>() {
            let is_good =
                |entry: Arc<Entry>| request.standing(&entry).is_usable() && version.has(index, &entry.head.headers);
            if !self.stored_slice(request, index).await.is_some_and(is_good) {
                return Some(index);
            }
        }
        None
    }

    async fn stored_slice(&self, request: &CacheRequest, index: u64) -> Option<Arc<Entry>> {
        let slice = subrequest(request, index);
        self.store.head(&slice.key, slice.selector()).await
    }
}

/// Reads the slices of one response, as its client gets to them.
struct SliceReader {
    slicer: Arc<Slicer>,
    request: CacheRequest,
    version: Version,
    /// The slices that were opened before the response began, by their index.
    opened: Mutex<Vec<(u64, Body)>>,
}

impl SliceReader {
    async fn open(&self, index: u64) -> io::Result<Body> {
        if let Some((_, body)) = self.opened.lock().extract_if(.., |(opened, _)| *opened == index).next() {
            return Ok(body);
        }
        let answer = self.slicer.slice_of(&self.request, &self.version, index).await;
        answer.map(|answer| answer.response.into_body()).ok_or_else(|| io::Error::other("the body has changed"))
    }

    fn read(self: Arc<Self>, part: Range<u64>) -> Body {
        body::streamed(try_stream! {
            for index in slice::covering(&part) {
                let span = slice::span(index);
                let wanted = part.start.max(span.start)..part.end.min(span.end);
                let body = self.open(index).await?;
                let mut body = body::cut(body, wanted.start - span.start, Some(wanted.end - wanted.start), None);
                while let Some(frame) = body.frame().await {
                    yield frame?;
                }
            }
        })
    }
}
