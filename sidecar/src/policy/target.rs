//! Request targets that applications take, but that the `http` crate's `Uri` does not.
//!
//! Browsers and scripts send bytes such as `"` in a query, or text that is not UTF-8. Inside the sidecar such a byte is
//! percent-encoded. The application still gets the target as it was sent, since it may sign or compare those bytes.

use bytes::Bytes;
use http::{Uri, request};

/// A target as the client sent it. It travels in the extensions of a request whose `Uri` had to be escaped.
#[derive(Clone, Debug, PartialEq)]
pub struct Verbatim {
    /// The path and the query as they stand in the request's `Uri`.
    pub escaped: Bytes,
    pub sent: Bytes,
}

impl Verbatim {
    /// The target that the client sent, unless the request has been given another target since.
    pub fn of(message: &request::Parts) -> Option<&Self> {
        let is_current = |verbatim: &&Self| {
            message.uri.path_and_query().is_some_and(|it| it.as_str().as_bytes() == verbatim.escaped)
        };
        message.extensions.get().filter(is_current)
    }
}

/// Escapes the target in the request line at the start of `bytes`, and makes each gap in that line one space.
/// Returns `None` if the line needs neither, has not all come yet, or cannot be mended in that way.
pub fn repair_request_line(bytes: &[u8]) -> Option<(Bytes, Option<Verbatim>)> {
    let start = bytes.iter().position(|byte| !matches!(byte, b'\r' | b'\n'))?;
    let end = start + bytes[start..].iter().position(|byte| *byte == b'\n')?;
    let line = bytes[start..end].strip_suffix(b"\r").unwrap_or(&bytes[start..end]);
    let words: Vec<_> = line.split(|byte| *byte == b' ').filter(|word| !word.is_empty()).collect();
    let [method, target, version] = words[..] else { return None };

    // A fragment is for the browser alone, and `Uri` would drop it too.
    let target = target.split(|byte| *byte == b'#').next()?;
    let escaped = escape(target);
    let repaired = [method, b" ", escaped.as_bytes(), b" ", version].concat();
    let uri = Uri::try_from(&escaped).ok().filter(|_| repaired != line && !line.starts_with(b" "))?;
    let verbatim = uri.path_and_query().filter(|_| escaped.as_bytes() != target).and_then(|path_and_query| {
        // In an absolute target, the scheme and the host come first. They needed no escape, or `Uri` would have failed.
        let sent = target.get(escaped.strip_suffix(path_and_query.as_str())?.len()..)?;
        Some(Verbatim { escaped: path_and_query.as_str().to_owned().into(), sent: Bytes::copy_from_slice(sent) })
    });
    Some(([&bytes[..start], &repaired, &bytes[start + line.len()..]].concat().into(), verbatim))
}

fn escape(target: &[u8]) -> String {
    let mut escaped = String::with_capacity(target.len());
    let mut is_in_query = false;
    for chunk in target.utf8_chunks() {
        for character in chunk.valid().chars() {
            is_in_query |= character == '?';
            match (character, is_in_query) {
                ('<' | '>', _) | ('`', false) | ('"', true) => escaped += &format!("%{:02X}", u32::from(character)),
                _ => escaped.push(character),
            }
        }
        escaped.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_uri_cannot_hold_is_escaped() {
        /// The repaired line, and the target that the application is to get.
        type Repair<'a> = Option<(&'a str, &'a [u8])>;
        let cases: [(&[u8], Repair); 9] = [
            (br#"GET /a?q={"b":1} HTTP/1.1"#, Some(("GET /a?q={%22b%22:1} HTTP/1.1", br#"/a?q={"b":1}"#))),
            (b"PUT /<`\">?`<#top HTTP/1.0", Some(("PUT /%3C%60\"%3E?`%3C HTTP/1.0", b"/<`\">?`<"))),
            (b"GET /caf\xe9/\xc3\xa9 HTTP/1.1", Some(("GET /caf%E9/\u{e9} HTTP/1.1", b"/caf\xe9/\xc3\xa9"))),
            (b"GET http://a/b?\" HTTP/1.1", Some(("GET http://a/b?%22 HTTP/1.1", b"/b?\""))),
            (b"GET  /a   HTTP/1.1", Some(("GET /a HTTP/1.1", b""))),
            (b"GET /{a}|\"?^[]\\ HTTP/1.1", None),
            (b"GET /a b\" HTTP/1.1", None),
            (b"GET /a?\"\r\" HTTP/1.1", None),
            (b"GET /\x00?\" HTTP/1.1", None),
        ];
        for (line, expected) in cases {
            let found = repair_request_line(&[b"\r\n", line, b"\r\nHost: <\r\n"].concat());
            let found = found.map(|(bytes, verbatim)| (bytes, verbatim.map(|it| it.sent).unwrap_or_default()));
            let expected =
                expected.map(|(line, sent)| (format!("\r\n{line}\r\nHost: <\r\n").into(), Bytes::from(sent)));
            assert_eq!(found, expected, "{}", line.escape_ascii());
        }
    }
}
