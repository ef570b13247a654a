//! Takes out of a request what its rule ignores, and finds the copy of the page that the rest selects.
//!
//! A stored response must come from a *clean* fetch, which carried nothing that the rule ignores. Otherwise a page could
//! hold one visitor's cookie or campaign, and be served to the next visitor (promise 3). What is taken out is kept aside,
//! because a response that is not stored must answer the request as the visitor sent it (promise 2).

use http::header::{ACCEPT_LANGUAGE, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, Uri, request};
use pannier_crds::route::Rule;

use super::cookies::{self, CookieKind, CookieRules};
use super::fields::is_same_name;
use super::language;
use super::vary::{Digest, digest};

/// A rule's settings for cookies, headers and languages.
#[derive(Clone, Debug)]
pub struct Cleaner {
    pub cookies: CookieRules,
    keyed_headers: Vec<HeaderName>,
    ignored_headers: Vec<HeaderName>,
    languages: Vec<String>,
}

/// What cleaning has found out about a request.
pub struct Cleaned {
    pub withheld: Withheld,
    /// Whether cookies are left that are not in the key.
    pub has_unknown_cookies: bool,
    /// Stands for the keyed cookies, headers and language. It is `None` for the page's default copy.
    pub copy: Option<Digest>,
}

/// The parts of a request that cleaning has removed or replaced, as the visitor sent them.
#[derive(Clone, Default)]
pub struct Withheld {
    target: Option<Uri>,
    /// The former lines of each header that was changed. A header that cleaning added has one entry with no line.
    fields: Vec<(HeaderName, Option<HeaderValue>)>,
}

impl Withheld {
    pub fn is_empty(&self) -> bool {
        self.target.is_none() && self.fields.is_empty()
    }

    /// Whether the target has been changed, such as by leaving out parameters or sorting them.
    pub fn has_target(&self) -> bool {
        self.target.is_some()
    }

    pub fn has_cookies(&self) -> bool {
        self.fields.iter().any(|(name, _)| name == COOKIE)
    }

    /// Turns the cleaned request back into the visitor's own.
    pub fn restore(&self, message: &mut request::Parts) {
        if let Some(target) = &self.target {
            message.uri = target.clone();
        }
        for (name, _) in &self.fields {
            message.headers.remove(name);
        }
        for (name, line) in &self.fields {
            if let Some(line) = line {
                message.headers.append(name, line.clone());
            }
        }
    }

    /// Gives the header `name` the one line `new`, or no line, and keeps its former lines.
    fn replace(&mut self, headers: &mut HeaderMap, name: HeaderName, new: Option<HeaderValue>) {
        let kept_before = self.fields.len();
        self.fields.extend(headers.get_all(&name).iter().map(|line| (name.clone(), Some(line.clone()))));
        if self.fields.len() == kept_before {
            self.fields.push((name.clone(), None));
        }
        match new {
            Some(new) => headers.insert(name, new),
            None => headers.remove(name),
        };
    }

    /// Gives the request the target `new`, in place of the one that the visitor sent.
    fn replace_target(&mut self, message: &mut request::Parts, new: &str) -> Option<()> {
        let old = std::mem::replace(&mut message.uri, new.parse().ok()?);
        let query_part = |target: &Uri| target.query().map(|query| format!("?{query}"));
        let new_end = query_part(&message.uri).unwrap_or_default();
        let Some(old_end) = query_part(self.target.insert(old)) else { return Some(()) };

        // An ingress repeats the target in a header such as `X-Forwarded-Uri`, from which an application may read it.
        let repeating = |(name, line): (&HeaderName, &HeaderValue)| {
            let start = line.as_bytes().strip_suffix(old_end.as_bytes())?;
            let is_from_proxy = name.as_str().starts_with("x-") && message.headers.get_all(name).iter().count() == 1;
            let new = HeaderValue::from_bytes(&[start, new_end.as_bytes()].concat()).ok()?;
            is_from_proxy.then(|| (name.clone(), new))
        };
        for (name, new) in message.headers.iter().filter_map(repeating).collect::<Vec<_>>() {
            self.replace(&mut message.headers, name, Some(new));
        }
        Some(())
    }
}

impl Cleaner {
    pub fn new(rule: &Rule) -> Self {
        Self {
            cookies: CookieRules::new(rule),
            keyed_headers: rule.headers.key.clone(),
            ignored_headers: rule.headers.ignore.clone(),
            languages: rule.languages.clone(),
        }
    }

    /// Removes the ignored cookies and headers from `message`, and reduces its `Accept-Language`. If its target is not
    /// the one under which the page is stored, `clean_target` replaces it. Returns `None` if that is no valid target.
    pub fn clean(&self, message: &mut request::Parts, clean_target: Option<&str>) -> Option<Cleaned> {
        let mut withheld = Withheld::default();
        if !self.ignored_headers.is_empty() {
            let is_ignored =
                |name: &&HeaderName| self.ignored_headers.iter().any(|ignored| is_same_name(ignored, name));
            for name in message.headers.keys().filter(is_ignored).cloned().collect::<Vec<_>>() {
                withheld.replace(&mut message.headers, name, None);
            }
        }
        if let Some(clean_target) = clean_target
            && withheld.replace_target(message, clean_target).is_none()
        {
            withheld.restore(message);
            return None;
        }
        let has_unknown_cookies = self.clean_cookies(&mut message.headers, &mut withheld);
        self.reduce_language(&mut message.headers, &mut withheld);
        Some(Cleaned { withheld, has_unknown_cookies, copy: self.copy(&message.headers) })
    }

    /// Returns whether unknown cookies are left.
    fn clean_cookies(&self, headers: &mut HeaderMap, withheld: &mut Withheld) -> bool {
        if self.cookies.knows_none() {
            return headers.contains_key(COOKIE);
        }
        let mut kept = Vec::new();
        let mut has_ignored = false;
        let mut has_unknown = false;
        for cookie in cookies::cookies(headers) {
            let kind = self.cookies.kind(cookie);
            has_ignored |= kind == CookieKind::Ignored;
            has_unknown |= kind == CookieKind::Unknown;
            kept.extend(Some(cookie).filter(|_| kind != CookieKind::Ignored));
        }
        if has_ignored {
            let rest = cookies::header(&kept);
            withheld.replace(headers, COOKIE, rest);
        }
        has_unknown
    }

    fn reduce_language(&self, headers: &mut HeaderMap, withheld: &mut Withheld) {
        if self.languages.is_empty() {
            return;
        }
        let best = &self.languages[language::best(headers, &self.languages)];
        if !headers.get_all(ACCEPT_LANGUAGE).iter().eq([best]) {
            withheld.replace(headers, ACCEPT_LANGUAGE, HeaderValue::from_str(best).ok());
        }
    }

    /// Removes from a cleaned request the cookies that are not in the key.
    pub fn remove_unknown_cookies(&self, headers: &mut HeaderMap) {
        match cookies::header(&self.cookies.keyed(headers)) {
            Some(keyed) => headers.insert(COOKIE, keyed),
            None => headers.remove(COOKIE),
        };
    }

    /// Whether the header is in the key. CGI-style servers read `_` as `-`, so both spellings are.
    pub fn is_keyed(&self, name: &HeaderName) -> bool {
        self.keyed_headers.iter().any(|keyed| is_same_name(keyed, name))
    }

    /// The header lines of a cleaned request that select its copy, sorted by name. The default copy has none.
    pub fn keyed_lines(&self, headers: &HeaderMap) -> Vec<(HeaderName, HeaderValue)> {
        let mut lines = Vec::new();
        let mut keyed_cookies = self.cookies.keyed(headers);
        if !keyed_cookies.is_empty() {
            // The sort is stable, because applications take the first or the last of two cookies with one name.
            keyed_cookies.sort_by_key(|cookie| cookie.name);
            lines.extend(cookies::header(&keyed_cookies).map(|line| (COOKIE, line)));
        }
        if !self.keyed_headers.is_empty() || !self.languages.is_empty() {
            let is_other_language = |name: &HeaderName, line: &HeaderValue| {
                let differs = |fallback| name != ACCEPT_LANGUAGE || line != fallback;
                is_same_name(name, &ACCEPT_LANGUAGE) && self.languages.first().is_some_and(differs)
            };
            let keyed = headers.iter().filter(|(name, line)| self.is_keyed(name) || is_other_language(name, line));
            lines.extend(keyed.map(|(name, line)| (name.clone(), line.clone())));
            lines.sort_by(|(a, _), (b, _)| a.as_str().cmp(b.as_str()));
        }
        lines
    }

    fn copy(&self, headers: &HeaderMap) -> Option<Digest> {
        let mut text = Vec::new();
        // No value holds a line break, so lines keep the parts apart.
        for (name, line) in self.keyed_lines(headers) {
            text.extend([name.as_str().as_bytes(), b":", line.as_bytes(), b"\n"].into_iter().flatten());
        }
        (!text.is_empty()).then(|| digest(&text))
    }

    /// Whether the response says that it belongs to another copy than the request selected. It does if it sets a keyed
    /// cookie, or repeats a keyed header, with another value.
    pub fn changes_key(&self, request: &HeaderMap, response: &HeaderMap) -> bool {
        let differs = |name| matches!((request.get(name), response.get(name)), (Some(sent), Some(got)) if sent != got);
        self.keyed_headers.iter().any(differs) || self.cookies.changes_key(request, response)
    }
}

#[cfg(test)]
mod tests {
    use http::Request;

    use super::*;
    use crate::policy::fixtures::{headers, rule};

    const RULE: &str = "{cookies: {key: [currency, size], ignore: ['_ga*']}, languages: [en, de], \
                        headers: {key: [X-Tenant], ignore: [X-Client-Cert]}}";

    fn message(target: &str, lines: &str) -> request::Parts {
        let (mut message, ()) = Request::get(target).body(()).unwrap().into_parts();
        message.headers = headers(lines);
        message
    }

    fn copy(lines: &str) -> Option<Digest> {
        Cleaner::new(&rule(RULE)).clean(&mut message("/", lines), None).unwrap().copy
    }

    #[test]
    fn what_is_ignored_is_taken_out_and_can_be_put_back() {
        let sent = message(
            "/p?id=1&utm=x",
            "cookie: _ga=1; currency=EUR\ncookie: other=2;_ga_x=3\nx-client-cert: a\nx_client_cert: b\n\
             x-forwarded-uri: /shop/p?id=1&utm=x\nx-other: /p?utm=y\nreferer: http://a/?id=1&utm=x",
        );
        let mut cleaned = sent.clone();
        let found = Cleaner::new(&rule(RULE)).clean(&mut cleaned, Some("/p?id=1")).unwrap();
        let expected = "cookie: currency=EUR; other=2\naccept-language: en\nx-forwarded-uri: /shop/p?id=1\n\
                        x-other: /p?utm=y\nreferer: http://a/?id=1&utm=x";
        assert_eq!(cleaned.uri, "/p?id=1");
        assert_eq!(cleaned.headers, headers(expected));
        assert!(found.has_unknown_cookies);

        found.withheld.restore(&mut cleaned);
        assert_eq!(cleaned.uri, sent.uri);
        assert_eq!(cleaned.headers, sent.headers);
    }

    #[test]
    fn a_request_that_is_clean_already_is_left_alone() {
        let mut clean = message("/", "cookie: size=1;currency=EUR\naccept-language: de\nx-tenant: a");
        let found = Cleaner::new(&rule(RULE)).clean(&mut clean, None).unwrap();
        assert!(found.withheld.is_empty() && !found.has_unknown_cookies);
    }

    #[test]
    fn only_what_is_keyed_selects_the_copy() {
        assert_eq!(copy("cookie: _ga=1; other=2\naccept-language: fr\nx-client-cert: a"), None);
        assert_eq!(copy("cookie: size=1; _ga=1; currency=EUR"), copy("cookie: currency=EUR\ncookie: size=1"));
        assert_eq!(copy("accept-language: de-AT, en;q=0.5"), copy("accept-language: de"));
        let mut distinct = [
            "",
            "cookie: currency=",
            "cookie: currency=EUR",
            "cookie: size=EUR",
            "cookie: currency=EUR; currency=USD",
            "cookie: currency=USD; currency=EUR",
            "cookie: currency=EUR, size=1",
            "cookie: currency=EUR; size=1",
            "x-tenant:",
            "x-tenant: a",
            "x_tenant: a",
            "x-tenant: a\nx-tenant: b",
            "accept-language: de",
        ]
        .map(copy);
        distinct.sort_unstable();
        assert!(distinct.windows(2).all(|pair| pair[0] != pair[1]));
    }
}
