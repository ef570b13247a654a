//! Warm-up: the pages that a sidecar fetches before anyone asks.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::MAX_NAMES;
use crate::host::HostPattern;
use crate::invalid::{Invalid, duration, parse_each};
use crate::is_default;
use crate::url::{Address, Location};

const MAX_PATHS: usize = 1024;
const MAX_CONCURRENCY: i32 = 1024;
/// The most pages that `warmup.popular` can ask for.
pub const MAX_POPULAR: usize = 10_000;

/// The pages to fetch before anyone asks, always from the route's upstream.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "kube", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct WarmupSpec {
    /// Sitemaps and sitemap indexes, as paths or URLs. They may be compressed with gzip.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_NAMES), inner(length(min = 1, max = 2048))))]
    pub sitemaps: Vec<String>,
    /// Pages, as paths or URLs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "kube", schemars(length(max = MAX_PATHS), inner(length(min = 1, max = 2048))))]
    pub paths: Vec<String>,
    /// How many of the pages that the route's running pods have served most a new pod fetches first. It gets only their
    /// addresses from those pods. A sidecar that runs alone has no such pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(range(min = 1, max = MAX_POPULAR)))]
    pub popular: Option<i32>,
    /// The host that a bare path is fetched for, as visitors see it: shop.example.com, or http://shop.example.com:8080.
    /// The default is each of the route's exact hosts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 300)))]
    pub host: Option<String>,
    /// The pause from the end of one run to the next. Without it, there is one run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 32)))]
    pub every: Option<String>,
    /// How many pages are fetched at once. The default is 4.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(range(min = 1, max = MAX_CONCURRENCY)))]
    pub concurrency: Option<i32>,
    /// The wait before the first run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 32)))]
    pub initial_delay: Option<String>,
    /// How long a new sidecar stays unready for its first run. The default is 1m; 0s does not wait.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 32)))]
    pub ready_timeout: Option<String>,
    /// Only list the pages of the sitemaps and paths, and leave their fetching to the rules that have a keepWarm.
    #[serde(default, skip_serializing_if = "is_default")]
    pub discover_only: bool,
}

/// Fetches the rule's pages again and again: those that are stored, and those that the route's warmup lists.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "kube", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct KeepWarmSpec {
    /// The pause from the end of one run to the next.
    #[cfg_attr(feature = "kube", schemars(length(max = 32)))]
    pub every: String,
    /// How many pages are fetched at once. The default is 4.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(range(min = 1, max = MAX_CONCURRENCY)))]
    pub concurrency: Option<i32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Warmup {
    /// What a bare path is fetched for.
    pub addresses: Vec<Address>,
    /// A sitemap's path is kept as it is, since with no address it is asked of the upstream by its own name.
    pub sitemaps: Vec<String>,
    pub pages: Vec<Location>,
    /// How many popular pages are fetched. It is zero if the route asks for none.
    pub popular: usize,
    pub every: Option<Duration>,
    pub concurrency: usize,
    pub initial_delay: Duration,
    pub ready_timeout: Duration,
    pub discover_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KeepWarm {
    pub every: Duration,
    pub concurrency: usize,
}

fn pause(at: &str, text: Option<&str>) -> Result<Option<Duration>, Invalid> {
    match duration(&format!("{at}.every"), text)? {
        Some(every) if every < Duration::from_millis(100) => {
            Err(Invalid::new(format!("{at}.every"), "give at least 100ms"))
        }
        every => Ok(every),
    }
}

fn concurrency(at: &str, given: Option<i32>) -> Result<usize, Invalid> {
    let count = Some(given.unwrap_or(4)).filter(|count| (1..=MAX_CONCURRENCY).contains(count));
    let fault = || Invalid::new(format!("{at}.concurrency"), format!("give a number from 1 to {MAX_CONCURRENCY}"));
    count.map(|count| count as usize).ok_or_else(fault)
}

fn popular(given: Option<i32>) -> Result<usize, Invalid> {
    let Some(given) = given else { return Ok(0) };
    let count = usize::try_from(given).ok().filter(|count| (1..=MAX_POPULAR).contains(count));
    count.ok_or_else(|| Invalid::new("spec.warmup.popular", format!("give a number of pages from 1 to {MAX_POPULAR}")))
}

impl KeepWarmSpec {
    pub(super) fn validate(&self, at: &str) -> Result<KeepWarm, Invalid> {
        Ok(KeepWarm {
            every: pause(at, Some(&self.every))?.unwrap_or_default(),
            concurrency: concurrency(at, self.concurrency)?,
        })
    }
}

impl WarmupSpec {
    /// The warm-up for a sidecar that does not know `popular`. It is `None` if that field was all that there was to fetch.
    pub fn without_popular(self) -> Option<Self> {
        (self.popular.is_none() || self.lists_pages()).then_some(Self { popular: None, ..self })
    }

    fn lists_pages(&self) -> bool {
        !self.sitemaps.is_empty() || !self.paths.is_empty()
    }

    pub(super) fn validate(&self, hosts: &[HostPattern]) -> Result<Warmup, Invalid> {
        let at = "spec.warmup";
        if !self.lists_pages() && self.popular.is_none() {
            return Err(Invalid::new(at, "lists nothing; give sitemaps, paths or popular"));
        }
        if !self.lists_pages() && self.discover_only {
            let why = "is for sitemaps and paths, and popular pages are always fetched; remove it";
            return Err(Invalid::new("spec.warmup.discoverOnly", why));
        }
        let covered = |address: Address| match HostPattern::covers(hosts, &address.host) {
            true => Ok(address),
            false => Err(format!("{} is not among the route's hosts", address.host)),
        };
        let addresses = match &self.host {
            Some(host) => {
                vec![Address::parse(host).and_then(covered).map_err(|why| Invalid::new("spec.warmup.host", why))?]
            }
            None => HostPattern::addresses(hosts),
        };
        let pages = |text: &str| match text.starts_with('/') {
            true if addresses.is_empty() => {
                Err(format!("{text:?} has no host; give warmup.host, or write it as a URL"))
            }
            true => addresses.iter().map(|address| address.locate(text)).collect(),
            false => Location::parse(text).and_then(|page| covered(page.address.clone()).map(|_| vec![page])),
        };
        let sitemap = |text: &str| match text.starts_with('/') {
            true => Ok(text.to_owned()),
            false => Location::parse(text).map(|_| text.to_owned()),
        };
        let span = |name: &str, text: &Option<String>| duration(&format!("{at}.{name}"), text.as_deref());
        Ok(Warmup {
            sitemaps: parse_each("spec.warmup.sitemaps", &self.sitemaps, MAX_NAMES, sitemap)?,
            pages: parse_each("spec.warmup.paths", &self.paths, MAX_PATHS, pages)?.concat(),
            popular: popular(self.popular)?,
            addresses,
            every: pause(at, self.every.as_deref())?,
            concurrency: concurrency(at, self.concurrency)?,
            initial_delay: span("initialDelay", &self.initial_delay)?.unwrap_or_default(),
            ready_timeout: span("readyTimeout", &self.ready_timeout)?.unwrap_or(Duration::from_secs(60)),
            discover_only: self.discover_only,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn spec(fields: Value) -> WarmupSpec {
        WarmupSpec::deserialize(fields).unwrap()
    }

    #[test]
    fn popular_is_a_bounded_number_that_needs_neither_sitemaps_nor_hosts() {
        for (fields, expected) in [
            (json!({"popular": 1}), Ok(1)),
            (json!({"popular": 10_000, "sitemaps": ["/s"], "discoverOnly": true}), Ok(10_000)),
            (json!({"sitemaps": ["/s"]}), Ok(0)),
            (json!({"popular": 0}), Err("spec.warmup.popular")),
            (json!({"popular": -1}), Err("spec.warmup.popular")),
            (json!({"popular": 10_001}), Err("spec.warmup.popular")),
            (json!({"popular": 5, "discoverOnly": true}), Err("spec.warmup.discoverOnly")),
            (json!({}), Err("spec.warmup")),
        ] {
            let result = spec(fields.clone()).validate(&[]).map(|warmup| warmup.popular);
            assert_eq!(result.map_err(|invalid| invalid.field), expected.map_err(String::from), "{fields}");
        }
    }
}
