//! Ranges of a body that is not stored whole. It is fetched and stored in slices, each an exchange of its own, and a
//! response is put together only from slices that a strong validator proves to be of one version.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_stream::try_stream;
use http::header::CONTENT_RANGE;
use http::{HeaderMap, Response, StatusCode};
use http_body_util::BodyExt;
use parking_lot::Mutex;

use super::exchange::{Exchange, Lookup};
use super::flights::FlightId;
use super::outcome::Outcome;
use super::sharing::announced_length;
use super::{Answer, partial};
use crate::body::{self, Body};
use crate::clock;
use crate::policy::head::{Head, Timing};
use crate::policy::range;
use crate::policy::vary::Variant;

const SLICE: u64 = 1 << 20;
/// How many of a response's slices are looked up before its head is sent.
const LOOKAHEAD: usize = 16;

pub fn span(index: u64) -> Range<u64> {
    index * SLICE..(index + 1) * SLICE
}

/// Whether a 206 with a body of `length` is that slice, of a version that can be told from others.
pub fn is_slice(head: &Head, index: u64, length: Option<u64>) -> bool {
    let is_it = |(held, len): (Range<u64>, u64)| {
        held == (span(index).start..span(index).end.min(len)) && length == Some(held.end - held.start)
    };
    range::held(&head.headers).is_some_and(is_it) && range::strong_validators(head).next().is_some()
}

/// The part that a response holds, and the length of the whole; unless its body is not as long as `Content-Range` says.
fn held(response: &Response<Body>) -> Option<(Range<u64>, u64)> {
    let is_sound =
        |(held, _): &(Range<u64>, u64)| announced_length(response).is_none_or(|it| it == held.end - held.start);
    range::held(response.headers()).filter(is_sound)
}

/// One version of a body, as one of its slices tells of it.
struct Version {
    head: Head,
    len: u64,
}

impl Version {
    fn has(&self, index: u64, slice: &HeaderMap) -> bool {
        range::is_same_version(&self.head, slice)
            && range::held(slice) == Some((span(index).start..span(index).end.min(self.len), self.len))
    }

    fn is_in(&self, index: u64, response: &Response<Body>) -> bool {
        held(response).is_some() && self.has(index, response.headers())
    }
}

impl Exchange {
    fn sliced(&self, index: u64) -> Self {
        let mut slice = self.plain();
        (slice.key, slice.slice) = (self.key.slice(index), Some(index));
        slice
    }

    async fn answer_slice(self) -> Answer {
        let mut lookup = self.lookup().await;
        match self.without_origin(&mut lookup) {
            Some(answer) => answer,
            None => self.collapse(lookup).await,
        }
    }

    /// The slice of `version`, or `None` if the origin has moved on from that.
    async fn slice_of(&self, version: &Version, index: u64) -> Option<Answer> {
        let mut slice = self.sliced(index);
        let (response, outcome) = slice.clone().answer_slice().await;
        if version.is_in(index, &response) {
            return Some((response, outcome));
        }
        if matches!(outcome, Outcome::Hit { .. }) {
            slice.ask.directives.no_cache = true;
            let (response, outcome) = slice.answer_slice().await;
            if version.is_in(index, &response) {
                return Some((response, outcome));
            }
        }
        self.engine.drop_page(&self.key);
        None
    }

    /// `offset` is in the first range that the request asks for.
    pub async fn by_slices(&self, lookup: Lookup, offset: u64) -> Answer {
        let flights = &self.engine.flights;
        let id = FlightId { key: self.key.slice(u64::MAX), ..self.flight_id(&[]) };
        // A slice that cannot be stored may cost a second request, and a personal download may be counted.
        let is_known = !self.ask.personal
            || self.engine.store.head(&self.key.slice(offset / SLICE), self.selecting()).await.is_some();
        let is_in_one = range::within_one(&self.request.headers, SLICE);
        if !flights.is_unshared(&id)
            && (is_known || is_in_one)
            && let Some(answer) = self.try_slices(&id, offset / SLICE).await
        {
            return answer;
        }
        self.fetch(lookup, flights.solo(None)).await
    }

    /// `None` if the request has to go to the origin as it is.
    async fn try_slices(&self, id: &FlightId, first: u64) -> Option<Answer> {
        let (mut response, mut outcome) = self.sliced(first).answer_slice().await;
        let is_part = [StatusCode::OK, StatusCode::PARTIAL_CONTENT].contains(&response.status());
        let Some((held, len)) = held(&response).filter(|_| is_part) else {
            let is_about_our_range =
                [StatusCode::PARTIAL_CONTENT, StatusCode::RANGE_NOT_SATISFIABLE].contains(&response.status());
            return (!is_about_our_range).then_some((response, outcome));
        };
        let is_stored = !matches!(outcome, Outcome::Fetched(_, Err(_)));
        self.engine.flights.set_unshared(id, outcome.is_unshareable());
        response.headers_mut().remove(CONTENT_RANGE);
        let timing = Timing { requested: clock::now(), received: clock::now() };
        let version = Version { head: Head::new(StatusCode::OK, response.headers(), timing, Variant::default()), len };
        if self.turn_to_not_modified(&version.head, &mut response) {
            return Some((response, outcome));
        }
        let ranges = range::requested(&self.request.headers, &version.head, len)?;
        let (parts, start) = response.into_parts();
        if let [wanted] = &ranges[..]
            && held.start <= wanted.start
            && wanted.end <= held.end
        {
            let mut part = Some(body::cut(start, wanted.start - held.start, Some(wanted.end - wanted.start), None));
            return Some((
                partial::response(parts.headers, len, &ranges, |_| part.take().unwrap_or_default()),
                outcome,
            ));
        }
        if !is_stored {
            return None;
        }
        // While the response can still be started over, make sure that the origin has the version of what is stored.
        let mut ready = vec![(first, start)];
        if let Some(index) = self.first_missing(&version, &ranges, first).await {
            let (missing, fetched) = self.slice_of(&version, index).await?;
            ready.push((index, missing.into_body()));
            outcome = fetched;
        }
        let source = Arc::new(Source { exchange: self.plain(), version, ready: Mutex::new(ready) });
        Some((partial::response(parts.headers, len, &ranges, |part| Arc::clone(&source).read(part)), outcome))
    }

    async fn first_missing(&self, version: &Version, ranges: &[Range<u64>], first: u64) -> Option<u64> {
        let needed = ranges.iter().flat_map(|range| range.start / SLICE..range.end.div_ceil(SLICE));
        for index in needed.filter(|index| *index != first).take(LOOKAHEAD).collect::<Vec<_>>() {
            let slice = self.sliced(index);
            let entry = self.engine.store.head(&slice.key, slice.selecting()).await;
            if !entry.is_some_and(|entry| slice.standing(&entry).is_usable() && version.has(index, &entry.head.headers))
            {
                return Some(index);
            }
        }
        None
    }
}

/// Where one response gets its slices.
struct Source {
    exchange: Exchange,
    version: Version,
    /// Those that it has opened already.
    ready: Mutex<Vec<(u64, Body)>>,
}

impl Source {
    async fn open(&self, index: u64) -> io::Result<Body> {
        if let Some((_, body)) = self.ready.lock().extract_if(.., |(ready, _)| *ready == index).next() {
            return Ok(body);
        }
        let slice = self.exchange.slice_of(&self.version, index).await;
        slice.map(|(response, _)| Response::into_body(response)).ok_or_else(|| io::Error::other("the body has changed"))
    }

    fn read(self: Arc<Self>, part: Range<u64>) -> Body {
        body::streamed(try_stream! {
            for index in part.start / SLICE..part.end.div_ceil(SLICE) {
                let (start, end) = (part.start.max(span(index).start), part.end.min(span(index).end));
                let mut slice = body::cut(self.open(index).await?, start - span(index).start, Some(end - start), None);
                while let Some(frame) = slice.frame().await {
                    yield frame?;
                }
            }
        })
    }
}
