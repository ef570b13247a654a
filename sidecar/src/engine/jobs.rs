//! Which jobs the scheduler is given for a page, or for what a purge has reached. Nothing here does I/O.

use pannier_crds::purge::Target;
use pannier_crds::url::{Address, Url};
use pannier_telemetry::trace;

use crate::config::Routes;
use crate::policy::head::Cause;
use crate::policy::key::Key;
use crate::policy::recipe::Recipe;
use crate::scheduler::Job;
use crate::store::Listed;

/// The job for one variant of what is stored under `key`, or was until a purge.
pub fn for_key(routes: &Routes, key: &Key, recipe: &Recipe, cause: Cause) -> Job {
    job(routes, key.url(), key.dimension(), recipe, cause)
}

/// The jobs that fetch `url` in each of its route's dimensions and its rule's languages. There are none if its rule
/// bypasses the cache.
pub fn for_url(routes: &Routes, url: &Url, recipe: &Recipe, cause: Cause) -> Vec<Job> {
    let Some(rule) = routes.rule(url).filter(|rule| !rule.spec.bypass) else { return Vec::new() };
    let keyed = rule.keying.key(url).url();
    // A request that names no language gets the first.
    let other_languages = rule.spec.languages.iter().skip(1).filter_map(|tag| recipe.in_language(tag));
    let recipes: Vec<_> = std::iter::once(recipe.clone()).chain(other_languages).collect();
    let in_dimension = |dimension| recipes.iter().map(move |recipe| (dimension, recipe));
    let all = rule.site.dimension_ids().flat_map(in_dimension);
    all.map(|(dimension, recipe)| job(routes, keyed.clone(), dimension, recipe, cause)).collect()
}

/// The job for one variant of a page that the route's pods have served often.
pub fn for_popular(routes: &Routes, url: Url, dimension: u32, recipe: &Recipe) -> Job {
    job(routes, url, dimension, recipe, Cause::Warmup)
}

fn job(routes: &Routes, url: Url, dimension: u32, recipe: &Recipe, cause: Cause) -> Job {
    let host_id = routes.rule(&url).and_then(|rule| rule.site.host_id).unwrap_or(0);
    Job { url, dimension, recipe: recipe.clone(), cause, host_id, traceparent: trace::current() }
}

/// A host, and how to ask for its pages.
#[derive(Clone)]
pub struct Visit {
    pub host: String,
    pub recipe: Recipe,
}

impl From<Address> for Visit {
    fn from(address: Address) -> Self {
        Self { host: address.host.clone(), recipe: address.into() }
    }
}

/// Where a path that comes without a host is fetched: on the hosts that the routes name, or else on the `fallback`.
pub fn visits(routes: &Routes, fallback: Option<Visit>) -> Vec<Visit> {
    let named: Vec<_> = routes.sites().flat_map(|(site, _)| site.addresses()).map(Visit::from).collect();
    if named.is_empty() { Vec::from_iter(fallback) } else { named }
}

/// The jobs that fetch again what a purge has removed, and the URLs and paths among its `targets` that were not stored.
pub(super) fn after_purge(
    routes: &Routes,
    mut purged: Vec<Listed>,
    targets: &[Target],
    visits: &[Visit],
    cause: Cause,
) -> Vec<Job> {
    purged.sort_unstable();
    let was_stored = |keys: std::ops::Range<Key>| {
        let first_in_range = purged.partition_point(|(key, _)| *key < keys.start);
        purged.get(first_in_range).is_some_and(|(key, _)| *key < keys.end)
    };
    let mut jobs: Vec<_> = purged.iter().map(|(key, recipe)| for_key(routes, key, recipe, cause)).collect();
    for target in targets {
        match target {
            Target::Url(url) if !was_stored(routes.key(url).family()) => {
                jobs.extend(for_url(routes, url, &recipe_for(routes, url), cause));
            }
            Target::Path(path) if !was_stored(Key::with_path(path)) => {
                for Visit { host, recipe } in visits {
                    let url = Url { host: host.clone(), path: path.clone(), query: String::new() };
                    jobs.extend(for_url(routes, &url, recipe, cause));
                }
            }
            _ => {}
        }
    }
    jobs
}

/// How to ask for a URL that no visitor has asked for: at the address that its route gives, or else at a likely one.
fn recipe_for(routes: &Routes, url: &Url) -> Recipe {
    let mut addresses = routes.rule(url).into_iter().flat_map(|rule| rule.site.addresses());
    let address = addresses.find(|address| address.host == url.host).or_else(|| Address::parse(&url.host).ok());
    address.map_or(Recipe::Unrepeatable, Recipe::from)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixtures::routes;

    fn url(path: &str) -> Url {
        Url::parse(&format!("http://shop.test{path}")).unwrap()
    }

    #[test]
    fn a_purge_refetches_what_it_removed_as_it_was_asked_for_and_what_was_not_stored_at_the_route_s_address() {
        let routes = routes("{hosts: [shop.test], rules: [{match: {path: /cart}, bypass: true}]}");
        let purged = vec![(routes.key(&url("/stored")), Recipe::from("host: shop.test:8080\n".to_owned()))];
        let targets = [
            Target::Url(url("/stored")),
            Target::Url(url("/new")),
            Target::Path("/path".into()),
            Target::Path("/cart".into()),
        ];
        let jobs = after_purge(&routes, purged, &targets, &visits(&routes, None), Cause::Purge);
        let described: Vec<_> = jobs.iter().map(|job| format!("{} {}", job.url.path, job.recipe)).collect();
        assert_eq!(described, ["/stored host: shop.test:8080\n", "/new https://shop.test", "/path https://shop.test"]);
    }
}
