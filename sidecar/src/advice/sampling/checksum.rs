//! The checksum of a body, which is taken as the body streams by. Nothing is buffered or decoded.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use hyper::body::{Body as _, Frame, SizeHint};

use crate::body::Body;
use crate::policy::coding::Coding;
use crate::policy::fields::number;

/// A longer body is not compared, which also ends the work on an endless stream.
const MAX_BODY: u64 = 2 << 20;

/// The CRC-32 and the length of a body's content, in the form in which gzip ends with them.
pub type Checksum = [u8; 8];

/// Sums one body. A gzip body has the sum of its content in its last bytes. So it compares with an uncompressed body,
/// whatever time stamp or padding the compressor has added.
pub struct Summer {
    is_gzip: bool,
    crc: crc32fast::Hasher,
    last_bytes: Checksum,
    length: u64,
}

impl Summer {
    pub fn new(response: &HeaderMap) -> Self {
        let is_gzip = Coding::of_response(response) == Some(Coding::Gzip);
        Self { is_gzip, crc: crc32fast::Hasher::new(), last_bytes: Checksum::default(), length: 0 }
    }

    /// Returns `None` once the body is too long.
    pub fn add(mut self, data: &[u8]) -> Option<Self> {
        self.length += data.len() as u64;
        if self.length > MAX_BODY {
            return None;
        }
        if self.is_gzip {
            let count = data.len().min(size_of::<Checksum>());
            self.last_bytes.rotate_left(count);
            self.last_bytes[size_of::<Checksum>() - count..].copy_from_slice(&data[data.len() - count..]);
        } else {
            self.crc.update(data);
        }
        Some(self)
    }

    pub fn finish(self) -> Checksum {
        if self.is_gzip { self.last_bytes } else { (self.length << 32 | u64::from(self.crc.finalize())).to_le_bytes() }
    }
}

/// The coding in which a response's checksum is taken. Only checksums in the same coding can be compared.
pub fn summed_coding(response: &HeaderMap) -> &[u8] {
    let coding = response.get(CONTENT_ENCODING).filter(|_| Coding::of_response(response) != Some(Coding::Gzip));
    coding.map_or(&[], |coding| coding.as_bytes())
}

/// Has `done` called with the checksum when all of `body` has been read. It is not called for a body that is cut short.
pub fn watch(body: &mut Body, response: &HeaderMap, done: impl FnOnce(Checksum) + Send + Unpin + 'static) {
    let announced = response.get(CONTENT_LENGTH).and_then(|length| number(length.as_bytes()));
    let length = body.size_hint().exact().or(announced);
    if length == Some(0) || body.is_end_stream() {
        done(Summer::new(response).finish());
    } else if length.is_none_or(|length| length <= MAX_BODY) {
        let work = Some((Summer::new(response), done));
        *body = Body::new(Watched { body: std::mem::take(body), length, work });
    }
}

struct Watched<F> {
    body: Body,
    /// A writer that knows the length stops reading there, and so never sees the end of the stream.
    length: Option<u64>,
    work: Option<(Summer, F)>,
}

impl<F: FnOnce(Checksum) + Unpin> hyper::body::Body for Watched<F> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let Some((summer, done)) = self.work.take() else { return Poll::Ready(frame) };
        let (summer, has_ended) = match &frame {
            Some(Ok(frame)) => match frame.data_ref() {
                Some(data) => (summer.add(data), self.body.is_end_stream()),
                None => (Some(summer), true),
            },
            Some(Err(_)) => (None, true),
            None => (Some(summer), true),
        };
        match summer {
            Some(summer) if self.length.map_or(has_ended, |length| length == summer.length) => done(summer.finish()),
            Some(summer) => self.work = Some((summer, done)),
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::sync::mpsc;

    use flate2::{Compression, GzBuilder};
    use http_body_util::{BodyExt, StreamBody};

    use super::*;

    fn data(bytes: &[u8]) -> io::Result<Frame<Bytes>> {
        Ok(Frame::data(Bytes::copy_from_slice(bytes)))
    }

    /// The checksum that is reported after `count` frames have been read.
    async fn summed(
        header: Option<(&str, &str)>,
        frames: Vec<io::Result<Frame<Bytes>>>,
        count: usize,
    ) -> Option<Checksum> {
        let headers = header.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let mut body = Body::new(StreamBody::new(futures_util::stream::iter(frames)));
        let (report, reported) = mpsc::channel();
        watch(&mut body, &headers, move |checksum| report.send(checksum).unwrap());
        for _ in 0..count {
            body.frame().await;
        }
        reported.try_recv().ok()
    }

    #[tokio::test]
    async fn a_page_has_one_checksum_however_it_is_framed_or_gzipped() {
        let plain = summed(None, vec![data(b"a page")], 2).await;
        assert!(plain.is_some());
        assert_ne!(summed(None, vec![data(b"a pace")], 2).await, plain);
        assert_eq!(summed(Some(("content-length", "6")), vec![data(b"a p"), data(b"age")], 2).await, plain);
        assert_eq!(summed(None, vec![data(b"a page"), Ok(Frame::trailers(HeaderMap::new()))], 2).await, plain);
        for (time, frame_size) in [(1, 3), (2, 100)] {
            let mut encoder = GzBuilder::new().mtime(time).write(Vec::new(), Compression::fast());
            encoder.write_all(b"a page").unwrap();
            let frames = encoder.finish().unwrap().chunks(frame_size).map(data).collect();
            assert_eq!(summed(Some(("content-encoding", "gzip")), frames, 100).await, plain);
        }
    }

    #[tokio::test]
    async fn a_body_that_is_cut_short_left_unread_or_endless_has_none() {
        assert_eq!(summed(None, vec![data(b"a"), Err(io::ErrorKind::UnexpectedEof.into())], 3).await, None);
        assert_eq!(summed(Some(("content-length", "6")), vec![data(b"a")], 3).await, None);
        assert_eq!(summed(None, vec![data(b"a"), data(b"b")], 1).await, None);
        assert_eq!(summed(None, (0..3).map(|_| data(&vec![0; 1 << 20])).collect(), 4).await, None);
    }

    #[tokio::test]
    async fn the_body_keeps_its_length_and_its_bytes() {
        let mut body = crate::body::full("a page");
        watch(&mut body, &HeaderMap::new(), |_| ());
        assert_eq!(body.size_hint().exact(), Some(6));
        assert_eq!(body.collect().await.unwrap().to_bytes(), "a page");
    }
}
