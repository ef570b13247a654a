//! The body of a cached page's response. Where the store fails a body midway, the rest is [resumed](Resumer).

use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_stream::try_stream;
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::sync::oneshot;

use crate::body::{self, Body};
use crate::engine::request::CacheRequest;
use crate::engine::resume::Resumer;
use crate::engine::source::PageContent;
use crate::origin::Origin;
use crate::policy::head::Head;
use crate::store::{BlobReader, Cut, Opened, Tap};

/// The whole body of the page that has this `head`.
pub fn whole(
    origin: &Arc<Origin>,
    request: &CacheRequest,
    head: Arc<Head>,
    length: Option<u64>,
    content: PageContent,
) -> Body {
    match content {
        PageContent::Arriving { .. } if length == Some(0) => Body::default(),
        PageContent::Arriving { tap, overflow } => arriving(tap, overflow, length, Resumer::new(origin, request, head)),
        whole => {
            let length = length.unwrap_or(0);
            parts(origin, request, head, length, whole)(0..length)
        }
    }
}

/// Returns a function that reads a part of the body, which has `length` bytes.
pub fn parts(
    origin: &Arc<Origin>,
    request: &CacheRequest,
    head: Arc<Head>,
    length: u64,
    mut content: PageContent,
) -> impl FnMut(Range<u64>) -> Body {
    move |part| match &mut content {
        PageContent::Stored { body: Opened::Memory(bytes), .. } => {
            body::full(bytes.slice(part.start as usize..part.end as usize))
        }
        PageContent::Stored { body: Opened::Disk(reader), .. } => {
            from_disk(reader.clone(), part, Resumer::new(origin, request, Arc::clone(&head)))
        }
        PageContent::Sliced(read) => read(part),
        PageContent::Arriving { tap, overflow } => {
            let body =
                arriving(tap.clone(), overflow.take(), Some(length), Resumer::new(origin, request, Arc::clone(&head)));
            body::cut(body, part.start, Some(part.end - part.start), None)
        }
    }
}

fn from_disk(reader: BlobReader, mut part: Range<u64>, resumer: Resumer) -> Body {
    body::streamed(try_stream! {
        while !part.is_empty() {
            let Ok(mut data) = reader.read(part.start).await else { break };
            data.truncate(usize::try_from(part.end - part.start).unwrap_or(usize::MAX));
            part.start += data.len() as u64;
            yield Frame::data(data);
        }
        if !part.is_empty() {
            let mut rest = resumer.rest(part.start, Some(part.end), None).await?;
            while let Some(frame) = rest.frame().await {
                yield frame?;
            }
        }
    })
}

fn arriving(mut tap: Tap, overflow: Option<oneshot::Receiver<Body>>, length: Option<u64>, resumer: Resumer) -> Body {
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
        // After damage on disk, this reader is not at the place where an overflow would start.
        let overflow = match overflow.filter(|_| cut != Some(Cut::Damaged)) {
            Some(overflow) => overflow.await.ok(),
            None => None,
        };
        let mut rest = match (overflow, cut) {
            (Some(overflow), _) => overflow,
            (None, None) => Body::default(),
            (None, Some(Cut::Broken)) => Err(io::Error::other("the application broke off"))?,
            (None, Some(_)) if length == Some(offset) => Body::default(),
            (None, Some(Cut::NoRoom(checksum))) => resumer.rest(offset, length, Some(checksum)).await?,
            (None, Some(Cut::Damaged)) => resumer.rest(offset, length, None).await?,
        };
        while let Some(frame) = rest.frame().await {
            yield frame?;
        }
    })
}
