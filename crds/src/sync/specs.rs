//! A route and a purge as a sidecar gets them: the resource's spec without the fields that only the operator reads.
//!
//! The conversions name every field and use no `..`, so whoever adds a field to a resource must decide here whether
//! sidecars get the field. A field that sidecars do get must be left out of the JSON while it has its default value,
//! because an older sidecar refuses any field that it does not know.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::flags::PlainPurge;
use crate::invalid::Invalid;
use crate::purge::{CachePurgeSpec, Matching, Strategy};
use crate::route::{CacheRouteSpec, CdnSpec, DimensionSpec, RuleSpec, WarmupSpec};
use crate::selector::Selector;
use crate::{is_default, yaml};

/// A route as a sidecar gets it. Each field means what it means in [`CacheRouteSpec`].
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct SidecarRouteSpec {
    /// A sidecar only repeats it, in the route that `pannier advise` prints.
    #[serde(skip_serializing_if = "is_default")]
    selector: Option<Selector>,
    #[serde(skip_serializing_if = "is_default")]
    hosts: Vec<String>,
    #[serde(rename = "hostID", skip_serializing_if = "is_default")]
    host_id: Option<i32>,
    #[serde(skip_serializing_if = "is_default")]
    ignore_host: bool,
    #[serde(skip_serializing_if = "is_default")]
    upstream: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    preset: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    defaults: Option<RuleSpec>,
    #[serde(skip_serializing_if = "is_default")]
    plain_purge: Option<PlainPurge>,
    #[serde(skip_serializing_if = "is_default")]
    rules: Vec<RuleSpec>,
    #[serde(skip_serializing_if = "is_default")]
    dimensions: Vec<DimensionSpec>,
    /// Its `popular` is only for a sidecar that has reported [`knows_popular`](super::Report::knows_popular).
    #[serde(skip_serializing_if = "is_default")]
    warmup: Option<WarmupSpec>,
    #[serde(skip_serializing_if = "is_default")]
    shared: bool,
    #[serde(skip_serializing_if = "is_default")]
    strip_tags: bool,
    /// It is only for a sidecar that has reported [`knows_cdns`](super::Report::knows_cdns).
    #[serde(skip_serializing_if = "is_default")]
    cdn: Option<CdnSpec>,
}

impl SidecarRouteSpec {
    /// Reads the spec of an assigned route.
    pub fn read(spec: &Value) -> Result<Self, Invalid> {
        yaml::typed("spec", spec)
    }
}

impl From<CacheRouteSpec> for SidecarRouteSpec {
    fn from(spec: CacheRouteSpec) -> Self {
        let CacheRouteSpec {
            selector,
            hosts,
            host_id,
            ignore_host,
            upstream,
            preset,
            defaults,
            plain_purge,
            rules,
            dimensions,
            warmup,
            shared,
            strip_tags,
            cdn,
        } = spec;
        Self {
            selector,
            hosts,
            host_id,
            ignore_host,
            upstream,
            preset,
            defaults,
            plain_purge,
            rules,
            dimensions,
            warmup,
            shared,
            strip_tags,
            cdn,
        }
    }
}

/// A sidecar validates a route as the resource's spec, so that the sidecar and the operator accept the same routes.
impl From<SidecarRouteSpec> for CacheRouteSpec {
    fn from(spec: SidecarRouteSpec) -> Self {
        let SidecarRouteSpec {
            selector,
            hosts,
            host_id,
            ignore_host,
            upstream,
            preset,
            defaults,
            plain_purge,
            rules,
            dimensions,
            warmup,
            shared,
            strip_tags,
            cdn,
        } = spec;
        Self {
            selector,
            hosts,
            host_id,
            ignore_host,
            upstream,
            preset,
            defaults,
            plain_purge,
            rules,
            dimensions,
            warmup,
            shared,
            strip_tags,
            cdn,
        }
    }
}

/// The part of a purge that a sidecar acts on. Each field means what it means in [`CachePurgeSpec`].
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct SidecarPurgeSpec {
    #[serde(skip_serializing_if = "is_default")]
    urls: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    paths: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    prefixes: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    tags: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    all: bool,
    #[serde(skip_serializing_if = "is_default")]
    dimensions: Vec<i32>,
    #[serde(skip_serializing_if = "is_default")]
    matching: Matching,
    strategy: Strategy,
    #[serde(skip_serializing_if = "is_default")]
    refresh: bool,
}

impl SidecarPurgeSpec {
    /// Reads the spec of an assigned or relayed purge. Version 0.1.0 of the operator also sends the routes and the TTL,
    /// which are skipped.
    pub fn read(spec: &Value) -> Result<Self, Invalid> {
        read_without(spec, &["routes", "ttlSecondsAfterFinished"])
    }
}

impl From<CachePurgeSpec> for SidecarPurgeSpec {
    fn from(spec: CachePurgeSpec) -> Self {
        let CachePurgeSpec {
            // The operator turns the routes into the choice of pods, and into the hosts of the assigned purge.
            routes: _,
            // The operator deletes the resource.
            ttl_seconds_after_finished: _,
            urls,
            paths,
            prefixes,
            tags,
            all,
            dimensions,
            matching,
            strategy,
            refresh,
        } = spec;
        Self { urls, paths, prefixes, tags, all, dimensions, matching, strategy, refresh }
    }
}

/// A sidecar validates a purge as the resource's spec, so that the sidecar and the operator accept the same purges.
impl From<SidecarPurgeSpec> for CachePurgeSpec {
    fn from(spec: SidecarPurgeSpec) -> Self {
        let SidecarPurgeSpec { urls, paths, prefixes, tags, all, dimensions, matching, strategy, refresh } = spec;
        Self {
            routes: Vec::new(),
            ttl_seconds_after_finished: None,
            urls,
            paths,
            prefixes,
            tags,
            all,
            dimensions,
            matching,
            strategy,
            refresh,
        }
    }
}

/// Reads `spec` as if it had none of the `skipped` fields. Any other unknown field is still an error.
fn read_without<T: DeserializeOwned>(spec: &Value, skipped: &[&str]) -> Result<T, Invalid> {
    let mut spec = spec.clone();
    if let Some(fields) = spec.as_object_mut() {
        fields.retain(|name, _| !skipped.contains(&name.as_str()));
    }
    yaml::typed("spec", &spec)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Every field of a route that a sidecar of version 0.1.0 acts on. Do not add to it: that sidecar knows no others.
    fn released_route() -> Value {
        json!({
            "hosts": ["shop.test"], "hostID": 1, "ignoreHost": true, "upstream": "http://a", "shared": true,
            "stripTags": true,
            "rules": [
                {
                    "match": {"path": "/", "pathPrefix": "/", "pathGlob": "/*"}, "bypass": true, "mode": "Instant",
                    "ttl": "1s", "staleWhileRevalidate": "2s", "staleIfError": "3s", "bypassCookies": ["a"],
                    "bypassHeaders": ["b"], "query": {"ignore": ["c"], "keep": ["d"]}, "ignoreClientNoCache": true,
                    "keepWarm": {"every": "1m", "concurrency": 2},
                },
                {},
            ],
            "dimensions": [{"id": 1, "name": "n", "userAgents": ["u"], "refreshUserAgent": "u", "upstream": "http://b"}],
            "warmup": {
                "sitemaps": ["/s"], "paths": ["/p"], "host": "shop.test", "every": "1m", "concurrency": 2,
                "initialDelay": "1s", "readyTimeout": "2s", "discoverOnly": true,
            },
        })
    }

    /// Every field of a purge that a sidecar of version 0.1.0 acts on. Do not add to it: that sidecar knows no others.
    fn released_purge() -> Value {
        json!({
            "urls": ["http://a/"], "paths": ["/p"], "prefixes": ["/x"], "tags": ["t"], "all": true, "dimensions": [1],
            "matching": {"url": "a", "host": "b", "contentType": "c", "tag": "d"}, "strategy": "Soft", "refresh": true,
        })
    }

    fn with_selector(mut route: Value) -> Value {
        route["selector"] = json!({"matchLabels": {"app": "shop"}});
        route
    }

    fn with_routes_and_ttl(mut purge: Value) -> Value {
        purge["routes"] = json!(["shop"]);
        purge["ttlSecondsAfterFinished"] = json!(60);
        purge
    }

    #[test]
    fn a_released_sidecar_is_sent_every_field_that_it_knows_and_no_other() {
        for expected in [released_route(), json!({})].map(with_selector) {
            let resource = CacheRouteSpec::deserialize(expected.clone()).unwrap();
            assert_eq!(json!(SidecarRouteSpec::from(resource)), expected);
        }
        for expected in [released_purge(), json!({"all": true, "strategy": "Hard"})] {
            let resource = CachePurgeSpec::deserialize(with_routes_and_ttl(expected.clone())).unwrap();
            assert_eq!(json!(SidecarPurgeSpec::from(resource)), expected);
        }
    }

    #[test]
    fn a_sidecar_reads_the_same_from_the_released_operator_as_from_this_one() {
        for sent in [released_route(), with_selector(released_route())] {
            assert_eq!(json!(CacheRouteSpec::from(SidecarRouteSpec::read(&sent).unwrap())), sent);
        }
        for sent in [released_purge(), with_routes_and_ttl(released_purge())] {
            assert_eq!(json!(CachePurgeSpec::from(SidecarPurgeSpec::read(&sent).unwrap())), released_purge());
        }
    }

    #[test]
    fn a_field_from_a_newer_version_is_refused_by_name() {
        let newer = json!({"fromTheFuture": 1});
        assert_eq!(SidecarRouteSpec::read(&newer).unwrap_err().field, "spec.fromTheFuture");
        assert_eq!(SidecarPurgeSpec::read(&newer).unwrap_err().field, "spec.fromTheFuture");
    }
}
