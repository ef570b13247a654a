//! What one pod tells another of a popular page, and which pages it may tell of. Nothing here does I/O.
//!
//! A pod tells a page's URL, dimension and [recipe](Recipe), and never its body. The page must be one that every visitor
//! shares, and the recipe must hold nothing of one visitor (promise 3).

use std::borrow::Cow;

use http::header::{ACCEPT_ENCODING, CONTENT_RANGE, COOKIE, USER_AGENT};
use http::{HeaderMap, HeaderName};
use pannier_crds::url::Url;
use serde::{Deserialize, Serialize};

use crate::config::Rule;
use crate::engine::request::{CacheRequest, Carries};
use crate::policy::context;
use crate::policy::cookies::{self, Cookie};
use crate::policy::head::Head;
use crate::policy::key::Key;
use crate::policy::recipe::{REPEATABLE, Recipe};

/// How many clients must have been served a keyed copy, before its keyed values are taken to be no one's own.
const CLIENTS_OF_KEYED_COPY: usize = 3;
/// A longer keyed value is never told. A currency or a country is shorter, and a session's ID is longer.
const MAX_KEYED_VALUE: usize = 20;

/// One variant of a page.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct PopularPage {
    pub host: String,
    pub path: String,
    pub query: String,
    pub dimension: u32,
    pub recipe: Recipe,
    /// How often it was served. An old request counts for less than a recent one.
    pub score: f64,
}

impl PopularPage {
    pub(super) fn new(key: &Key, recipe: Recipe) -> Self {
        let Url { host, path, query } = key.url();
        Self { host, path, query, dimension: key.dimension(), recipe, score: 0.0 }
    }

    pub fn url(&self) -> Url {
        Url { host: self.host.clone(), path: self.path.clone(), query: self.query.clone() }
    }

    /// What makes it the same page in every pod.
    pub fn identity(&self) -> (&str, &str, &str, u32, &Recipe) {
        (&self.host, &self.path, &self.query, self.dimension, &self.recipe)
    }

    /// The bytes of text that it holds.
    pub(super) fn size(&self) -> usize {
        self.host.len() + self.path.len() + self.query.len() + self.recipe.size()
    }

    /// Whether a pod could have counted the page under `rule`. Another pod may have had an older version of the route.
    pub fn is_valid_under(&self, rule: &Rule) -> bool {
        let is_plain = |part: &&String| part.bytes().all(|byte| byte.is_ascii_graphic());
        [&self.host, &self.path, &self.query].iter().all(is_plain)
            && self.path.starts_with('/')
            && self.score.is_finite()
            && !rule.spec.bypass
            && rule.site.dimension_ids().any(|id| id == self.dimension)
            && self.clients_needed(rule).is_some()
    }

    /// How many different clients must have been served the page before it is told. It is `None` if it is never told.
    pub(super) fn clients_needed(&self, rule: &Rule) -> Option<usize> {
        let headers = self.recipe.headers();
        let target = self.recipe.spelling().map_or_else(|| self.url().target(), String::from);
        let mut needed = 0;
        for (name, value) in &headers {
            if context::is_address(name.as_str()) || context::repeats_target((name.as_str(), value.as_bytes()), &target)
            {
                continue;
            }
            let is_allowed = if name == COOKIE {
                needed = CLIENTS_OF_KEYED_COPY;
                has_only_short_keyed_cookies(&headers, rule)
            } else if rule.cleaner.is_keyed(name) {
                needed = CLIENTS_OF_KEYED_COPY;
                value.len() <= MAX_KEYED_VALUE
            } else {
                REPEATABLE.contains(name)
            };
            if !is_allowed {
                return None;
            }
        }
        self.recipe.is_repeatable().then_some(needed)
    }
}

fn has_only_short_keyed_cookies(headers: &HeaderMap, rule: &Rule) -> bool {
    let keyed = rule.cleaner.cookies.keyed(headers);
    let is_short = |cookie: &Cookie| cookie.text.len() <= cookie.name.len() + "=".len() + MAX_KEYED_VALUE;
    keyed.len() == cookies::cookies(headers).count() && keyed.iter().all(is_short)
}

/// The recipe under which to count the response with this `head`, unless the request or the response is not to count.
pub(super) fn recipe_to_count<'a>(request: &CacheRequest, head: &'a Head) -> Option<Cow<'a, Recipe>> {
    let recipe = &head.provenance.recipe;
    // A peer's request has been counted by the peer. A file that is stored in slices may be too large to fetch whole.
    let counts = !request.is_from_peer()
        && !request.facts.is_authorized
        && !request.facts.is_for_pod
        && !head.headers.contains_key(CONTENT_RANGE)
        && head.status.as_u16() < 400
        && recipe.is_repeatable()
        && head.variant.names.iter().all(|name| is_in_recipe(request, name))
        && request.others_can_use(head);
    counts.then(|| match has_stand_in_user_agent(request) {
        true => Cow::Owned(recipe.without(&USER_AGENT)),
        false => Cow::Borrowed(recipe),
    })
}

/// Whether a recipe repeats what the request has in the header `name`, on which the page varies. Otherwise the variant is
/// this visitor's own, and the recipe would fetch another.
fn is_in_recipe(request: &CacheRequest, name: &HeaderName) -> bool {
    let has_only_keyed_cookies = !request.facts.is_personal && request.carries == Carries::Nothing;
    name == ACCEPT_ENCODING
        || REPEATABLE.contains(name)
        || !request.message.headers.contains_key(name)
        || context::is_address(name.as_str())
        || request.rule.cleaner.is_keyed(name)
        || (name == COOKIE && has_only_keyed_cookies)
}

/// Whether the request's dimension has a `User-Agent` for refreshes, so that no visitor's is needed.
fn has_stand_in_user_agent(request: &CacheRequest) -> bool {
    let site = &request.rule.site;
    !site.dimensions.is_empty()
        && site.dimension(request.key.dimension()).is_some_and(|dimension| dimension.refresh_user_agent.is_some())
        && !request.rule.cleaner.is_keyed(&USER_AGENT)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixtures::{cacheable, routes, visitor};

    #[test]
    fn a_recipe_is_told_only_with_lines_that_are_no_one_s_own() {
        let routes = routes("{defaults: {cookies: {key: [currency, sid]}, headers: {key: [X-Tenant]}}}");
        let request = cacheable(&routes, "/a", "", visitor());
        for (line, expected) in [
            ("x-forwarded-proto: https", Some(0)),
            ("accept-language: de", Some(0)),
            ("x-original-uri: /a", Some(0)),
            ("cookie: currency=EUR", Some(3)),
            ("x-tenant: north", Some(3)),
            ("cookie: currency=EUR; sid=0123456789abcdef0123456789", None),
            ("x-tenant: 0123456789abcdef0123456789", None),
            ("cookie: unknown=1", None),
            ("authorization: Basic a", None),
            ("x-original-uri: /admin", None),
        ] {
            let page = PopularPage::new(&request.key, format!("host: shop.test\n{line}\n").into());
            assert_eq!(page.clients_needed(&request.rule), expected, "{line}");
            assert_eq!(page.is_valid_under(&request.rule), expected.is_some(), "{line}");
        }
    }

    #[test]
    fn a_page_that_no_pod_could_have_counted_is_not_valid() {
        let request = cacheable(&routes("{}"), "/a", "", visitor());
        let page = PopularPage::new(&request.key, "host: shop.test\n".to_owned().into());
        assert!(page.is_valid_under(&request.rule));
        for invalid in [
            PopularPage { path: "/a b".into(), ..page.clone() },
            PopularPage { path: "http://elsewhere.test/".into(), ..page.clone() },
            PopularPage { dimension: 7, ..page.clone() },
            PopularPage { recipe: Recipe::Unrepeatable, ..page.clone() },
        ] {
            assert!(!invalid.is_valid_under(&request.rule), "{invalid:?}");
        }
    }
}
