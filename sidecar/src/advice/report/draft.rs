//! The route that is being suggested. It starts as the present route, and takes a change only if it stays valid.

use std::time::Duration;

use pannier_crds::route::{CacheRouteSpec, MatchSpec, RuleSpec};
use serde::{Deserialize, Serialize};

use super::roles::{Role, RouteView};
use crate::advice::summary::{Kind, Name};

/// One line that the suggested route adds to the present one.
#[derive(Debug, Deserialize, Serialize)]
pub struct Change {
    pub line: String,
    pub evidence: String,
}

pub struct Draft {
    pub spec: CacheRouteSpec,
    pub view: RouteView,
    pub changes: Vec<Change>,
    default_ttl: Duration,
}

impl Draft {
    /// Returns `None` if the route is not valid.
    pub fn new(spec: &CacheRouteSpec, default_ttl: Duration) -> Option<Self> {
        Some(Self { spec: spec.clone(), view: RouteView::new(spec, default_ttl)?, changes: Vec::new(), default_ttl })
    }

    /// Makes the change, and says whether the route could take it.
    pub fn change(&mut self, line: String, evidence: &str, edit: impl FnOnce(&mut CacheRouteSpec)) -> bool {
        let mut spec = self.spec.clone();
        edit(&mut spec);
        let view = (spec != self.spec).then(|| RouteView::new(&spec, self.default_ttl)).flatten();
        let Some(view) = view else { return false };
        (self.spec, self.view) = (spec, view);
        self.changes.push(Change { line, evidence: evidence.to_owned() });
        true
    }

    /// Gives a name a role in the route's defaults, which every rule inherits.
    pub fn assign(&mut self, name: &Name, role: Role, evidence: &str) -> bool {
        let field = match (name.kind, role) {
            (_, Role::Unlisted) => return false,
            (Kind::Cookie, Role::Bypasses) => "bypassCookies",
            (Kind::Cookie, Role::Keyed) => "cookies.key",
            (Kind::Cookie, Role::Ignored) => "cookies.ignore",
            (Kind::Header, Role::Bypasses) => "bypassHeaders",
            (Kind::Header, Role::Keyed) => "headers.key",
            (Kind::Header, Role::Ignored) => "headers.ignore",
            (Kind::Parameter, Role::Bypasses) => "bypassQuery",
            (Kind::Parameter, Role::Keyed) => "query, back in the key",
            (Kind::Parameter, Role::Ignored) => "query.ignore",
        };
        let edit = |spec: &mut CacheRouteSpec| {
            if role != Role::Ignored {
                spec.defaults.iter_mut().chain(&mut spec.rules).for_each(|rule| stop_ignoring(rule, name, role));
            }
            if (name.kind, role) != (Kind::Parameter, Role::Keyed) {
                list(spec.defaults.get_or_insert_default(), name.kind, role).push(name.text.clone());
            }
        };
        name.is_writable() && self.change(format!("{field}: {}", name.text), evidence, edit)
    }

    /// Puts a rule first that keeps the pages at `path` out of the cache.
    pub fn exclude(&mut self, path: &str, evidence: &str) -> bool {
        let pattern = Some(path.to_owned());
        let path_match = match path.contains('*') {
            true => MatchSpec { path_glob: pattern, ..MatchSpec::default() },
            false => MatchSpec { path: pattern, ..MatchSpec::default() },
        };
        let rule = RuleSpec { path_match: Some(path_match), bypass: true, ..RuleSpec::default() };
        self.change(format!("bypass: {path}"), evidence, |spec| spec.rules.insert(0, rule))
    }
}

/// Takes a name out of what one rule ignores, so that it can have its new `role`.
fn stop_ignoring(rule: &mut RuleSpec, name: &Name, role: Role) {
    match name.kind {
        Kind::Cookie => rule.cookies.iter_mut().for_each(|cookies| cookies.ignore.retain(|it| *it != name.text)),
        Kind::Header => {
            rule.headers.iter_mut().for_each(|it| it.ignore.retain(|it| !it.eq_ignore_ascii_case(&name.text)))
        }
        Kind::Parameter if role == Role::Keyed => {
            let Some(query) = &mut rule.query else { return };
            query.ignore.iter_mut().for_each(|ignored| ignored.retain(|it| *it != name.text));
            query
                .keep
                .iter_mut()
                .filter(|kept| !kept.contains(&name.text))
                .for_each(|kept| kept.push(name.text.clone()));
        }
        Kind::Parameter => {}
    }
}

/// The list of the route's defaults that gives names this role.
fn list(defaults: &mut RuleSpec, kind: Kind, role: Role) -> &mut Vec<String> {
    // `ignoreAll` takes no list beside it, and `ignore: ["*"]` does.
    if let Some(cookies) = defaults.cookies.as_mut().filter(|cookies| kind == Kind::Cookie && cookies.ignore_all) {
        cookies.ignore_all = false;
        cookies.ignore.push("*".into());
    }
    match (kind, role) {
        (Kind::Cookie, Role::Bypasses) => &mut defaults.bypass_cookies,
        (Kind::Cookie, Role::Keyed) => &mut defaults.cookies.get_or_insert_default().key,
        (Kind::Cookie, _) => &mut defaults.cookies.get_or_insert_default().ignore,
        (Kind::Header, Role::Bypasses) => &mut defaults.bypass_headers,
        (Kind::Header, Role::Keyed) => &mut defaults.headers.get_or_insert_default().key,
        (Kind::Header, _) => &mut defaults.headers.get_or_insert_default().ignore,
        (Kind::Parameter, Role::Bypasses) => &mut defaults.bypass_query,
        (Kind::Parameter, _) => defaults.query.get_or_insert_default().ignore.get_or_insert_default(),
    }
}
