//! The syntax that many header fields share (RFC 9110 5.6).

use http::header::{AsHeaderName, DATE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::clock::{self, Millis};

const WEEKDAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// The members of a comma-separated list, over all of its lines. Commas in quoted strings do not separate.
pub fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| split_list(line.as_bytes()))
}

/// The members of a list such as `Accept-Encoding`, each with its weight in thousandths (RFC 9110 12.4.2).
pub fn weighted_members(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = (&[u8], u16)> {
    members(headers, name).map(|member| {
        let (name, parameter) = split_once(member, b';');
        let weight = parameter.map_or(Some(1.0), |parameter| {
            str::from_utf8(split_once(parameter, b'=').1?).ok()?.trim().parse::<f32>().ok()
        });
        (name.trim_ascii(), (weight.unwrap_or(0.0).clamp(0.0, 1.0) * 1000.0).round() as u16)
    })
}

/// Adds `member` to a list of names unless it is there, and puts the list on one line.
pub fn add_member(headers: &mut HeaderMap, name: HeaderName, member: HeaderValue) {
    if !headers.contains_key(&name) {
        headers.insert(name, member);
    } else if !members(headers, &name).any(|other| other.eq_ignore_ascii_case(member.as_bytes())) {
        let all: Vec<_> = members(headers, &name).chain([member.as_bytes()]).collect();
        if let Ok(line) = HeaderValue::from_bytes(&all.join(&b", "[..])) {
            headers.insert(name, line);
        }
    }
}

/// The members of one line of a comma-separated list.
pub fn split_list(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    // With a quote left open, nothing counts as quoted: a stray one must not hide a `private` after it.
    let mut quotes = Quotes::default();
    let has_quotes = line.contains(&b'"');
    if has_quotes {
        line.iter().for_each(|byte| quotes.step(*byte));
    }
    let balanced = has_quotes && !quotes.open;
    let mut quotes = Quotes::default();
    let separates = move |byte: &u8| {
        if balanced {
            quotes.step(*byte);
        }
        *byte == b',' && !quotes.open
    };
    line.split(separates).map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

#[derive(Default)]
struct Quotes {
    open: bool,
    escaped: bool,
}

impl Quotes {
    fn step(&mut self, byte: u8) {
        self.open ^= byte == b'"' && !self.escaped;
        self.escaped = self.open && byte == b'\\' && !self.escaped;
    }
}

/// A response's status line and fields in HTTP/1.1, without the empty line that ends them.
pub fn head_lines(status: StatusCode, headers: &HeaderMap) -> Vec<u8> {
    write_lines(&status_line(&status), headers)
}

/// The parts of a response's first line in HTTP/1.1.
pub fn status_line(status: &StatusCode) -> [&str; 5] {
    ["HTTP/1.1 ", status.as_str(), " ", status.canonical_reason().unwrap_or_default(), "\r\n"]
}

/// The parts of a message's first line, and then its fields. The result has room for the empty line that ends them.
pub fn write_lines(first_line: &[&str], headers: &HeaderMap) -> Vec<u8> {
    let length: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    let mut bytes = Vec::with_capacity(first_line.iter().map(|part| part.len()).sum::<usize>() + length + 2);
    first_line.iter().for_each(|part| bytes.extend_from_slice(part.as_bytes()));
    for (name, value) in headers {
        bytes.extend_from_slice(name.as_str().as_bytes());
        bytes.extend_from_slice(b": ");
        bytes.extend_from_slice(value.as_bytes());
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

/// Whether [`head_lines`] are all that hyper would write. It adds a date to a response that has none.
pub fn can_write_directly(status: StatusCode, headers: &HeaderMap) -> bool {
    can_write_status(status) && headers.contains_key(DATE)
}

/// Whether hyper treats the status like any other. It makes up a missing reason, and has rules for empty bodies.
pub fn can_write_status(status: StatusCode) -> bool {
    !matches!(status.as_u16(), ..200 | 204 | 304) && status.canonical_reason().is_some()
}

/// Splits at the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match text.iter().position(|byte| *byte == separator) {
        Some(at) => (&text[..at], Some(&text[at + 1..])),
        None => (text, None),
    }
}

pub fn unquote(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(text)
}

/// A run of digits, saturating.
pub fn number(text: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    (!text.is_empty() && text.iter().all(u8::is_ascii_digit)).then(|| text.iter().fold(0, add))
}

/// A count of seconds, capped at 2^31 (RFC 9111 1.2.2).
pub fn delta_seconds(text: &[u8]) -> Option<Millis> {
    number(text).map(|seconds| seconds.min(1 << 31) * 1000)
}

/// An HTTP date, in any case (RFC 9111 4.2). Its weekday adds nothing to the rest, so a wrong one is passed over.
pub fn date(value: &HeaderValue) -> Option<Millis> {
    let text = value.to_str().ok()?;
    let recased = || {
        let mut in_word = false;
        let recase = |c: char| match std::mem::replace(&mut in_word, c.is_ascii_alphabetic()) {
            true => c.to_ascii_lowercase(),
            false => c.to_ascii_uppercase(),
        };
        text.chars().map(recase).collect::<String>().replace("Gmt", "GMT")
    };
    let with_any_weekday = || {
        let recased = recased();
        let (weekday, rest) = recased.split_at(recased.find([',', ' '])?);
        let spelled_alike = WEEKDAYS.map(|day| if weekday.len() == 3 { &day[..3] } else { day });
        let mut attempts = spelled_alike.iter().filter(|_| spelled_alike.contains(&weekday));
        attempts.find_map(|day| httpdate::parse_http_date(&format!("{day}{rest}")).ok())
    };
    httpdate::parse_http_date(text).ok().or_else(with_any_weekday).map(clock::since_epoch)
}

/// Whether the `Content-Type` is that of a response that does not end.
pub fn is_event_stream(content_type: &[u8]) -> bool {
    let name = split_once(content_type, b';').0.trim_ascii();
    name.eq_ignore_ascii_case(b"text/event-stream") || name.eq_ignore_ascii_case(b"multipart/x-mixed-replace")
}

/// Whether the field names a trace, which is one request's alone.
pub fn is_trace(name: &HeaderName) -> bool {
    matches!(name.as_str(), "traceparent" | "tracestate" | "traceresponse" | "b3") || name.as_str().starts_with("x-b3-")
}

/// Whether two header names are one to a CGI-style server, which reads `_` as `-`.
pub fn is_same_name(a: &HeaderName, b: &HeaderName) -> bool {
    let dashed = |byte| if byte == b'_' { b'-' } else { byte };
    a.as_str().len() == b.as_str().len() && a.as_str().bytes().map(dashed).eq(b.as_str().bytes().map(dashed))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{T0, headers};

    #[test]
    fn lists_split_outside_quotes() {
        let headers = headers("a: x=\"1,\\\",2\" , ,y\na: z=\"open, private");
        let found: Vec<_> = members(&headers, "a").map(|member| str::from_utf8(member).unwrap()).collect();
        assert_eq!(found, ["x=\"1,\\\",2\"", "y", "z=\"open", "private"]);
    }

    #[test]
    fn dates_come_in_three_formats_and_any_case() {
        for text in ["SUN, 09 sep 2001 01:46:40 gMT", "Sunday, 09-Sep-01 01:46:40 GMT", "Sun Sep  9 01:46:40 2001"] {
            assert_eq!(date(&HeaderValue::from_static(text)), Some(T0), "{text}");
        }
        for text in ["Mon, 09 Sep 2001 01:46:40 GMT", "friday, 09-Sep-01 01:46:40 GMT", "Tue Sep  9 01:46:40 2001"] {
            assert_eq!(date(&HeaderValue::from_static(text)), Some(T0), "{text}");
        }
        for text in
            ["Sun, 09 Sep 2001 01:46:40 UTC", "Day, 09 Sep 2001 01:46:40 GMT", "Sun, 31 Sep 2001 01:46:40 GMT", "0"]
        {
            assert_eq!(date(&HeaderValue::from_static(text)), None, "{text}");
        }
    }
}
