//! `GET /wait0/explain?url=URL`: what the cache makes of one URL.

mod hosts;
mod selectors;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Router;
use axum::extract::{Query, State};
use axum::response::Response;
use axum::routing::any;
use http::{HeaderMap, Method, StatusCode, Uri};
use pannier_crds::route::PathMatch;
use pannier_crds::url::Url;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use self::selectors::HiddenValues;
use super::scope::RouteScope;
use super::{Api, all_replicas, error, reply, wait0};
use crate::clock;
use crate::config::Rule;
use crate::engine::stored_includes;
use crate::peers::questions::Question;
use crate::policy::esi::{Include, resolve};
use crate::policy::freshness::Standing;
use crate::policy::key::ANY_HOST;
use crate::policy::request::RequestFacts;
use crate::store::Entry;

const MAX_TAGS: usize = 200;
const MAX_FRAGMENTS: usize = 512;
const MAX_OTHER_HOSTS: usize = 8;

pub fn routes() -> Router<Arc<Api>> {
    let handle = async |State(api): State<Arc<Api>>, method: Method, uri: Uri, headers: HeaderMap| {
        wait0::for_stats_reader(&api, &method, &headers, here_or_everywhere(&api, &uri)).await
    };
    Router::new().route("/wait0/explain", any(handle))
}

/// Explains the page that the query of `uri` names, as this pod has it.
pub async fn explain(api: &Api, uri: &Uri, scope: &RouteScope) -> Response {
    match Page::named_in(api, uri, scope).await {
        Ok(page) => reply(StatusCode::OK, page.describe(api, scope).await),
        Err(why) => error(StatusCode::BAD_REQUEST, &why),
    }
}

/// The same as [`explain`], or for every replica if the query asks for that.
pub async fn here_or_everywhere(api: &Api, uri: &Uri) -> Response {
    let page = match Page::named_in(api, uri, &RouteScope::All).await {
        Ok(page) => page,
        Err(why) => return error(StatusCode::BAD_REQUEST, &why),
    };
    let own = page.describe(api, &RouteScope::All).await;
    if !all_replicas::is_asked_for(uri) {
        return reply(StatusCode::OK, own);
    }
    // If this pod has never seen the path, another pod may know better on which host it is.
    let asked = if page.is_host_assumed { page.url.target() } else { format!("http://{}", page.url) };
    let target = format!("/explain?url={}", utf8_percent_encode(&asked, NON_ALPHANUMERIC));
    let question = Question { target, max_bytes: 1 << 20, patience: Duration::from_secs(3) };
    reply(StatusCode::OK, json!(all_replicas::gather(api, &question, own).await))
}

/// The page that a caller means.
struct Page {
    url: Url,
    /// The caller gave only a path, which was seen on no host.
    is_host_assumed: bool,
    /// The caller gave only a path, which was seen on these hosts too.
    other_hosts: Vec<String>,
}

impl Page {
    async fn named_in(api: &Api, uri: &Uri, scope: &RouteScope) -> Result<Self, String> {
        let Query(query) = Query::<HashMap<String, String>>::try_from_uri(uri).unwrap_or_default();
        let whole = |url| Self { url, is_host_assumed: false, other_hosts: Vec::new() };
        match query.get("url").map_or("", |text| text.trim()) {
            "" => Err("give the page as ?url=https://shop.example.com/page".into()),
            path if path.starts_with('/') => {
                Ok(Self::on_likely_host(api, &Url::parse(&format!("http://{ANY_HOST}{path}"))?, scope).await)
            }
            text if text.contains("://") => Url::parse(text).map(whole),
            text => Url::parse(&format!("http://{text}")).map(whole),
        }
    }

    async fn on_likely_host(api: &Api, page: &Url, scope: &RouteScope) -> Self {
        let mut seen = hosts::seen(&api.services, page, scope).await.into_iter();
        let likeliest = seen.next();
        let is_host_assumed = likeliest.is_none();
        let host = likeliest.unwrap_or_else(|| hosts::assumed(&api.services.routing.current(), page, scope));
        Self { url: hosts::on_host(page, &host), is_host_assumed, other_hosts: seen.take(MAX_OTHER_HOSTS).collect() }
    }

    async fn describe(&self, api: &Api, scope: &RouteScope) -> Value {
        let mut answer = describe(api, &self.url, scope).await;
        answer["is_host_assumed"] = self.is_host_assumed.into();
        answer["other_hosts"] = json!(self.other_hosts);
        answer
    }
}

async fn describe(api: &Api, url: &Url, scope: &RouteScope) -> Value {
    let (routes, store) = (api.services.routing.current(), &api.services.store);
    let Some(rule) = routes.rule(url).filter(|rule| scope.includes(&rule.site.route)) else {
        // Another replica is not told whether a route that it is not on covers the host.
        let summary = match scope {
            RouteScope::All => meaning("no-route"),
            RouteScope::Only(_) => "On this pod, its host belongs to none of the routes that were asked about.",
        };
        return json!({"url": url.to_string(), "rule": null, "key": null, "variants": [], "summary": summary});
    };
    let key = rule.keying.key(url);
    let mut variants = Vec::new();
    let mut includes = Vec::new();
    let mut last_stored = 0;
    let mut hidden = HiddenValues::default();
    for id in rule.site.dimension_ids() {
        for (entry, is_in_ram) in store.variants_of_all_copies(&key.clone().in_dimension(id)).await {
            last_stored = last_stored.max(entry.head.timing.received);
            variants.push(variant(rule, &entry, is_in_ram, &mut hidden));
            for include in stored_includes(store, rule, &entry).await {
                if includes.len() < MAX_FRAGMENTS && !includes.contains(&include) {
                    includes.push(include);
                }
            }
        }
    }
    let refused = api.services.activity.refusal(url).or_else(|| api.services.activity.refusal(&key.url()));
    let summary = match refused {
        _ if rule.spec.bypass => meaning("rule"),
        _ if !variants.is_empty() => "It is stored.",
        Some(refused) => meaning(refused.reason),
        None => "It is not stored: it has not been asked for, or has been purged or evicted since.",
    };
    let (kind, path) = match &rule.spec.path_match {
        PathMatch::Any => ("any path", ""),
        PathMatch::Exact(path) => ("path ", &**path),
        PathMatch::Prefix(prefix) => ("pathPrefix ", &**prefix),
        PathMatch::Glob(glob) => ("pathGlob ", glob.glob().glob()),
        PathMatch::Regex(regex) => ("pathRegex ", regex.as_str()),
    };
    json!({
        "url": url.to_string(),
        "rule": {
            "route": rule.site.name(),
            "number": Some(rule.number).filter(|number| *number > 0),
            "preset": rule.site.preset,
            "match": format!("{kind}{path}"),
            "mode": rule.spec.mode,
            "bypass": rule.spec.bypass,
            "ttl_seconds": rule.spec.ttl.unwrap_or(routes.defaults.ttl).as_secs(),
        },
        "key": key.url().to_string(),
        "variants": variants,
        "fragments": includes.iter().map(|include| fragment(url, include)).collect::<Vec<_>>(),
        "last_refusal": refused.map(|refused| json!({
            "reason": refused.reason,
            "meaning": meaning(refused.reason),
            "status": refused.status.as_u16(),
            "at": clock::rfc3339(refused.at),
            "is_since_stored": refused.at >= last_stored,
        })),
        "summary": summary,
    })
}

fn variant(rule: &Rule, entry: &Entry, is_in_ram: bool, hidden: &mut HiddenValues) -> Value {
    let head = &entry.head;
    let anonymous = RequestFacts::default();
    let standing = Standing::new(head, entry.expired_at(), &anonymous, &rule.supplied, clock::now());
    json!({
        "dimension_id": entry.key.dimension(),
        "dimension": rule.site.dimension(entry.key.dimension()).map(|dimension| &dimension.name),
        "is_keyed_copy": entry.key != entry.key.default_copy(),
        "status": head.status.as_u16(),
        "bytes": entry.content.size(),
        "tier": if is_in_ram && matches!(entry.content, crate::store::Content::Memory(_)) { "memory" } else { "disk" },
        "fresh": standing.is_fresh(),
        "age_seconds": standing.age / 1000,
        "ttl_seconds": standing.ttl(),
        "hits": entry.hits.load(Ordering::Relaxed),
        "vary": head.variant.names.iter().map(|name| name.as_str()).collect::<Vec<_>>(),
        "asked_as": head.provenance.recipe.text().lines().collect::<Vec<_>>(),
        "also_selected_by": hidden.also_selected_by(entry),
        "refreshed_by": head.provenance.refreshed_by,
        "tags": &head.tags[..head.tags.len().min(MAX_TAGS)],
        "tags_total": head.tags.len(),
    })
}

/// One `esi:include` of the page at `page`. Its `url` can be explained in turn.
fn fragment(page: &Url, include: &Include) -> Value {
    json!({
        "src": include.src,
        "url": resolve(page, &include.src).ok().map(|target| target.url.to_string()),
        "alt": include.alt,
        "is_optional": include.is_optional,
    })
}

/// Of a reason in `Cache-Status`.
fn meaning(reason: &str) -> &'static str {
    match reason {
        "no-route" => "No route covers its host, so it is only proxied.",
        "rule" => "Its rule bypasses the cache.",
        "cookie" => "The request had one of the rule's bypassCookies.",
        "header" => "The request had one of the rule's bypassHeaders.",
        "query" => "The request had one of the rule's bypassQuery parameters.",
        "connection" => "The request came on a connection that signs in with NTLM or Negotiate.",
        "pod" => "The request was addressed to the pod itself, as a scrape or a health check is.",
        "no-store" => "The application sent Cache-Control: no-store.",
        "private" => "The application sent Cache-Control: private.",
        "status" => "Its status is not one that is stored.",
        "vary" => "The application sent Vary: *.",
        "stream" => "It is a stream, or has trailers.",
        "authorization" => "The request had Authorization, and the response was not marked public.",
        "personal-request" => {
            "The request had cookies or credentials, and the application gave no lifetime. Use a preset, or name the cookies in bypassCookies and cookies.ignore."
        }
        "set-cookie" => "The response set a cookie, and the application gave no lifetime.",
        "no-lifetime" => "It could not be used again: it has no-cache or no lifetime.",
        "too-many-tags" => "It has too many tags.",
        "request" => "The request was a HEAD, or had no-store, a body or a precondition.",
        "ignored-query" => "Its query has parameters that the key leaves out; the URL without them is fetched instead.",
        "ignored-cookie" => {
            "The request had cookies that do not select the copy; the page is fetched without them instead."
        }
        "ignored-header" => "The request had headers that the rule ignores; the page is fetched without them instead.",
        "redirect" => "It is a redirect, and the request had parameters that the key leaves out.",
        "key-changed" => "The response gave a keyed cookie or header another value than the request had.",
        "purged" => "A purge overtook its fetch.",
        "no-room" => "It is too large for the cache.",
        "partial" => "It is a range with no strong validator.",
        "url" => "Its URL is too long, or has dot segments.",
        _ => "The application did not answer.",
    }
}
