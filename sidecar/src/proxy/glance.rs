//! A first look at an HTTP/1.1 request, with the parser that hyper uses. Whatever is not ordinary is left to hyper. Pure.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri};

use crate::policy::fields::number;

/// As many as hyper takes by default.
const MAX_FIELDS: usize = 100;

#[derive(Debug)]
pub enum Glance {
    Partial,
    /// Where it ends, and whether the connection goes on, is for hyper to say.
    Unusual,
    /// The request's head and body have these lengths. `get` is the request itself, if it is a GET with no body.
    Ordinary {
        head: usize,
        body: u64,
        get: Option<Request<()>>,
    },
}

pub fn glance(bytes: &Bytes) -> Glance {
    let (mut fields, mut parsed) = ([const { MaybeUninit::uninit() }; MAX_FIELDS], httparse::Request::new(&mut []));
    let head = match parsed.parse_with_uninit_headers(bytes, &mut fields) {
        Ok(httparse::Status::Partial) => return Glance::Partial,
        Ok(httparse::Status::Complete(head)) if parsed.version == Some(1) && parsed.method != Some("CONNECT") => head,
        _ => return Glance::Unusual,
    };
    let mut length = None;
    for httparse::Header { name, value } in &*parsed.headers {
        let is = |other: &str| name.eq_ignore_ascii_case(other);
        let is_usual = if is("content-length") {
            number(value).filter(|bytes| *bytes < 1 << 62).is_some_and(|bytes| length.replace(bytes).is_none())
        } else {
            !is("transfer-encoding")
                && !is("upgrade")
                && (!is("connection") || value.eq_ignore_ascii_case(b"keep-alive"))
        };
        if !is_usual {
            return Glance::Unusual;
        }
    }
    let get = (parsed.method == Some("GET") && length.is_none()).then(|| request(bytes, &parsed)).flatten();
    Glance::Ordinary { head, body: length.unwrap_or(0), get }
}

fn request(bytes: &Bytes, parsed: &httparse::Request) -> Option<Request<()>> {
    let mut request = Request::new(());
    *request.uri_mut() = Uri::from_maybe_shared(bytes.slice_ref(parsed.path?.as_bytes())).ok()?;
    // With room for X-Forwarded-For.
    *request.headers_mut() = HeaderMap::with_capacity(parsed.headers.len() + 1);
    for httparse::Header { name, value } in &*parsed.headers {
        let value = HeaderValue::from_maybe_shared(bytes.slice_ref(value)).ok()?;
        request.headers_mut().append(HeaderName::from_bytes(name.as_bytes()).ok()?, value);
    }
    Some(request)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_request_whose_end_is_beyond_doubt_is_ordinary() {
        for (line, fields, expected) in [
            ("GET / HTTP/1.1", "Connection: Keep-Alive\r\n", Some((0, true))),
            ("GET / HTTP/1.1", "Content-Length: 5\r\n", Some((5, false))),
            ("HEAD / HTTP/1.1", "", Some((0, false))),
            ("GET / HTTP/1.0", "", None),
            ("PRI * HTTP/2.0", "", None),
            ("GET / HTTP/1.1", "Connection: close\r\n", None),
            ("GET / HTTP/1.1", "Upgrade: websocket\r\n", None),
            ("POST / HTTP/1.1", "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n", None),
            ("POST / HTTP/1.1", "Content-Length: 5\r\ncontent-length: 5\r\n", None),
            ("POST / HTTP/1.1", "Content-Length: +5\r\n", None),
            ("POST / HTTP/1.1", "Content-Length: 99999999999999999999\r\n", None),
            ("POST / HTTP/1.1", "Content-Length : 5\r\n", None),
            ("POST / HTTP/1.1", "A: b\r\n Content-Length: 5\r\n", None),
        ] {
            let found = match glance(&format!("{line}\r\nHost: a\r\n{fields}\r\n").into()) {
                Glance::Ordinary { body, get, .. } => Some((body, get.is_some())),
                Glance::Unusual => None,
                Glance::Partial => panic!("{line}"),
            };
            assert_eq!(found, expected, "{line} {fields}");
        }
    }
}
