//! What a route makes of the names and paths in a summary, and which classes of requests it would answer from the cache.

use std::time::Duration;

use http::HeaderName;
use pannier_crds::route::{CacheRouteSpec, Mode, QueryFilter, Rule};

use crate::advice::summary::{Class, Kind, Lifetime, Name, Summary};
use crate::policy::patterns::NamePatterns;
use crate::policy::request::is_credential;

/// The causes of misses that no suggestion removes.
const LASTING_CAUSES: [&str; 13] = [
    "rule",
    "method",
    "connection",
    "pod",
    "stream",
    "url",
    "vary-all",
    "authorization",
    "too-many-tags",
    "no-room",
    "client-no-cache",
    "origin-failed",
    "request",
];

/// What a rule says of a name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Bypasses,
    Keyed,
    Ignored,
    /// No list names it. Such a parameter is in the key, and such a cookie is unknown.
    Unlisted,
}

/// A rule, with its lists made ready for matching.
pub struct RuleView {
    pub rule: Rule,
    cookies: [(Role, NamePatterns); 3],
    bypass_query: NamePatterns,
    listed_query: NamePatterns,
    default_ttl: Duration,
}

impl RuleView {
    fn new(rule: Rule, default_ttl: Duration) -> Self {
        let listed = match &rule.query {
            QueryFilter::All => &[][..],
            QueryFilter::Ignore(names) | QueryFilter::Keep(names) => names,
        };
        let cookies = [
            (Role::Bypasses, &rule.bypass_cookies),
            (Role::Keyed, &rule.cookies.key),
            (Role::Ignored, &rule.cookies.ignore),
        ];
        Self {
            cookies: cookies.map(|(role, names)| (role, NamePatterns::new(names))),
            bypass_query: NamePatterns::new(&rule.bypass_query),
            listed_query: NamePatterns::new(listed),
            default_ttl,
            rule,
        }
    }

    pub fn role(&self, name: &Name) -> Role {
        let (rule, text) = (&self.rule, name.text.as_bytes());
        let has = |list: &[HeaderName]| list.iter().any(|listed| listed.as_str() == name.text);
        match name.kind {
            Kind::Cookie => self.cookies.iter().find(|(_, list)| list.matches(text)).map_or(Role::Unlisted, |it| it.0),
            Kind::Parameter if self.bypass_query.matches(text) => Role::Bypasses,
            Kind::Parameter => match (&rule.query, self.listed_query.matches(text)) {
                (QueryFilter::Keep(_), true) => Role::Keyed,
                (QueryFilter::Keep(_), false) | (_, true) => Role::Ignored,
                (_, false) => Role::Unlisted,
            },
            Kind::Header if has(&rule.bypass_headers) => Role::Bypasses,
            Kind::Header if has(&rule.headers.key) => Role::Keyed,
            Kind::Header if name.text == "accept-language" && !rule.languages.is_empty() => Role::Keyed,
            Kind::Header if has(&rule.headers.ignore) => Role::Ignored,
            Kind::Header => Role::Unlisted,
        }
    }

    pub fn tolerates_unknown_cookies(&self) -> bool {
        !self.rule.bypass_cookies.is_empty()
    }

    /// Whether a visitor with this name is given a page that was fetched without it.
    pub fn withholds(&self, name: &Name) -> bool {
        let is_tolerated = name.kind == Kind::Cookie && self.tolerates_unknown_cookies();
        self.role(name) == Role::Ignored || (self.role(name) == Role::Unlisted && is_tolerated)
    }

    pub fn makes_personal(&self, name: &Name) -> bool {
        self.role(name) == Role::Unlisted
            && match name.kind {
                Kind::Cookie => !self.tolerates_unknown_cookies(),
                Kind::Header => is_credential_header(name),
                Kind::Parameter => false,
            }
    }

    /// Whether each value of the name at `place` has its own copy of the class's page.
    pub fn selects(&self, summary: &Summary, class: &Class, place: usize) -> bool {
        let name = summary.name(place);
        match (self.role(name), name.kind) {
            // `languages` reduces the many values to a few.
            (Role::Keyed, _) => name.text != "accept-language" || self.rule.languages.is_empty(),
            (Role::Unlisted, Kind::Parameter) => true,
            (Role::Unlisted, Kind::Cookie) => class.varies_on_cookie,
            (Role::Unlisted, Kind::Header) => class.varied.contains(&place),
            (Role::Bypasses | Role::Ignored, _) => false,
        }
    }

    pub fn supplies_lifetime(&self) -> bool {
        !self.rule.ttl.unwrap_or(self.default_ttl).is_zero() || self.rule.mode == Mode::Instant
    }

    /// Whether a stored response could answer the class's requests.
    fn could_answer(&self, summary: &Summary, class: &Class) -> bool {
        let carried = || class.carried.iter().map(|place| summary.name(*place));
        if self.rule.bypass || carried().any(|name| self.role(name) == Role::Bypasses) {
            return false;
        }
        let Some(cause) = &class.cause else { return true };
        let is_stored_now = matches!(cause.as_str(), "not-stored-yet" | "expired");
        let may_supply =
            !carried().any(|name| self.makes_personal(name)) && (class.set.is_empty() || self.rule.ignore_set_cookie);
        let has_lifetime = match class.lifetime {
            Lifetime::Forbidden => false,
            Lifetime::Zero => may_supply && self.rule.override_ttl,
            Lifetime::Unsaid => may_supply && self.supplies_lifetime(),
            Lifetime::Given => true,
        };
        !LASTING_CAUSES.contains(&cause.as_str())
            && (has_lifetime || (is_stored_now && class.lifetime != Lifetime::Zero))
    }
}

pub fn is_credential_header(name: &Name) -> bool {
    name.kind == Kind::Header && (name.text == "authorization" || is_credential(&name.text))
}

/// A valid route's rules, in the order in which they are tried.
pub struct RouteView {
    rules: Vec<RuleView>,
    pub defaults: RuleView,
}

impl RouteView {
    /// Returns `None` if the route is not valid.
    pub fn new(spec: &CacheRouteSpec, default_ttl: Duration) -> Option<Self> {
        let route = spec.validate().ok()?;
        let rules = route.rules.into_iter().chain(route.preset_rules).map(|rule| RuleView::new(rule, default_ttl));
        Some(Self { rules: rules.collect(), defaults: RuleView::new(route.defaults, default_ttl) })
    }

    pub fn rule(&self, path: &str) -> &RuleView {
        self.rules.iter().find(|view| view.rule.path_match.matches(path)).unwrap_or(&self.defaults)
    }

    /// Whether the class's requests would have hit. With `is_warm`, the first request for a page hits too.
    pub fn would_hit(&self, summary: &Summary, class: &Class, is_warm: bool) -> bool {
        let rule = self.rule(&class.path);
        let needs_new_copy = class.novel.iter().any(|place| rule.selects(summary, class, *place));
        let is_stored = if class.is_repeat { !needs_new_copy } else { is_warm };
        rule.could_answer(summary, class) && (class.cause.is_none() || is_stored)
    }
}
