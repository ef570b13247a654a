//! Finds the host that someone means who gives only a path.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use pannier_crds::url::Url;

use crate::api::scope::RouteScope;
use crate::clock::Millis;
use crate::config::Routes;
use crate::engine::Services;
use crate::policy::key::{ANY_HOST, Key};

/// The most hosts whose stored pages are looked at. Any client can add a host to a route that names none.
const MAX_STORED_HOSTS: usize = 32;

/// What speaks for a host. The greater of two is the likelier.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
struct Evidence {
    /// False for the address of a health check, and for a host that no route covers.
    is_site: bool,
    at: Millis,
}

/// The hosts on which the path and query of `page` are stored or were refused, with the likeliest first.
pub async fn seen(services: &Services, page: &Url, scope: &RouteScope) -> Vec<String> {
    let routes = services.routing.current();
    let mut found = BTreeMap::<String, Evidence>::new();
    let mut note = |host: String, at: Millis| {
        let is_site = routes.rule(&on_host(page, &host)).is_some() && !routes.defaults.pod_names.include(Some(&host));
        let evidence = Evidence { is_site, at };
        let known = found.entry(host).or_insert(evidence);
        *known = evidence.max(*known);
    };
    for (host, refused) in services.activity.refusals_on_any_host(page) {
        note(host, refused.at);
    }
    let mut candidates = stored_hosts(services, &page.path).await;
    candidates.extend(named(&routes));
    for host in candidates {
        if let Some(at) = last_stored(services, &routes, &on_host(page, &host)).await {
            note(host, at);
        }
    }
    // The keys of a route that ignores the host have none, so a host that was really asked for says more.
    if found.iter().any(|(host, evidence)| host != ANY_HOST && evidence.is_site) {
        found.remove(ANY_HOST);
    }
    let mut found: Vec<_> = found.into_iter().collect();
    found.retain(|(host, _)| may_tell(&routes, &on_host(page, host), scope));
    found.sort_by_key(|(_, evidence)| Reverse(*evidence));
    found.into_iter().map(|(host, _)| host).collect()
}

/// The host for a page that was seen on none: the first that a route names, or else `*` for any host.
pub fn assumed(routes: &Routes, page: &Url, scope: &RouteScope) -> String {
    named(routes).find(|host| may_tell(routes, &on_host(page, host), scope)).unwrap_or_else(|| ANY_HOST.into())
}

pub fn on_host(page: &Url, host: &str) -> Url {
    Url { host: host.into(), ..page.clone() }
}

/// The hosts that the routes name. A wildcard such as `*.example.com` stands for itself.
fn named(routes: &Routes) -> impl Iterator<Item = String> {
    let addresses = routes.sites().flat_map(|(site, _)| site.addresses()).map(|address| address.host);
    addresses.chain(routes.sites().flat_map(|(site, _)| &site.hosts).map(ToString::to_string))
}

fn may_tell(routes: &Routes, url: &Url, scope: &RouteScope) -> bool {
    routes.rule(url).map_or(matches!(scope, RouteScope::All), |rule| scope.includes(&rule.site.route))
}

/// The hosts on which `path` is stored, with any query.
async fn stored_hosts(services: &Services, path: &str) -> Vec<String> {
    let mut hosts = Vec::new();
    let mut rest = Key::with_path(path);
    while hosts.len() < MAX_STORED_HOSTS
        && let Some(key) = services.store.keys(&rest).await.first()
    {
        rest.start = Key::with_prefix(&format!("{path} {} ", key.host())).end;
        hosts.push(key.host().to_owned());
    }
    hosts
}

/// When a variant of `url` was last stored, if one is stored.
async fn last_stored(services: &Services, routes: &Routes, url: &Url) -> Option<Millis> {
    let rule = routes.rule(url)?;
    let mut latest = None;
    for id in rule.site.dimension_ids() {
        let variants = services.store.variants_of_all_copies(&rule.keying.key(url).in_dimension(id)).await;
        latest = latest.max(variants.iter().map(|(entry, _)| entry.head.timing.received).max());
    }
    latest
}
