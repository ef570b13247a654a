//! `CacheRoute`: which pods cache, for which hosts, by which rules. Field comments become the CRD's documentation.

mod dimension;
mod validated;
mod warmup;

use serde::{Deserialize, Serialize};

pub use self::dimension::{Dimension, DimensionSpec};
pub use self::validated::{PathMatch, QueryFilter, Route, Rule};
pub use self::warmup::{KeepWarm, KeepWarmSpec, Warmup, WarmupSpec};
use crate::is_default;
use crate::selector::Selector;

const MAX_RULES: usize = 256;
const MAX_DIMENSIONS: usize = 16;
/// The limit on hosts, and on each list in a rule.
const MAX_NAMES: usize = 64;

/// Which pods cache, for which hosts, and by which rules.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[cfg_attr(
    feature = "kube",
    derive(kube::CustomResource, schemars::JsonSchema),
    kube(group = "pannier.dev", version = "v1alpha1", kind = "CacheRoute", namespaced),
    kube(shortname = "croute", category = "pannier", status = "crate::status::CacheRouteStatus"),
    kube(doc = "Turns caching on in the Pannier sidecars of the pods that it selects."),
    kube(printcolumn(name = "Hosts", type_ = "string", json_path = ".spec.hosts")),
    kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status")),
    kube(printcolumn(name = "Pods", type_ = "string", json_path = ".status.pods")),
    kube(printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason")),
    kube(printcolumn(name = "In-Path", type_ = "string", json_path = ".status.conditions[?(@.type=='InPath')].status")),
    kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")),
    schemars(extend("x-kubernetes-validations" = [{
        "rule": "has(self.selector)",
        "message": "a route needs a selector, such as {matchLabels: {app: shop}}",
    }]))
)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct CacheRouteSpec {
    /// The pods in this namespace that follow the route. Required in a cluster; ignored in a routes file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub selector: Option<Selector>,
    /// The hosts that the route covers, such as shop.example.com or *.example.com. With none, it covers any host.
    /// Where routes overlap, the more specific host wins, then the older route, then the first by name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_NAMES), inner(length(max = 255))))]
    #[cfg_attr(feature = "kube", schemars(inner(pattern(r"^(\*\.)?[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$"))))]
    pub hosts: Vec<String>,
    /// Names the route in the recache API, as host_id.
    #[serde(default, rename = "hostID", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(range(min = 1, max = i32::MAX)))]
    pub host_id: Option<i32>,
    /// Every host shares one copy of each page, and the application gets the upstream's name as the Host.
    /// Only for a route with no hosts.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignore_host: bool,
    /// Where the application listens, such as http://127.0.0.1:3000. The default is the pod's IP and application port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 512)))]
    pub upstream: Option<String>,
    /// The first rule that matches a request applies. With no match, the response's own headers and the default TTL do.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_RULES)))]
    pub rules: Vec<RuleSpec>,
    /// Classes of User-Agent, each with its own copy of every page. The first that matches applies.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_DIMENSIONS)))]
    pub dimensions: Vec<DimensionSpec>,
    /// The pages to fetch before anyone asks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warmup: Option<WarmupSpec>,
    /// The selected pods are one cache: a miss asks the replica that owns the page, and each of the application's
    /// values lives at one replica and is reached through any.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shared: bool,
    /// Remove Surrogate-Key and Cache-Tag from responses too. By default they stay, for a CDN in front.
    #[serde(default, skip_serializing_if = "is_default")]
    pub strip_tags: bool,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "kube", derive(schemars::JsonSchema))]
pub enum Mode {
    #[default]
    Standard,
    Instant,
}

/// How to cache the requests that match.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "kube", derive(schemars::JsonSchema), schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(has(self.bypass) && self.bypass && (has(self.ttl) || has(self.staleWhileRevalidate) \
        || has(self.staleIfError) || has(self.query)))",
    "message": "a bypass rule stores nothing, so it takes no ttl, staleWhileRevalidate, staleIfError or query",
}])))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct RuleSpec {
    /// The paths that the rule applies to. Without it, the rule applies to all.
    #[serde(default, rename = "match", skip_serializing_if = "Option::is_none")]
    pub path_match: Option<MatchSpec>,
    /// Send these requests straight to the application, and store nothing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub bypass: bool,
    /// Standard follows RFC 9111. Instant keeps any 2xx that is not no-store, no-cache or private, serves it at once
    /// however old it is, and fetches it again behind the request when it is older than ttl.
    #[serde(default, skip_serializing_if = "is_default")]
    pub mode: Mode,
    /// How long a response stays fresh, such as 30s or 1h30m. In Standard mode, only where the application gives no
    /// lifetime.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 32)))]
    pub ttl: Option<String>,
    /// How long past its lifetime a response is served at once while it is fetched again behind the request.
    /// The application's own directives win.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 32)))]
    pub stale_while_revalidate: Option<String>,
    /// How long past its lifetime a response stands in for a 500, 502, 503 or 504.
    /// The application's own directives win.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 32)))]
    pub stale_if_error: Option<String>,
    /// A request with one of these cookies bypasses the cache; `*` matches any characters. Naming any declares that
    /// other cookies do not change the page, so that `ttl` applies to the requests that carry them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_NAMES), inner(length(min = 1, max = 256))))]
    pub bypass_cookies: Vec<String>,
    /// A request with one of these headers bypasses the cache.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_NAMES), inner(length(min = 1, max = 256))))]
    pub bypass_headers: Vec<String>,
    /// Which query parameters tell pages apart. By default all do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub query: Option<QuerySpec>,
    /// Serve a fresh response even if the client asks for a newer one with no-cache, max-age or min-fresh.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignore_client_no_cache: bool,
    /// Fetch the rule's pages again and again, whether or not anyone asks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_warm: Option<KeepWarmSpec>,
}

/// Exactly one way to match a path.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "kube", derive(schemars::JsonSchema), schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.path), has(self.pathPrefix), has(self.pathGlob)].exists_one(given, given)",
    "message": "give exactly one of path, pathPrefix and pathGlob",
}])))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct MatchSpec {
    /// This path and no other.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 1024), pattern("^/")))]
    pub path: Option<String>,
    /// Every path that starts with this text: /api matches /api/1 and /apiary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 1024), pattern("^/")))]
    pub path_prefix: Option<String>,
    /// A pattern such as /assets/**/*.{css,js}, where `*` stays within a segment and `**` spans segments.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 1024), pattern("^/")))]
    pub path_glob: Option<String>,
}

/// Exactly one of two lists of parameter names, in which `*` matches any characters.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "kube", derive(schemars::JsonSchema), schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.ignore) != has(self.keep)",
    "message": "give exactly one of ignore and keep",
}])))]
#[serde(deny_unknown_fields)]
pub struct QuerySpec {
    /// These parameters are left out of the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_NAMES), inner(length(min = 1, max = 256))))]
    pub ignore: Option<Vec<String>>,
    /// Only these parameters are in the key. An empty list leaves the whole query out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_NAMES), inner(length(min = 1, max = 256))))]
    pub keep: Option<Vec<String>>,
}
