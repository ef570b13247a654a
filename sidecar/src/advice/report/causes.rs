//! The causes of misses, ranked by their share of the requests.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::roles::{Role, RouteView, RuleView};
use crate::advice::summary::{Class, Kind, Summary};

/// The most paths, and the most names of each kind, that are given for one cause.
const MAX_PATHS: usize = 5;
const MAX_NAMES: usize = 16;

#[derive(Debug, Deserialize, Serialize)]
pub struct Cause {
    pub cause: String,
    pub share: f64,
    pub summary: String,
    /// Each list begins with what the most requests had.
    pub paths: Vec<String>,
    pub cookies: Vec<String>,
    pub parameters: Vec<String>,
    pub headers: Vec<String>,
}

#[derive(Default)]
struct Counts<'a> {
    requests: u64,
    paths: BTreeMap<&'a str, u64>,
    names: BTreeMap<Kind, BTreeMap<&'a str, u64>>,
}

pub fn rank(summary: &Summary, route: &RouteView) -> Vec<Cause> {
    let mut causes = BTreeMap::<&str, Counts>::new();
    for (class, requests) in &summary.traffic {
        let Some(cause) = &class.cause else { continue };
        let (cause, behind) = names_behind(cause, summary, class, route.rule(&class.path));
        let counts = causes.entry(cause).or_default();
        counts.requests += requests;
        *counts.paths.entry(&class.path).or_default() += requests;
        for name in behind.into_iter().map(|place| summary.name(place)) {
            *counts.names.entry(name.kind).or_default().entry(name.shown()).or_default() += requests;
        }
    }
    let all = summary.requests(|_| true).max(1) as f64;
    let describe = |(cause, mut counts): (&str, Counts)| {
        let mut names = |kind| most_frequent(counts.names.remove(&kind).unwrap_or_default(), MAX_NAMES);
        Cause {
            cause: cause.to_owned(),
            share: counts.requests as f64 / all,
            summary: meaning(cause).to_owned(),
            cookies: names(Kind::Cookie),
            parameters: names(Kind::Parameter),
            headers: names(Kind::Header),
            paths: most_frequent(counts.paths, MAX_PATHS),
        }
    };
    let mut ranked: Vec<_> = causes.into_iter().map(describe).collect();
    ranked.sort_by(|a, b| b.share.total_cmp(&a.share));
    ranked
}

pub fn most_frequent(counts: BTreeMap<&str, u64>, most: usize) -> Vec<String> {
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    counts.into_iter().take(most).map(|(text, _)| text.to_owned()).collect()
}

/// The names that brought the cause about. A copy that was not stored yet gets a finer cause by what selects the copy.
fn names_behind<'a>(cause: &'a str, summary: &Summary, class: &Class, rule: &RuleView) -> (&'a str, Vec<usize>) {
    let among = |places: &[usize], counts: &dyn Fn(usize) -> bool| -> Vec<usize> {
        places.iter().copied().filter(|place| counts(*place)).collect()
    };
    let name = |place: usize| summary.name(place);
    let behind = match cause {
        "personal-request" | "authorization" => among(&class.carried, &|place| rule.makes_personal(name(place))),
        "cookie" | "header" | "query" => among(&class.carried, &|place| rule.role(name(place)) == Role::Bypasses),
        "set-cookie" | "key-changed" => class.set.clone(),
        "not-stored-yet" if class.is_repeat => {
            let selecting = among(&class.novel, &|place| rule.selects(summary, class, place));
            let unlisted = among(&selecting, &|place| rule.role(name(place)) == Role::Unlisted);
            let finer = if unlisted.iter().any(|place| name(*place).kind != Kind::Parameter) {
                "new-variant"
            } else if !unlisted.is_empty() {
                "new-query"
            } else if !selecting.is_empty() {
                "new-keyed-copy"
            } else {
                cause
            };
            return (finer, selecting);
        }
        _ => Vec::new(),
    };
    (cause, behind)
}

fn meaning(cause: &str) -> &'static str {
    match cause {
        "not-stored-yet" => "The page was not stored yet, or had been purged or evicted.",
        "new-query" => "The page was not stored for these parameters' values, and each query has its own copy.",
        "new-variant" => "The application's Vary gives each value of these cookies or headers its own copy.",
        "new-keyed-copy" => "The page was not stored yet for this value of a name in the route's key.",
        "expired" => "The stored page's lifetime had ended.",
        "client-no-cache" => "The client asked for a fresh page. ignoreClientNoCache would answer it from the cache.",
        "personal-request" => "The request had unknown cookies or credentials, and the application gave no lifetime.",
        "no-lifetime" => "The response had no-cache or no lifetime, and the route supplies none that applies.",
        "set-cookie" => "The response set a cookie, and the application gave no lifetime.",
        "private" => "The application marked the response private. No route overrides that.",
        "no-store" => "The application marked the response no-store. No route overrides that.",
        "status" => "The response's status is not stored, unless it has a lifetime or ttlByStatus lists it.",
        "vary-all" => "The application sent Vary: *.",
        "authorization" => "The request had Authorization, and the response was not marked public.",
        "cookie" => "The request had one of the rule's bypassCookies.",
        "header" => "The request had one of the rule's bypassHeaders.",
        "query" => "The request had one of the rule's bypassQuery parameters.",
        "rule" => "The request's rule bypasses the cache.",
        "method" => "The request was not a GET or a HEAD.",
        "no-route" => "No route covers the request's host.",
        "pod" => "The request was addressed to the pod itself, as a scrape or a health check is.",
        "connection" => "The request came on a connection that signs in with NTLM or Negotiate.",
        "stream" => "The exchange was an upgrade or a stream, or had trailers.",
        "request" => "The request was a HEAD, or had no-store, only-if-cached, a body or a precondition.",
        "url" => "The URL was too long, or had dot segments.",
        "redirect" => "The response was a redirect, and the request had parameters that the key leaves out.",
        "key-changed" => "The response gave a keyed cookie or header another value than the request had.",
        "too-many-tags" => "The response had too many tags.",
        "no-room" => "The response was too large for the cache.",
        "partial" => "The response was a range with no strong validator.",
        "purged" => "A purge overtook the fetch.",
        "origin-failed" => "The application did not answer.",
        _ => "The response was not stored.",
    }
}
