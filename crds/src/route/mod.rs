//! `CacheRoute`: which pods cache, for which hosts, by which rules. Field comments become the CRD's documentation.

mod cdn;
mod dimension;
mod inherit;
pub mod preset;
mod rule;
mod stated;
mod validate_rule;
mod validated;
mod warmup;

use serde::{Deserialize, Serialize};

pub use self::cdn::{Cdn, CdnId, CdnSpec, CloudFrontSpec, CloudflareSpec, FastlySpec, Vendor};
pub use self::dimension::{Dimension, DimensionSpec};
pub use self::rule::{CookiesSpec, HeadersSpec, MatchSpec, Mode, QuerySpec, RuleSpec, StatedFields};
pub use self::validate_rule::{Esi, KeyAndIgnore, PathMatch, QueryFilter, Rule};
pub use self::validated::Route;
pub use self::warmup::{KeepWarm, KeepWarmSpec, MAX_POPULAR, Warmup, WarmupSpec};
use crate::flags::PlainPurge;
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
    }, {
        "rule": "!has(self.defaults) || !(has(self.defaults.match) || has(self.defaults.bypass) && self.defaults.bypass)",
        "message": "defaults apply to every path, so they take no match and no bypass; put those in a rule",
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
    /// Built-in rules and defaults for one kind of application, which `pannier preset NAME` prints. The route's own rules
    /// come first, its own settings win, and its lists add to the preset's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(extend("enum" = preset::names())))]
    pub preset: Option<String>,
    /// Rule fields that every rule inherits, and that apply to a request which matches no rule. A rule's own setting
    /// wins, and a rule's lists add to these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub defaults: Option<RuleSpec>,
    /// What a PURGE with no other header means on this route's hosts, in place of the flag --plain-purge. Tavern makes
    /// it a soft purge. Varnish makes it a hard purge, and also takes a bare BAN / for a purge of everything.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plain_purge: Option<PlainPurge>,
    /// The first rule that matches a request applies. A request that matches no rule gets the route's defaults.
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
    /// Remove Surrogate-Key and Cache-Tag from responses too. By default they stay, for a CDN in front. The tag header
    /// of the route's cdn always stays.
    #[serde(default, skip_serializing_if = "is_default")]
    pub strip_tags: bool,
    /// The CDN in front of the route. Each purge of the route goes to this CDN once every pod has acknowledged it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cdn: Option<CdnSpec>,
}
