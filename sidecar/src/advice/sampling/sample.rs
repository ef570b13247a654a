//! What is kept of one sampled request. Each value has become a keyed hash.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{ACCEPT_LANGUAGE, AUTHORIZATION, CONTENT_TYPE, COOKIE, SET_COOKIE, USER_AGENT, VARY};
use http::{HeaderMap, HeaderName, Method, StatusCode};
use pannier_crds::url::Url;

use super::checksum::summed_coding;
use super::vocabulary::{NameId, PathId, Sender, Vocabulary, keyed_hash, looks_secret};
use crate::advice::summary::{Kind, Lifetime};
use crate::clock::Millis;
use crate::config::Rule;
use crate::policy::context;
use crate::policy::cookies::{CookieKind, cookies};
use crate::policy::fields::{is_same_name, is_trace, members, split_once};
use crate::policy::freshness::is_cacheable_by_default;
use crate::policy::head::{Head, Timing};
use crate::policy::request::{RequestFacts, is_credential};
use crate::policy::storable;
use crate::policy::vary::Variant;

/// The most cookies, parameters and headers that are kept of one request, and the most cookies that a response sets.
const MAX_INPUTS: usize = 96;
pub const MAX_SET_COOKIES: usize = 8;

/// A sampled request as the visitor sent it. This lives only until the response's head is there.
pub struct Asked {
    /// How many requests this one stands for.
    pub weight: u32,
    pub rule: Option<Arc<Rule>>,
    pub url: Url,
    pub method: Method,
    pub headers: HeaderMap,
}

/// The application's status and header fields, and what the cache did.
pub struct Answered<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// Why the request missed. It is `None` for a hit.
    pub cause: Option<&'static str>,
}

/// One cookie, parameter or header of a request.
#[derive(Clone, Copy)]
pub struct Input {
    pub name: NameId,
    pub value: u32,
    pub looks_secret: bool,
    pub effect: Effect,
}

/// What an input means for the stored page, under the request's rule.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It is in the key.
    Keyed,
    /// It selects a variant, because the response names it in `Vary`.
    Varied,
    /// It is left out of a clean fetch.
    Withheld,
    None,
}

pub struct Sample {
    pub at: Millis,
    pub weight: u32,
    pub visitor: u32,
    /// Stands for the host, the path, and the headers that say where the visitor sees the site.
    pub page: u64,
    pub path: PathId,
    pub inputs: Box<[Input]>,
    /// Whether the request had more inputs than were kept.
    pub is_incomplete: bool,
    pub cause: Option<&'static str>,
    pub status: StatusCode,
    pub lifetime: Lifetime,
    /// The lifetime that the response has for an anonymous visitor, if it has any.
    pub fresh_for: Option<Millis>,
    pub varies_on_cookie: bool,
    pub is_static_file: bool,
    /// Stands for the coding in which the body is summed.
    pub coding: u32,
    pub set_cookies: Box<[NameId]>,
}

impl Sample {
    pub fn new(asked: &Asked, answered: &Answered, vocabulary: &mut Vocabulary, now: Millis) -> Self {
        let sender = Sender { visitor: visitor(&asked.headers), at: now };
        let timing = Timing { requested: now, received: now };
        let head = Head::new(answered.status, answered.headers, timing, Variant::default());
        let lifetime = lifetime(&head);
        let is_varied =
            |name: &HeaderName| members(answered.headers, VARY).any(|it| it.eq_ignore_ascii_case(name.as_ref()));
        let mut all = inputs(asked, &is_varied);
        let kept = all.by_ref().take(MAX_INPUTS).map(|(kind, name, value, effect)| Input {
            name: vocabulary.note_name(kind, name, value, sender),
            value: keyed_hash((name, value)) as u32,
            looks_secret: value.is_none_or(looks_secret),
            effect,
        });
        let inputs = kept.collect();
        let set_cookies = set_cookies(answered.headers).take(MAX_SET_COOKIES);
        let set_cookies = set_cookies.map(|(name, value)| vocabulary.note_name(Kind::Cookie, name, value, sender));
        let set_cookies = set_cookies.collect();
        let mut address = context::lines(&asked.headers);
        address.retain(|(name, _)| context::is_address(name));
        let is_public = lifetime != Lifetime::Forbidden && answered.status.is_success() && asked.method.is_safe();
        let of_rule = asked.rule.as_ref().map(|rule| rule.supplied.lifetime(&head, &RequestFacts::default()));
        Self {
            at: now,
            weight: asked.weight,
            visitor: sender.visitor,
            page: keyed_hash((&asked.url.host, &asked.url.path, address)),
            path: vocabulary.note_path(&asked.url.path, is_public, sender),
            inputs,
            is_incomplete: all.next().is_some(),
            cause: answered.cause,
            status: answered.status,
            lifetime,
            fresh_for: of_rule.or(head.origin_lifetime).filter(|lifetime| *lifetime > 0),
            varies_on_cookie: is_varied(&COOKIE),
            is_static_file: is_static_file(answered.headers),
            coding: keyed_hash(summed_coding(answered.headers)) as u32,
            set_cookies,
        }
    }

    /// Stands for the stored copy that answers this request, or would answer it.
    pub fn copy(&self) -> u64 {
        let selecting = self.inputs.iter().filter(|input| matches!(input.effect, Effect::Keyed | Effect::Varied));
        selecting.fold(self.page, |sum, input| sum.wrapping_add(input.value.into()))
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.inputs) + size_of_val(&*self.set_cookies)
    }
}

/// The kind, name, value and effect of each of the request's inputs.
fn inputs<'a>(
    asked: &'a Asked,
    is_varied: &'a dyn Fn(&HeaderName) -> bool,
) -> impl Iterator<Item = (Kind, &'a [u8], Option<&'a [u8]>, Effect)> {
    let rule = asked.rule.as_deref();
    let of_cookies = cookies(&asked.headers).map(move |cookie| {
        let rules = rule.map(|rule| &rule.cleaner.cookies);
        let effect = match rules.map(|rules| rules.kind(cookie)) {
            Some(CookieKind::Keyed) => Effect::Keyed,
            Some(CookieKind::Ignored) => Effect::Withheld,
            _ if is_varied(&COOKIE) => Effect::Varied,
            _ if rules.is_some_and(|rules| rules.tolerates_unknown()) => Effect::Withheld,
            _ => Effect::None,
        };
        (Kind::Cookie, cookie.name, split_once(cookie.text, b'=').1, effect)
    });
    let key = rule.filter(|_| !asked.url.query.is_empty()).map(|rule| rule.keying.key(&asked.url));
    let parameters = asked.url.query.split('&').filter(|parameter| !parameter.is_empty()).map(move |parameter| {
        let is_keyed = key.as_ref().is_none_or(|key| key.query().split('&').any(|keyed| keyed == parameter));
        let (name, value) = split_once(parameter.as_bytes(), b'=');
        (Kind::Parameter, name, value, if is_keyed { Effect::Keyed } else { Effect::Withheld })
    });
    let headers = asked.headers.iter().filter_map(move |(name, value)| {
        let effect = header_effect(name, rule, is_varied(name))?;
        Some((Kind::Header, name.as_str().as_bytes(), Some(value.as_bytes()), effect))
    });
    headers.chain(of_cookies).chain(parameters)
}

/// Returns `None` for a header that the cache deals with by itself, or that says nothing of the page.
fn header_effect(name: &HeaderName, rule: Option<&Rule>, is_varied: bool) -> Option<Effect> {
    let text = name.as_str();
    let is_listed = |list: &[HeaderName]| list.iter().any(|listed| is_same_name(listed, name));
    let is_keyed =
        |rule: &Rule| rule.cleaner.is_keyed(name) || (name == ACCEPT_LANGUAGE && !rule.spec.languages.is_empty());
    let is_of_one_request = is_trace(name)
        || ["-id", "-ip", "-start"].iter().any(|ending| text.ends_with(ending))
            && ["request", "trace", "correlation", "real", "client", "amz"].iter().any(|word| text.contains(word));
    let is_from_proxy = ["x-forwarded-", "x-original-", "x-envoy-"].iter().any(|start| text.starts_with(start));
    if matches!(text, "cookie" | "accept-encoding") || context::is_address(text) {
        None
    } else if rule.is_some_and(is_keyed) {
        Some(Effect::Keyed)
    } else if rule.is_some_and(|rule| is_listed(&rule.spec.headers.ignore)) {
        Some(Effect::Withheld)
    } else if is_varied && !is_trace(name) {
        Some(Effect::Varied)
    } else {
        let is_telling = matches!(*name, AUTHORIZATION | ACCEPT_LANGUAGE | USER_AGENT)
            || is_credential(text)
            || rule.is_some_and(|rule| is_listed(&rule.spec.bypass_headers))
            || (text.starts_with("x-") && !is_of_one_request && !is_from_proxy);
        is_telling.then_some(Effect::None)
    }
}

/// The names and values of the cookies that a response sets.
pub fn set_cookies(response: &HeaderMap) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
    let pairs = response.get_all(SET_COOKIE).iter().map(|line| split_once(split_once(line.as_bytes(), b';').0, b'='));
    pairs.map(|(name, value)| (name.trim_ascii(), value))
}

/// Tells visitors apart. A visitor's cookies may change with each request, so a public address is the better mark.
fn visitor(request: &HeaderMap) -> u32 {
    let first_hop = members(request, "x-forwarded-for").next();
    let address = first_hop.and_then(|text| str::from_utf8(text).ok()?.parse::<IpAddr>().ok());
    let is_public = match address.map(|address| address.to_canonical()) {
        Some(IpAddr::V4(address)) => !address.is_private() && !address.is_loopback(),
        Some(IpAddr::V6(address)) => !address.is_unique_local() && !address.is_loopback(),
        None => false,
    };
    let marks = [COOKIE, AUTHORIZATION, USER_AGENT].map(|name| request.get_all(name));
    let marks: Vec<_> = marks.iter().flatten().filter(|_| !is_public).collect();
    keyed_hash((address, marks)) as u32
}

fn lifetime(head: &Head) -> Lifetime {
    let given = head.origin_lifetime;
    let has_storable_status = is_cacheable_by_default(head.status)
        || matches!(head.status, StatusCode::NOT_MODIFIED | StatusCode::PARTIAL_CONTENT)
        || given.is_some_and(|lifetime| lifetime > 0);
    if storable::is_allowed(&head.directives, head.status).is_err() || !has_storable_status {
        Lifetime::Forbidden
    } else if head.directives.no_cache || given == Some(0) {
        Lifetime::Zero
    } else if given.is_some() {
        Lifetime::Given
    } else {
        Lifetime::Unsaid
    }
}

/// Styles, scripts, fonts and media are the same for everyone on nearly every site, so they say nothing of its pages.
fn is_static_file(response: &HeaderMap) -> bool {
    let content_type = response.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    ["image/", "font/", "audio/", "video/", "text/css", "javascript"].iter().any(|part| content_type.contains(part))
}
