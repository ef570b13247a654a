//! The heads of a plain exchange, as bytes. Responses are read with the parser that hyper uses. Pure.

use std::mem::MaybeUninit;
use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TE, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, request};
use hyper::ext::ReasonPhrase;

use crate::policy::fields::{number, write_lines};
use crate::policy::request::signs_in_connection;
use crate::policy::target::Verbatim;

/// A response with more fields is left to hyper.
const MAX_FIELDS: usize = 64;
/// Room for the fields that the cache adds to a response.
const ADDED_FIELDS: usize = 3;

/// Where a response's body ends, and what becomes of the connection then.
#[derive(Clone, Copy, Debug)]
pub struct Framing {
    /// `None` for a chunked body.
    pub length: Option<u64>,
    pub is_last_on_connection: bool,
}

/// The head of a plain response, as it lies in the connection's buffer.
pub struct RawHead<'a> {
    pub status: StatusCode,
    /// The reason phrase, unless it is the usual one for the status.
    pub unusual_reason: Option<&'a str>,
    /// The fields that are not about the connection.
    pub fields: &'a [httparse::Header<'a>],
    pub framing: Framing,
    /// The bytes that the head takes.
    pub length: usize,
}

impl RawHead<'_> {
    /// The values of the lines with this name.
    pub fn values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.fields.iter().filter(move |field| field.name.eq_ignore_ascii_case(name)).map(|field| field.value)
    }
}

/// The head of a plain response, in the form that its reader has chosen.
pub enum PlainHead<R> {
    Parsed(Response<Framing>),
    /// What the reader has made of the [`RawHead`].
    Relayed(R, Framing),
}

pub enum Parsed<R> {
    Partial,
    Unusual,
    Plain(PlainHead<R>),
}

/// Whether a request that has no body can be written as it is, to any pooled connection.
pub fn is_plain(request: &request::Parts) -> bool {
    let needs_care = |name: &HeaderName| matches!(*name, CONNECTION | CONTENT_LENGTH | EXPECT | TE | UPGRADE);
    matches!(request.method, Method::GET | Method::HEAD)
        && request.uri.path().starts_with('/')
        && request.headers.contains_key(HOST)
        && !request.headers.keys().any(needs_care)
        && !signs_in_connection(&request.headers)
        && Verbatim::of(request).is_none()
}

pub fn request_bytes(request: &request::Parts) -> Vec<u8> {
    let (path, query) = (request.uri.path(), request.uri.query());
    let mark = if query.is_some() { "?" } else { "" };
    let line = [request.method.as_str(), " ", path, mark, query.unwrap_or_default(), " HTTP/1.1\r\n"];
    let mut bytes = write_lines(&line, &request.headers);
    bytes.extend_from_slice(b"\r\n");
    bytes
}

/// Takes the head of the response to a `method` out of `unread`, if that head is plain. The head is read into a map
/// unless `relay` makes something else of it.
pub fn parse<R>(unread: &mut BytesMut, method: &Method, relay: impl Fn(&RawHead) -> Option<R>) -> Parsed<R> {
    let (mut fields, mut parsed) = ([const { MaybeUninit::uninit() }; MAX_FIELDS], httparse::Response::new(&mut []));
    let config = httparse::ParserConfig::default();
    let length = match config.parse_response_with_uninit_headers(&mut parsed, unread, &mut fields) {
        Ok(httparse::Status::Partial) => return Parsed::Partial,
        Ok(httparse::Status::Complete(length)) => length,
        Err(_) => return Parsed::Unusual,
    };
    let Some(raw) = plain_head(parsed, method, length) else { return Parsed::Unusual };
    if let Some(relayed) = relay(&raw) {
        let framing = raw.framing;
        unread.advance(length);
        return Parsed::Plain(PlainHead::Relayed(relayed, framing));
    }
    let Some((mut response, fields)) = detach(&raw, unread.as_ptr().addr()) else { return Parsed::Unusual };
    fill_map(response.headers_mut(), fields, &unread.split_to(length).freeze());
    Parsed::Plain(PlainHead::Parsed(response))
}

/// The head that has been `parsed` from `length` bytes, if the end of its body is beyond doubt.
fn plain_head<'a>(parsed: httparse::Response<'a, 'a>, method: &Method, length: usize) -> Option<RawHead<'a>> {
    let status = StatusCode::from_u16(parsed.code?).ok().filter(|status| !status.is_informational())?;
    let (mut body_length, mut is_chunked, mut is_last_on_connection) = (None, false, false);
    let (fields, mut kept) = (parsed.headers, 0);
    for index in 0..fields.len() {
        let field = fields[index];
        let is_named = |name: &str| field.name.eq_ignore_ascii_case(name);
        let says = |word: &str| field.value.eq_ignore_ascii_case(word.as_bytes());
        if is_named("connection") && (says("keep-alive") || says("close")) {
            is_last_on_connection |= says("close");
        } else if is_named("transfer-encoding") && says("chunked") && !is_chunked {
            is_chunked = true;
        } else if is_named("connection") || is_named("te") || is_named("transfer-encoding") || is_named("upgrade") {
            return None;
        } else if !is_named("keep-alive") && !is_named("proxy-connection") {
            let stated = || number(field.value).filter(|bytes| *bytes < 1 << 62);
            if is_named("content-length") && body_length.replace(stated()?).is_some() {
                return None;
            }
            fields[kept] = field;
            kept += 1;
        }
    }
    let has_body = method != Method::HEAD && !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    let body_length = match (body_length, is_chunked) {
        (Some(_), true) => return None,
        _ if !has_body => Some(0),
        (None, false) => return None,
        (stated, _) => stated,
    };
    let framing = Framing { length: body_length, is_last_on_connection };
    let unusual_reason = parsed.reason.filter(|_| parsed.reason != status.canonical_reason());
    (parsed.version == Some(1)).then_some(RawHead { status, unusual_reason, fields: &fields[..kept], framing, length })
}

/// A field, with the place of its value in the head.
type Field = (HeaderName, Range<usize>);

/// The response without its fields, and those fields. Neither borrows the buffer, whose first byte is at `address`.
fn detach(raw: &RawHead, address: usize) -> Option<(Response<Framing>, Vec<Field>)> {
    let mut response = Response::new(raw.framing);
    *response.status_mut() = raw.status;
    if let Some(reason) = raw.unusual_reason {
        response.extensions_mut().insert(ReasonPhrase::try_from(reason.as_bytes()).ok()?);
    }
    let mut fields = Vec::with_capacity(raw.fields.len());
    for httparse::Header { name, value } in raw.fields {
        let start = if value.is_empty() { 0 } else { value.as_ptr().addr() - address };
        fields.push((HeaderName::from_bytes(name.as_bytes()).ok()?, start..start + value.len()));
    }
    Some((response, fields))
}

fn fill_map(headers: &mut HeaderMap, fields: Vec<Field>, head: &Bytes) {
    *headers = HeaderMap::with_capacity(fields.len() + ADDED_FIELDS);
    for (name, value) in fields {
        // The parser has let through only the bytes that a value may have.
        if let Ok(value) = HeaderValue::from_maybe_shared(head.slice(value)) {
            headers.append(name, value);
        }
    }
}
