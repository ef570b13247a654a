//! Undoes a transfer coding other than `chunked`, which hyper undoes (RFC 9112 7).
//!
//! A transfer coding belongs to one connection, and its header is not passed on. So a body that kept the coding would
//! reach the other side, or the store, with nothing to say that it is compressed.

use std::io::{self, Write};

use async_stream::try_stream;
use bytes::{Buf, Bytes};
use flate2::write::{MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::TRANSFER_ENCODING;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};

use crate::body::{self, Body};
use crate::policy::fields::members;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TransferCoding {
    Gzip,
    Deflate,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("its Transfer-Encoding is not supported; use chunked, alone or after one of gzip and deflate")]
pub struct Unsupported;

impl TransferCoding {
    /// The coding that a message's body has besides `chunked`. A name that is no known compression is passed over.
    pub fn of(headers: &HeaderMap) -> Result<Option<Self>, Unsupported> {
        let mut found = None;
        for name in members(headers, TRANSFER_ENCODING) {
            let coding = match &name.to_ascii_lowercase()[..] {
                b"gzip" | b"x-gzip" => Self::Gzip,
                b"deflate" => Self::Deflate,
                b"compress" | b"x-compress" | b"br" | b"zstd" => return Err(Unsupported),
                _ => continue,
            };
            if found.replace(coding).is_some() {
                return Err(Unsupported);
            }
        }
        Ok(found)
    }

    /// The body without this coding. It is decoded piece by piece as it is read, so a bomb takes no more memory.
    pub fn decode(self, mut body: Body) -> Body {
        if body.is_end_stream() {
            return body;
        }
        let mut decoder = match self {
            Self::Gzip => Decoder::Gzip(MultiGzDecoder::new(Vec::new())),
            Self::Deflate => Decoder::Deflate(ZlibDecoder::new(Vec::new())),
        };
        body::streamed(try_stream! {
            let mut trailers = None;
            while let Some(frame) = body.frame().await {
                let mut data = frame?.into_data().unwrap_or_else(|other| {
                    trailers = Some(other);
                    Bytes::new()
                });
                while !data.is_empty() {
                    yield Frame::data(decoder.step(&mut data)?);
                }
            }
            yield Frame::data(decoder.finish()?);
            if let Some(trailers) = trailers {
                yield trailers;
            }
        })
    }
}

enum Decoder {
    Gzip(MultiGzDecoder<Vec<u8>>),
    Deflate(ZlibDecoder<Vec<u8>>),
}

impl Decoder {
    /// Decodes some of `data`, and takes that off its start. One `write` fills no more than the decoder's own buffer.
    fn step(&mut self, data: &mut Bytes) -> io::Result<Bytes> {
        let writer: &mut dyn Write = match self {
            Self::Gzip(decoder) => decoder,
            Self::Deflate(decoder) => decoder,
        };
        match writer.write(data)? {
            0 => return Err(io::Error::other("the body goes on after the end of its transfer coding")),
            count => data.advance(count),
        }
        writer.flush()?;
        let decoded = match self {
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Deflate(decoder) => decoder.get_mut(),
        };
        Ok(std::mem::take(decoded).into())
    }

    fn finish(self) -> io::Result<Bytes> {
        match self {
            Self::Gzip(decoder) => decoder.finish().map(Bytes::from),
            Self::Deflate(decoder) => decoder.finish().map(Bytes::from),
        }
    }
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::write::{GzEncoder, ZlibEncoder};

    use super::*;
    use crate::policy::fixtures::headers;

    #[test]
    fn one_compression_is_supported() {
        for (codings, expected) in [
            ("chunked", Ok(None)),
            ("identity, chunked", Ok(None)),
            ("GZIP, chunked", Ok(Some(TransferCoding::Gzip))),
            ("deflate", Ok(Some(TransferCoding::Deflate))),
            ("gzip, gzip, chunked", Err(Unsupported)),
            ("compress, chunked", Err(Unsupported)),
        ] {
            assert_eq!(TransferCoding::of(&headers(&format!("transfer-encoding: {codings}"))), expected, "{codings}");
        }
    }

    #[tokio::test]
    async fn a_bomb_is_decoded_in_small_pieces_and_a_cut_body_fails() {
        let original = vec![7; 4 << 20];
        let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
        let mut zlib = ZlibEncoder::new(Vec::new(), Compression::default());
        gzip.write_all(&original).and_then(|()| zlib.write_all(&original)).unwrap();
        let gzipped = gzip.finish().unwrap();
        for (coding, encoded) in
            [(TransferCoding::Gzip, gzipped.clone()), (TransferCoding::Deflate, zlib.finish().unwrap())]
        {
            let mut body = coding.decode(body::full(encoded));
            let mut decoded = Vec::new();
            while let Some(frame) = body.frame().await {
                let piece = frame.unwrap().into_data().unwrap();
                assert!(piece.len() <= 256 << 10, "{coding:?} gave {} bytes at once", piece.len());
                decoded.extend_from_slice(&piece);
            }
            assert!(decoded == original, "{coding:?}");
        }
        let cut = body::full(gzipped[..gzipped.len() - 9].to_vec());
        assert!(TransferCoding::Gzip.decode(cut).collect().await.is_err());
    }
}
