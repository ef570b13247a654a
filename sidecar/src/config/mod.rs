//! The routes in force: built once from validated specs, and swapped whole.

pub mod file;

use std::sync::Arc;
use std::time::Duration;

use pannier_crds::host::HostPattern;
use pannier_crds::route::{self, Route};
use pannier_crds::url::{Upstream, Url};

use crate::policy::freshness::Supplied;
use crate::policy::key::{Key, Keying};

/// What applies where a route is silent.
#[derive(Clone)]
pub struct Defaults {
    pub upstream: Upstream,
    pub ttl: Duration,
}

/// Everything that decides how one request is handled.
pub struct Rule {
    pub spec: route::Rule,
    pub upstream: Upstream,
    pub keying: Keying,
    pub supplied: Supplied,
}

struct Site {
    hosts: Vec<HostPattern>,
    /// Ends with a rule that matches every path.
    rules: Vec<Arc<Rule>>,
}

pub struct Routes {
    sites: Vec<Site>,
    pub defaults: Defaults,
}

impl Routes {
    /// `routes` are in order of precedence.
    pub fn new(routes: Vec<Route>, defaults: Defaults) -> Self {
        let site = |route: Route| {
            let upstream = route.upstream.unwrap_or_else(|| defaults.upstream.clone());
            let rule = |spec: route::Rule| {
                let (keying, supplied) = (Keying::new(&spec), Supplied::new(&spec, defaults.ttl));
                Arc::new(Rule { spec, upstream: upstream.clone(), keying, supplied })
            };
            Site {
                hosts: route.hosts,
                rules: route.rules.into_iter().chain([route::Rule::default()]).map(rule).collect(),
            }
        };
        Self { sites: routes.into_iter().map(site).collect(), defaults }
    }

    /// The rule for `url`, or `None` if no route covers its host.
    pub fn rule(&self, url: &Url) -> Option<&Arc<Rule>> {
        let specificity = |site: &Site| match site.hosts.is_empty() {
            true => Some(0),
            false => site.hosts.iter().filter_map(|pattern| pattern.specificity(&url.host)).max(),
        };
        // Of equal maxima the last is taken, so go through them backwards.
        let covering = self.sites.iter().rev().filter_map(|site| Some((specificity(site)?, site)));
        let (_, site) = covering.max_by_key(|(specificity, _)| *specificity)?;
        site.rules.iter().find(|rule| rule.spec.path_match.matches(&url.path))
    }

    /// The key under which a lookup would look for `url`.
    pub fn key(&self, url: &Url) -> Key {
        match self.rule(url) {
            Some(rule) => rule.keying.key(url),
            None => Keying::new(&route::Rule::default()).key(url),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_more_specific_host_wins_and_then_the_earlier_route() {
        let route = |name: &str, hosts: &[&str]| Route {
            hosts: hosts.iter().map(|host| HostPattern::parse(host).unwrap()).collect(),
            upstream: Upstream::parse(&format!("http://{name}")).ok(),
            rules: vec![],
        };
        let defaults = Defaults { upstream: Upstream::parse("http://default").unwrap(), ttl: Duration::ZERO };
        let all =
            vec![route("any", &[]), route("wild", &["*.a.test"]), route("exact", &["x.a.test"]), route("late", &[])];
        let routes = Routes::new(all, defaults);
        for (host, expected) in [("x.a.test", "exact"), ("y.a.test", "wild"), ("b.test", "any")] {
            assert_eq!(routes.rule(&Url::new(host, "/", "").unwrap()).unwrap().upstream.authority, expected);
        }
    }
}
