//! Ranges of a body that is not stored whole.
//!
//! Such a body is fetched and stored in [slices](crate::policy::slice), each by a subrequest of its own. A response is put
//! together only from slices that a strong validator proves to be of one version.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_stream::try_stream;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, Method, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::collapse::Collapser;
use super::deliver::Delivery;
use super::invalidate::Invalidator;
use super::lookup::Lookup;
use super::refresh::Refresher;
use super::report::Outcome;
use super::request::CacheRequest;
use super::shareable::ShareablePages;
use super::source::{Fields, Page, PageContent, ReadPart, Source, Sourced};
use super::unsliceable::Unsliceable;
use crate::body::{self, Body};
use crate::clock;
use crate::policy::head::{Head, Timing};
use crate::policy::vary::Variant;
use crate::policy::{conditional, range, slice, storable};
use crate::store::{Entry, Store, Tap};

/// How many of a response's slices are looked up before the response's header is sent.
const LOOKAHEAD: usize = 16;
/// How long a range waits for the end of a body of unknown length. After that, the client gets the whole body.
const LENGTH_PATIENCE: Duration = Duration::from_secs(5);

pub struct Slicer {
    pub(super) store: Arc<Store>,
    pub(super) unsliceable: Unsliceable,
    /// Whether any range has been asked for. Until then, a miss is spared a second lookup, for its first slice.
    pub(super) has_sliced: AtomicBool,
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

fn is_usable(request: &CacheRequest, slice: &Entry) -> bool {
    request.may_have(&slice.head) && request.standing(slice).is_usable()
}

/// The length of a body that is arriving, once all of it has come.
async fn length_at_end(mut tap: Tap) -> Option<u64> {
    let mut length = 0;
    while let Some(data) = tap.read(length).await.ok()? {
        length += data.len() as u64;
    }
    Some(length)
}

impl Slicer {
    /// Answers a request from slices: a range, or the whole of a body whose slices are stored. Returns `None` if the request
    /// has to go to the application as it is.
    pub async fn answer(self: &Arc<Self>, request: &CacheRequest) -> Option<Sourced> {
        let headers = &request.message.headers;
        let Some(offset) = range::first_offset(headers).filter(|_| request.may_fill()) else {
            return if self.has_sliced.load(Ordering::Relaxed) {
                Box::pin(self.answer_whole(request)).await
            } else {
                None
            };
        };
        self.has_sliced.store(true, Ordering::Relaxed);
        let first = offset / slice::SIZE;
        if self.unsliceable.is_marked(&self.store, request) {
            return None;
        }
        // A slice that cannot be stored may cost a second request. An application may count a personal download, and a
        // request that is not clean must reach the application first as it was sent.
        let is_safe_to_try = match request.is_clean() {
            true => !request.facts.is_personal || range::within_one(headers, slice::SIZE),
            false => !request.facts.is_personal && self.shareable.is_shareable(request.page_id()) == Some(true),
        };
        let is_safe_to_try = is_safe_to_try || self.stored_slice(request, first).await.is_some();
        if is_safe_to_try { Box::pin(self.assemble(request, first)).await } else { None }
    }

    /// Answers a request with no range, if the page's first slices and its last are stored, fresh, and of one version.
    async fn answer_whole(self: &Arc<Self>, request: &CacheRequest) -> Option<Sourced> {
        let first = self.stored_slice(request, 0).await.filter(|entry| is_usable(request, entry))?;
        let (_, len) = range::held(&first.head.headers)?;
        let version = Version { head: Arc::clone(&first.head), len };
        let needed = [len - 1..len, 0..len];
        match self.first_missing(request, &version, &needed, 0).await {
            Some(_) => None,
            None => self.assemble(request, 0).await,
        }
    }

    /// Finishes the answer to a request for a range that did not come from slices.
    pub async fn after_fetch(&self, request: &CacheRequest, sourced: &mut Sourced) {
        match &mut sourced.source {
            Source::Unstored(response) => self.unsliceable.note_passed(request, response),
            // A range can be cut only from a body of known length. So this waits a little for the end of the body.
            Source::Cached(Page {
                head, length: length @ None, content: PageContent::Arriving { tap, .. }, ..
            }) if head.status == StatusCode::OK && !storable::is_live(head, None, clock::now()) => {
                *length = timeout(LENGTH_PATIENCE, length_at_end(tap.clone())).await.ok().flatten();
            }
            Source::Cached(_) => {}
        }
    }

    /// Gets the slice `first`, and then decides from its headers where the other slices come from.
    async fn assemble(self: &Arc<Self>, request: &CacheRequest, first: u64) -> Option<Sourced> {
        let ticket = self.store.ticket();
        let first_request = subrequest(request, first);
        let sourced = self.find_slice(&first_request).await;
        // An application that knows no ranges sends the whole page, from which delivery cuts the range.
        if let Source::Cached(page) = &sourced.source
            && !page.head.headers.contains_key(CONTENT_RANGE)
        {
            return (!request.needs_own_redirect(&page.head)).then_some(sourced);
        }
        let answer = self.delivered(&first_request, sourced);
        let status = answer.response.status();
        let is_refused = matches!(answer.outcome, Outcome::Fetched(_, Err(_)));
        if answer.outcome.is_unshareable() && (status == StatusCode::PARTIAL_CONTENT || !request.is_clean()) {
            self.unsliceable.mark(request, &answer.response, ticket);
        }
        if is_refused && !request.is_clean() {
            return None;
        }
        let is_part = matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT);
        let Some((held, len)) = answer.held().filter(|_| is_part) else {
            let is_about_the_slice = matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE);
            return (!is_about_the_slice).then(|| Sourced::unstored(answer.response, answer.outcome));
        };
        let mut outcome = answer.outcome;
        let (mut parts, first_body) = answer.response.into_parts();
        parts.status = StatusCode::OK;
        parts.headers.remove(CONTENT_RANGE);
        parts.headers.insert(CONTENT_LENGTH, len.into());
        let timing = Timing { requested: clock::now(), received: clock::now() };
        let head = Arc::new(Head::new(StatusCode::OK, &parts.headers, timing, Variant::default()));

        let headers = &request.message.headers;
        // A client that has the page already, or asks only for its header, is sent none of the body.
        let needs_no_body = request.message.method == Method::HEAD || conditional::is_not_modified(headers, &head);
        let ranges = match headers.contains_key(RANGE) {
            _ if needs_no_body => Vec::new(),
            true => range::requested(headers, &head, len)?,
            false => std::iter::once(0..len).collect(),
        };
        let is_in_first = matches!(&ranges[..], [only] if held.start <= only.start && only.end <= held.end);
        let read: ReadPart = if needs_no_body || is_in_first {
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

    /// Takes the subrequest for one slice through the phases from lookup to follow-up.
    async fn find_slice(&self, slice: &CacheRequest) -> Sourced {
        let mut lookup = Lookup::of(&self.store, slice).await;
        let sourced = match lookup.answer_without_fetch(slice) {
            Some(sourced) => sourced,
            None => self.collapser.fetch_or_wait(&Arc::new(slice.clone()), lookup).await,
        };
        self.refresher.follow_up(slice, &sourced);
        sourced
    }

    fn delivered(&self, slice: &CacheRequest, sourced: Sourced) -> SliceAnswer {
        SliceAnswer { outcome: sourced.outcome, response: self.delivery.deliver(slice, sourced) }
    }

    /// The slice `index` of `version`. If the application has moved on from that version, the page is dropped.
    async fn slice_of(&self, request: &CacheRequest, version: &Version, index: u64) -> Option<SliceAnswer> {
        let mut slice = subrequest(request, index);
        let mut answer = self.delivered(&slice, self.find_slice(&slice).await);
        // The stored slice may be the one that is out of date.
        if !version.is_in(index, &answer) && matches!(answer.outcome, Outcome::Hit { .. }) {
            slice.facts.directives.no_cache = true;
            answer = self.delivered(&slice, self.find_slice(&slice).await);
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
            let is_good = |entry: Arc<Entry>| is_usable(request, &entry) && version.has(index, &entry.head.headers);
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
