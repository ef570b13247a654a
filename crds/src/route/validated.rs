//! A route's spec turned into values that need no further checks. The operator and the sidecar accept the same specs
//! because both go through here.

use std::time::Duration;

use globset::{GlobBuilder, GlobMatcher};
use http::HeaderName;

use super::{
    CacheRouteSpec, Dimension, KeepWarm, MAX_DIMENSIONS, MAX_NAMES, MAX_RULES, MatchSpec, Mode, QuerySpec, RuleSpec,
    Warmup,
};
use crate::flags::header_name;
use crate::host::HostPattern;
use crate::invalid::{Invalid, at_most, duration, parse_each};
use crate::url::{self, Upstream};

#[derive(Clone, Debug, Default)]
pub struct Route {
    /// Empty for any host.
    pub hosts: Vec<HostPattern>,
    pub upstream: Option<Upstream>,
    pub rules: Vec<Rule>,
    pub host_id: Option<u32>,
    pub ignore_host: bool,
    pub dimensions: Vec<Dimension>,
    pub warmup: Option<Warmup>,
    pub strip_tags: bool,
    pub is_shared: bool,
    /// It is not in the spec, so validation leaves it empty.
    pub name: String,
}

/// The fields are those of [`RuleSpec`].
#[derive(Clone, Debug, Default)]
pub struct Rule {
    pub path_match: PathMatch,
    pub bypass: bool,
    pub mode: Mode,
    pub keep_warm: Option<KeepWarm>,
    pub ttl: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub bypass_cookies: Vec<String>,
    pub bypass_headers: Vec<HeaderName>,
    pub query: QueryFilter,
    pub ignore_client_no_cache: bool,
}

#[derive(Clone, Debug, Default)]
pub enum PathMatch {
    #[default]
    Any,
    Exact(String),
    Prefix(String),
    Glob(GlobMatcher),
}

impl PathMatch {
    /// `path` is in normal form.
    pub fn matches(&self, path: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Exact(exact) => path == exact,
            Self::Prefix(prefix) => path.starts_with(prefix),
            Self::Glob(glob) => glob.is_match(path),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum QueryFilter {
    #[default]
    All,
    Ignore(Vec<String>),
    Keep(Vec<String>),
}

impl CacheRouteSpec {
    pub fn validate(&self) -> Result<Route, Invalid> {
        at_most("spec.rules", self.rules.len(), MAX_RULES)?;
        let upstream = self.upstream.as_deref().map(Upstream::parse).transpose();
        let rules = self.rules.iter().enumerate().map(|(i, rule)| rule.validate(&format!("spec.rules[{i}]")));
        at_most("spec.dimensions", self.dimensions.len(), MAX_DIMENSIONS)?;
        let dimensions = self.dimensions.iter().enumerate();
        let dimensions = dimensions.map(|(i, it)| it.validate(&format!("spec.dimensions[{i}]"), &self.dimensions[..i]));
        let hosts = parse_each("spec.hosts", &self.hosts, MAX_NAMES, HostPattern::parse)?;
        if self.ignore_host && !hosts.is_empty() {
            return Err(Invalid::new(
                "spec.ignoreHost",
                "is for a route that covers any host; remove it, or the hosts",
            ));
        }
        if self.host_id.is_some_and(|id| id < 1) {
            return Err(Invalid::new("spec.hostID", "give a number from 1 up"));
        }
        Ok(Route {
            host_id: self.host_id.map(i32::unsigned_abs),
            ignore_host: self.ignore_host,
            dimensions: dimensions.collect::<Result<_, _>>()?,
            warmup: self.warmup.as_ref().map(|warmup| warmup.validate(&hosts)).transpose()?,
            strip_tags: self.strip_tags,
            is_shared: self.shared,
            name: String::new(),
            hosts,
            upstream: upstream.map_err(|why| Invalid::new("spec.upstream", why))?,
            rules: rules.collect::<Result<_, _>>()?,
        })
    }
}

impl RuleSpec {
    fn validate(&self, at: &str) -> Result<Rule, Invalid> {
        let field = |name: &str| format!("{at}.{name}");
        let duration = |name, text: &Option<String>| duration(&field(name), text.as_deref());
        let lifetimes = [&self.ttl, &self.stale_while_revalidate, &self.stale_if_error];
        let is_instant = self.mode == Mode::Instant;
        if is_instant && self.stale_while_revalidate.is_some() {
            return Err(Invalid::new(
                field("staleWhileRevalidate"),
                "Instant mode serves a page however old; remove this",
            ));
        }
        let stores = is_instant || self.keep_warm.is_some() || self.query.is_some();
        if self.bypass && (stores || lifetimes.iter().any(|lifetime| lifetime.is_some())) {
            let why = "a bypass rule stores nothing; remove its mode, lifetimes, query and keepWarm";
            return Err(Invalid::new(field("bypass"), why));
        }
        let path_match = self.path_match.as_ref().map(|spec| spec.validate(&field("match"))).transpose()?;
        let query = self.query.as_ref().map(|spec| spec.validate(&field("query"))).transpose()?;
        Ok(Rule {
            path_match: path_match.unwrap_or_default(),
            bypass: self.bypass,
            mode: self.mode,
            keep_warm: self.keep_warm.as_ref().map(|spec| spec.validate(&field("keepWarm"))).transpose()?,
            ttl: duration("ttl", &self.ttl)?,
            stale_while_revalidate: duration("staleWhileRevalidate", &self.stale_while_revalidate)?,
            stale_if_error: duration("staleIfError", &self.stale_if_error)?,
            bypass_cookies: parse_each(&field("bypassCookies"), &self.bypass_cookies, MAX_NAMES, cookie_name)?,
            bypass_headers: parse_each(&field("bypassHeaders"), &self.bypass_headers, MAX_NAMES, header_name)?,
            query: query.unwrap_or_default(),
            ignore_client_no_cache: self.ignore_client_no_cache,
        })
    }
}

impl MatchSpec {
    fn validate(&self, at: &str) -> Result<PathMatch, Invalid> {
        let (name, parsed) = match (&self.path, &self.path_prefix, &self.path_glob) {
            (Some(path), None, None) => ("path", url::path(path).map(PathMatch::Exact)),
            (None, Some(prefix), None) => ("pathPrefix", url::path(prefix).map(PathMatch::Prefix)),
            (None, None, Some(pattern)) => ("pathGlob", glob(pattern).map(PathMatch::Glob)),
            _ => return Err(Invalid::new(at, "give exactly one of path, pathPrefix and pathGlob")),
        };
        parsed.map_err(|why| Invalid::new(format!("{at}.{name}"), why))
    }
}

impl QuerySpec {
    fn validate(&self, at: &str) -> Result<QueryFilter, Invalid> {
        let names = |list, names| parse_each(&format!("{at}.{list}"), names, MAX_NAMES, parameter_name);
        match (&self.ignore, &self.keep) {
            (Some(ignore), None) => names("ignore", ignore).map(QueryFilter::Ignore),
            (None, Some(keep)) => names("keep", keep).map(QueryFilter::Keep),
            _ => Err(Invalid::new(at, "give exactly one of ignore and keep")),
        }
    }
}

fn glob(pattern: &str) -> Result<GlobMatcher, String> {
    if !pattern.starts_with('/') {
        return Err(format!("{pattern:?} matches no path; start it with /, as in /**/*.css"));
    }
    // These are escaped in a path, and only some of their uses are the pattern's own syntax.
    let literals = [("[^", "[!"), ("^", "%5E"), ("|", "%7C"), ("\\{", "%7B"), ("\\}", "%7D")];
    let normal = literals.iter().fold(url::normalize(pattern).into_owned(), |text, (from, to)| text.replace(from, to));
    let glob = GlobBuilder::new(&normal).literal_separator(true).build();
    glob.map(|glob| glob.compile_matcher()).map_err(|error| format!("{pattern:?} is not a pattern: {}", error.kind()))
}

fn cookie_name(name: &str) -> Result<String, String> {
    if name.is_empty() || name.contains(|c: char| c.is_whitespace() || "=;,".contains(c)) {
        return Err(format!("{name:?} is not a cookie name; list each name alone, with no value"));
    }
    Ok(name.to_owned())
}

fn parameter_name(name: &str) -> Result<String, String> {
    if name.is_empty() || name.contains(['=', '&', ',']) {
        return Err(format!("{name:?} is not a parameter name; list each name alone, with no value"));
    }
    Ok(url::normalize_query(name).into_owned())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn rule(spec: Value) -> Result<Rule, Invalid> {
        let route: CacheRouteSpec = serde_json::from_value(json!({"rules": [spec]})).unwrap();
        route.validate().map(|mut route| route.rules.remove(0))
    }

    #[test]
    fn paths_match() {
        for (matcher, path, expected) in [
            (json!({"path": "/a"}), "/a/", false),
            (json!({"path": "/café"}), "/caf%C3%A9", true),
            (json!({"pathPrefix": "/api"}), "/apiary", true),
            (json!({"pathGlob": "/img/*.png"}), "/img/a/b.png", false),
            (json!({"pathGlob": "/**/*.{css,js}"}), "/a/b/c.js", true),
            (json!({"pathGlob": "/**/*.{css,js}"}), "/c.css", true),
            (json!({"pathGlob": r"/[^b]|\{*\}"}), "/a%7C%7Bid%7D", true),
        ] {
            assert_eq!(rule(json!({"match": matcher})).unwrap().path_match.matches(path), expected, "{matcher}");
        }
    }

    #[test]
    fn a_fault_names_its_field() {
        for (spec, field) in [
            (json!({"ttl": "soon"}), "ttl"),
            (json!({"match": {}}), "match"),
            (json!({"match": {"path": "/a", "pathPrefix": "/b"}}), "match"),
            (json!({"match": {"pathPrefix": "api"}}), "match.pathPrefix"),
            (json!({"match": {"pathGlob": "/[a"}}), "match.pathGlob"),
            (json!({"bypass": true, "ttl": "1s"}), "bypass"),
            (json!({"bypassCookies": ["ok", "a=b"]}), "bypassCookies[1]"),
            (json!({"bypassHeaders": ["X-A: 1"]}), "bypassHeaders[0]"),
            (json!({"query": {"keep": [], "ignore": []}}), "query"),
        ] {
            assert_eq!(rule(spec).unwrap_err().field, format!("spec.rules[0].{field}"));
        }
    }
}
