//! Validated routes, with all that requests need of them worked out once.

use std::sync::Arc;
use std::time::Duration;

use http::header::{HOST, USER_AGENT};
use http::{HeaderMap, HeaderValue};
use pannier_crds::flags::PlainPurge;
use pannier_crds::host::HostPattern;
use pannier_crds::route::{self, CacheRouteSpec, Dimension, Route, Warmup};
use pannier_crds::url::{Address, Upstream, Url};

use crate::metrics::Requests;
use crate::policy::clean::Cleaner;
use crate::policy::freshness::Supplied;
use crate::policy::key::{Key, Keying};
use crate::policy::outgoing::HeaderChanges;
use crate::policy::pod_names::PodNames;
use crate::policy::request::BypassRules;

/// What applies where a route is silent.
#[derive(Clone)]
pub struct Defaults {
    pub upstream: Upstream,
    pub ttl: Duration,
    /// Without it, a route gives no more than its upstream.
    pub is_caching: bool,
    /// The hosts that mean this pod, whichever route covers them.
    pub pod_names: PodNames,
}

/// What a route's rules have in common.
pub struct Site {
    /// Empty for any.
    pub hosts: Vec<HostPattern>,
    pub host_id: Option<u32>,
    pub ignore_host: bool,
    pub upstream: Upstream,
    pub preset: Option<String>,
    pub plain_purge: Option<PlainPurge>,
    pub dimensions: Vec<Dimension>,
    pub warmup: Option<Warmup>,
    pub is_shared: bool,
    /// The route's name, or `default` if it has none.
    pub route: String,
    /// The route as it was written.
    pub source: Arc<CacheRouteSpec>,
    pub requests: Requests,
}

impl Site {
    pub fn name(&self) -> String {
        let hosts: Vec<_> = self.hosts.iter().map(ToString::to_string).collect();
        if hosts.is_empty() { "any host".into() } else { hosts.join(" ") }
    }

    /// Where visitors see it, as far as the route says.
    pub fn addresses(&self) -> Vec<Address> {
        self.warmup.as_ref().map_or_else(|| HostPattern::addresses(&self.hosts), |warmup| warmup.addresses.clone())
    }

    /// How many pages `warmup.popular` asks for. If that is zero, no one counts how often the route's pages are served.
    pub fn popular_pages(&self) -> usize {
        self.warmup.as_ref().map_or(0, |warmup| warmup.popular)
    }

    /// The id of the request's dimension.
    pub fn classify(&self, request: &HeaderMap) -> u32 {
        let user_agent = || request.get(USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
        self.dimensions.iter().find(|dimension| dimension.matches(user_agent())).map_or(0, |dimension| dimension.id)
    }

    pub fn dimension(&self, id: u32) -> Option<&Dimension> {
        self.dimensions.iter().find(|dimension| dimension.id == id)
    }

    /// That of the key's dimension, or else the route's.
    pub fn upstream_for(&self, key: &Key) -> &Upstream {
        let own = |dimension: &&Dimension| dimension.upstream.is_some() && dimension.id == key.dimension();
        self.dimensions.iter().find(own).and_then(|dimension| dimension.upstream.as_ref()).unwrap_or(&self.upstream)
    }

    pub fn dimension_ids(&self) -> impl Iterator<Item = u32> {
        std::iter::once(0).chain(self.dimensions.iter().map(|dimension| dimension.id))
    }

    /// Where the key has no host, the application must not see the client's either.
    pub fn set_host(&self, request: &mut HeaderMap) {
        if self.ignore_host
            && let Ok(host) = self.upstream.authority.as_str().parse()
        {
            request.insert(HOST, host);
        }
    }
}

/// Everything that decides how one request is handled.
pub struct Rule {
    /// The rule with everything that it inherits.
    pub spec: route::Rule,
    /// The rule's place from 1, among the route's own rules and then its preset's. It is 0 for the route's defaults, which
    /// apply where no rule matches.
    pub number: usize,
    pub site: Arc<Site>,
    pub bypass: BypassRules,
    pub cleaner: Cleaner,
    pub keying: Keying,
    pub supplied: Supplied,
    pub header_changes: Arc<HeaderChanges>,
}

impl Rule {
    /// Whether any request can carry something that must be left out of the fetch that is stored.
    pub fn ignores_anything(&self) -> bool {
        let route::Rule { bypass_cookies, cookies, headers, languages, .. } = &self.spec;
        [bypass_cookies, &cookies.ignore, languages].iter().any(|names| !names.is_empty())
            || !headers.ignore.is_empty()
            || self.keying.changes_queries()
    }
}

pub struct Routes {
    /// Each with its rules, of which the last matches every path.
    sites: Vec<(Arc<Site>, Vec<Arc<Rule>>)>,
    pub defaults: Defaults,
}

fn site_with_rules(mut route: Route, defaults: &Defaults) -> (Arc<Site>, Vec<Arc<Rule>>) {
    if !defaults.is_caching {
        route.rules.clear();
        route.preset_rules.clear();
        route.defaults = route::Rule { bypass: true, ..route::Rule::default() };
        route.warmup = None;
    }
    let name = if route.name.is_empty() { "default".into() } else { route.name };
    let site = Arc::new(Site {
        hosts: route.hosts,
        host_id: route.host_id,
        ignore_host: route.ignore_host,
        upstream: route.upstream.unwrap_or_else(|| defaults.upstream.clone()),
        preset: route.preset,
        plain_purge: route.plain_purge,
        dimensions: route.dimensions,
        warmup: route.warmup,
        is_shared: route.is_shared,
        requests: Requests::of(&name),
        route: name,
        source: route.source,
    });
    let rule = |(number, spec): (usize, route::Rule)| {
        Arc::new(Rule {
            number,
            site: Arc::clone(&site),
            bypass: BypassRules::new(&spec),
            cleaner: Cleaner::new(&spec),
            keying: Keying::new(&spec, site.ignore_host),
            supplied: Supplied::new(&spec, defaults.ttl),
            header_changes: Arc::new(HeaderChanges::new(
                &spec,
                route.strip_tags,
                !site.dimensions.is_empty(),
                route.cdn.as_ref(),
            )),
            spec,
        })
    };
    let numbered = (1..).zip(route.rules.into_iter().chain(route.preset_rules));
    let rules = numbered.chain([(0, route.defaults)]).map(rule).collect();
    (site, rules)
}

impl Routes {
    /// `routes` are in order of precedence.
    pub fn new(routes: Vec<Route>, defaults: Defaults) -> Self {
        Self { sites: routes.into_iter().map(|route| site_with_rules(route, &defaults)).collect(), defaults }
    }

    pub fn sites(&self) -> impl Iterator<Item = &(Arc<Site>, Vec<Arc<Rule>>)> {
        self.sites.iter()
    }

    /// The rule for `url`, or `None` if no route covers its host.
    pub fn rule(&self, url: &Url) -> Option<&Arc<Rule>> {
        let specificity = |site: &Site| match site.hosts.is_empty() {
            true => Some(0),
            false => site.hosts.iter().filter_map(|pattern| pattern.specificity(&url.host)).max(),
        };
        // Of equal maxima the last is taken, so go through them backwards.
        let covering = self.sites.iter().rev().filter_map(|(site, rules)| Some((specificity(site)?, rules)));
        let (_, rules) = covering.max_by_key(|(specificity, _)| *specificity)?;
        rules.iter().find(|rule| rule.spec.path_match.matches(&url.path))
    }

    /// What the routes say that a plain `PURGE` of `url` means. Some applications address a purge to the cache's own
    /// name, which no route covers. Such a purge follows the first route that has a word on it.
    pub fn plain_purge(&self, url: &Url) -> Option<PlainPurge> {
        match self.rule(url) {
            Some(rule) => rule.site.plain_purge,
            None => self.sites().find_map(|(site, _)| site.plain_purge),
        }
    }

    /// The key under which a lookup would look for `url`.
    pub fn key(&self, url: &Url) -> Key {
        match self.rule(url) {
            Some(rule) => rule.keying.key(url),
            None => Keying::new(&route::Rule::default(), false).key(url),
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
            ..Route::default()
        };
        let defaults = Defaults {
            upstream: Upstream::parse("http://default").unwrap(),
            ttl: Duration::ZERO,
            is_caching: true,
            pod_names: PodNames::default(),
        };
        let all =
            vec![route("any", &[]), route("wild", &["*.a.test"]), route("exact", &["x.a.test"]), route("late", &[])];
        let routes = Routes::new(all, defaults);
        for (host, expected) in [("x.a.test", "exact"), ("y.a.test", "wild"), ("b.test", "any")] {
            assert_eq!(routes.rule(&Url::new(host, "/", "").unwrap()).unwrap().site.upstream.authority, expected);
        }
    }
}
