//! The bodies that the cache sends. Where the store fails one midway, the rest comes from the origin, if that can be
//! proved to be the same body; otherwise the response breaks off.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_stream::try_stream;
use http::StatusCode;
use http::header::{IF_RANGE, RANGE};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};
use tokio::sync::oneshot;

use super::exchange::Exchange;
use crate::body::{self, Body};
use crate::policy::head::Head;
use crate::policy::range;
use crate::store::{Cut, Opened, Tap};

impl Exchange {
    /// A part of a stored body.
    pub fn read(&self, head: &Arc<Head>, content: &Opened, mut part: Range<u64>) -> Body {
        let reader = match content {
            Opened::Memory(bytes) => return body::full(bytes.slice(part.start as usize..part.end as usize)),
            Opened::Disk(reader) => reader.clone(),
        };
        let (exchange, head) = (self.plain(), Arc::clone(head));
        body::streamed(try_stream! {
            while !part.is_empty() {
                let Ok(mut data) = reader.read(part.start).await else { break };
                data.truncate(usize::try_from(part.end - part.start).unwrap_or(usize::MAX));
                part.start += data.len() as u64;
                yield Frame::data(data);
            }
            if !part.is_empty() {
                let mut rest = exchange.resume(&head, part.start, Some(part.end), None).await?;
                while let Some(frame) = rest.frame().await {
                    yield frame?;
                }
            }
        })
    }

    /// A body that is still arriving. `rest` brings what the fill could not take.
    pub fn tapped(
        &self,
        head: Arc<Head>,
        length: Option<u64>,
        mut tap: Tap,
        rest: Option<oneshot::Receiver<Body>>,
    ) -> Body {
        let exchange = self.plain();
        body::streamed(try_stream! {
            let mut offset = 0;
            let cut = loop {
                match tap.read(offset).await {
                    Ok(Some(data)) => {
                        offset += data.len() as u64;
                        yield Frame::data(data);
                    }
                    Ok(None) => break None,
                    Err(cut) => break Some(cut),
                }
            };
            drop(tap);
            let offered = match rest.filter(|_| cut != Some(Cut::Damaged)) {
                Some(rest) => rest.await.ok(),
                None => None,
            };
            let mut rest = match (offered, cut) {
                (Some(rest), _) => rest,
                (None, None) => Body::default(),
                (None, Some(Cut::Broken)) => Err(io::Error::other("the application broke off"))?,
                (None, Some(_)) if length == Some(offset) => Body::default(),
                (None, Some(Cut::NoRoom(checksum))) => exchange.resume(&head, offset, length, Some(checksum)).await?,
                (None, Some(Cut::Damaged)) => exchange.resume(&head, offset, length, None).await?,
            };
            while let Some(frame) = rest.frame().await {
                yield frame?;
            }
        })
    }

    /// The bytes from `start` to `end` of the body that `head` is for. The proof is a strong validator, or else the
    /// `checksum` of the bytes before `start`.
    pub async fn resume(&self, head: &Head, start: u64, end: Option<u64>, checksum: Option<u32>) -> io::Result<Body> {
        let base = self.slice.and(range::held(&head.headers)).map_or(0, |(slice, _)| slice.start);
        let (start, end) = (base + start, end.map(|end| base + end));
        let mut request = self.request.clone();
        let validator = range::strong_validators(head).next().filter(|_| head.status == StatusCode::OK);
        let changed = || io::Error::other("the rest of the body cannot be had from the application");
        match validator.zip(range::field(start..end.unwrap_or(u64::MAX))) {
            Some((validator, span)) => request.headers.extend([(IF_RANGE, validator.clone()), (RANGE, span)]),
            None if checksum.is_none() => return Err(changed()),
            None => {}
        }
        let sent = self.engine.origin.send(self.upstream(), request, Body::default(), None).await;
        let (answer, rest) = sent.map_err(io::Error::other)?.into_parts();
        let count = end.map(|end| end - start);
        if answer.status == StatusCode::PARTIAL_CONTENT {
            let (held, len) = range::held(&answer.headers).ok_or_else(changed)?;
            let is_the_rest =
                held.start == start && held.end == end.unwrap_or(len) && range::agrees(head, &answer.headers);
            return if is_the_rest { Ok(body::cut(rest, 0, Some(held.end - start), None)) } else { Err(changed()) };
        }
        let is_as_long = rest.size_hint().exact() == end;
        match checksum {
            _ if answer.status != head.status => Err(changed()),
            _ if range::is_same_version(head, &answer.headers) => Ok(body::cut(rest, start, count, None)),
            Some(_) if is_as_long && range::agrees(head, &answer.headers) => {
                Ok(body::cut(rest, start, count, checksum))
            }
            _ => Err(changed()),
        }
    }
}
