//! What a rule makes of each cookie. A cookie bypasses the cache, is in the key, is ignored, or is unknown.
//!
//! Applications split a `Cookie` header in different ways. The search for a cookie that bypasses is therefore as lenient
//! as any application might be. The other kinds are split strictly, since a cookie that is misread there is unknown, or
//! is part of a value that is keyed or removed whole.

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use pannier_crds::route::Rule;
use pannier_crds::url;

use super::fields::{split_once, unquote};
use super::patterns::NamePatterns;

#[derive(Clone, Debug)]
pub struct CookieRules {
    bypass: NamePatterns,
    key: NamePatterns,
    ignore: NamePatterns,
}

/// One `name=value` of a `Cookie` header.
#[derive(Clone, Copy)]
pub struct Cookie<'a> {
    pub name: &'a [u8],
    pub text: &'a [u8],
}

#[derive(Clone, Copy, PartialEq)]
pub enum CookieKind {
    Keyed,
    Ignored,
    Unknown,
}

/// The cookies of a request, in their order.
pub fn cookies(request: &HeaderMap) -> impl Iterator<Item = Cookie<'_>> {
    let texts = request.get_all(COOKIE).into_iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let cookie = |text| Cookie { name: split_once(text, b'=').0.trim_ascii(), text };
    texts.map(<[u8]>::trim_ascii).filter(|text| !text.is_empty()).map(cookie)
}

/// The `Cookie` header that holds just these cookies, if there are any.
pub fn header(cookies: &[Cookie]) -> Option<HeaderValue> {
    let texts: Vec<_> = cookies.iter().map(|cookie| cookie.text).collect();
    HeaderValue::from_bytes(&texts.join(&b"; "[..])).ok().filter(|line| !line.is_empty())
}

impl CookieRules {
    pub fn new(rule: &Rule) -> Self {
        Self {
            bypass: NamePatterns::new(&rule.bypass_cookies),
            key: NamePatterns::new(&rule.cookies.key),
            ignore: NamePatterns::new(&rule.cookies.ignore),
        }
    }

    /// Whether the rule names the cookies that bypass. Unknown cookies then do not make a request personal.
    pub fn tolerates_unknown(&self) -> bool {
        !self.bypass.is_empty()
    }

    /// Whether every cookie that does not bypass is unknown.
    pub fn knows_none(&self) -> bool {
        self.key.is_empty() && self.ignore.is_empty()
    }

    /// Whether the request has a cookie that bypasses, under any spelling of its name.
    pub fn bypasses(&self, request: &HeaderMap) -> bool {
        if self.bypass.is_empty() {
            return false;
        }
        let is_separator = |byte: &u8| matches!(byte, b';' | b',' | b' ' | b'\t');
        let pairs = request.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(is_separator));
        let is_listed = |name: &[u8]| match name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_') {
            true => self.bypass.matches(name),
            false => self.bypass.matches(url::normalize(&String::from_utf8_lossy(name)).as_bytes()),
        };
        pairs.map(|pair| split_once(pair, b'=').0).any(|name| !name.is_empty() && is_listed(name))
    }

    /// The kind of a cookie that does not bypass.
    pub fn kind(&self, cookie: Cookie) -> CookieKind {
        if self.key.matches(cookie.name) {
            CookieKind::Keyed
        } else if self.ignore.matches(cookie.name) {
            CookieKind::Ignored
        } else {
            CookieKind::Unknown
        }
    }

    /// The request's cookies that are in the key, in their order.
    pub fn keyed<'a>(&self, request: &'a HeaderMap) -> Vec<Cookie<'a>> {
        if self.key.is_empty() {
            return Vec::new();
        }
        cookies(request).filter(|cookie| self.key.matches(cookie.name)).collect()
    }

    /// Whether the response sets a keyed cookie to another value than the request had, or deletes one that it had.
    pub fn changes_key(&self, request: &HeaderMap, response: &HeaderMap) -> bool {
        let differs = |line: &HeaderValue| {
            let (name, value) = split_once(split_once(line.as_bytes(), b';').0, b'=');
            let name = name.trim_ascii();
            let sent =
                cookies(request).find(|cookie| cookie.name == name).and_then(|cookie| split_once(cookie.text, b'=').1);
            self.key.matches(name) && value_or_none(value) != value_or_none(sent)
        };
        !self.key.is_empty() && response.get_all(SET_COOKIE).iter().any(differs)
    }
}

/// A cookie's value, unless it is one with which frameworks delete a cookie. PHP writes `deleted`.
fn value_or_none(value: Option<&[u8]>) -> Option<&[u8]> {
    value.map(|value| unquote(value.trim_ascii())).filter(|value| !matches!(*value, b"" | b"deleted"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{headers, rule};

    #[test]
    fn a_listed_cookie_bypasses_however_it_is_sent() {
        let rules = CookieRules::new(&rule("{bypassCookies: [session, 'wp_*'], cookies: {ignore: ['*']}}"));
        for lines in ["cookie: a=é;session=1", "cookie: a=1\ncookie: wp_x=", "cookie: a=1, %73ession =1"] {
            assert!(rules.bypasses(&headers(lines)), "{lines}");
        }
        assert!(!rules.bypasses(&headers("cookie: a=session; sessions=1")));
    }

    #[test]
    fn a_response_changes_the_key_only_if_it_leaves_a_keyed_cookie_with_another_value() {
        let rules = CookieRules::new(&rule("{cookies: {key: [group]}}"));
        for (request, set_cookie, expected) in [
            ("", "group=2; Path=/", true),
            ("cookie: group=1", "group=2", true),
            ("cookie: group=1", "group=deleted; Max-Age=0", true),
            ("cookie: a=0; group=1", "group=1; Max-Age=60", false),
            ("", "group=\"\"; Max-Age=0", false),
            ("cookie: group=1", "other=2", false),
        ] {
            let response = headers(&format!("set-cookie: {set_cookie}"));
            assert_eq!(rules.changes_key(&headers(request), &response), expected, "{request} / {set_cookie}");
        }
    }
}
