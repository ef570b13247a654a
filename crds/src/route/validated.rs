//! A route's spec turned into values that need no further checks. The operator and the sidecar accept the same specs
//! because both go through here.

use std::sync::Arc;

use super::cdn::{Cdn, CdnSpec};
use super::dimension::Dimension;
use super::inherit::{Resolved, resolve};
use super::rule::RuleSpec;
use super::validate_rule::Rule;
use super::warmup::Warmup;
use super::{CacheRouteSpec, MAX_DIMENSIONS, MAX_NAMES, MAX_RULES};
use crate::flags::PlainPurge;
use crate::host::HostPattern;
use crate::invalid::{Invalid, at_most, parse_each};
use crate::url::Upstream;

#[derive(Clone, Debug, Default)]
pub struct Route {
    /// Empty for any host.
    pub hosts: Vec<HostPattern>,
    pub upstream: Option<Upstream>,
    /// The route's own rules, each with what it inherits.
    pub rules: Vec<Rule>,
    /// The name of the route's preset.
    pub preset: Option<String>,
    /// The preset's rules, which come after the route's own.
    pub preset_rules: Vec<Rule>,
    /// What applies to a request that matches no rule.
    pub defaults: Rule,
    pub plain_purge: Option<PlainPurge>,
    pub host_id: Option<u32>,
    pub ignore_host: bool,
    pub dimensions: Vec<Dimension>,
    pub warmup: Option<Warmup>,
    pub strip_tags: bool,
    pub is_shared: bool,
    pub cdn: Option<Cdn>,
    /// It is not in the spec, so validation leaves it empty.
    pub name: String,
    /// The spec as it was written, to which `pannier advise` adds.
    pub source: Arc<CacheRouteSpec>,
}

impl CacheRouteSpec {
    pub fn validate(&self) -> Result<Route, Invalid> {
        at_most("spec.rules", self.rules.len(), MAX_RULES)?;
        let upstream = self.upstream.as_deref().map(Upstream::parse).transpose();
        let resolved = self.resolve_rules()?;
        let parse_all = |rules: &[RuleSpec]| rules.iter().map(|rule| rule.parse("spec")).collect::<Result<Vec<_>, _>>();
        at_most("spec.dimensions", self.dimensions.len(), MAX_DIMENSIONS)?;
        let dimensions = self.dimensions.iter().enumerate();
        let dimensions = dimensions.map(|(i, it)| it.validate(&format!("spec.dimensions[{i}]"), &self.dimensions[..i]));
        let hosts = parse_each("spec.hosts", &self.hosts, MAX_NAMES, HostPattern::parse)?;
        if self.ignore_host && !hosts.is_empty() {
            return Err(Invalid::new(
                "spec.ignoreHost",
                "is for a route that covers any host; remove it, or the hosts",
            ));
        }
        if self.host_id.is_some_and(|id| id < 1) {
            return Err(Invalid::new("spec.hostID", "give a number from 1 up"));
        }
        Ok(Route {
            host_id: self.host_id.map(i32::unsigned_abs),
            ignore_host: self.ignore_host,
            dimensions: dimensions.collect::<Result<_, _>>()?,
            warmup: self.warmup.as_ref().map(|warmup| warmup.validate(&hosts)).transpose()?,
            strip_tags: self.strip_tags,
            is_shared: self.shared,
            cdn: self.cdn.as_ref().map(CdnSpec::validate).transpose()?,
            name: String::new(),
            source: Arc::new(self.clone()),
            hosts,
            upstream: upstream.map_err(|why| Invalid::new("spec.upstream", why))?,
            rules: parse_all(&resolved.own_rules)?,
            preset: self.preset.clone(),
            preset_rules: parse_all(&resolved.preset_rules)?,
            defaults: resolved.defaults.parse("spec")?,
            plain_purge: resolved.plain_purge,
        })
    }

    /// Checks the defaults and each rule as they were written, so that a fault is named at its own place. Then it fills
    /// in what each inherits.
    fn resolve_rules(&self) -> Result<Resolved, Invalid> {
        let defaults = self.defaults.clone().unwrap_or_default();
        if defaults.path_match.is_some() || defaults.bypass {
            let why = "these apply to every path, so they take no match and no bypass; put those in a rule";
            return Err(Invalid::new("spec.defaults", why));
        }
        defaults.check("spec.defaults")?;
        for (index, rule) in self.rules.iter().enumerate() {
            rule.check(&format!("spec.rules[{index}]"))?;
        }
        let resolved = resolve(self)?;

        let overrides_nothing =
            |at: &str| Invalid::new(format!("{at}.overrideTTL"), "there is no ttl for it to apply; give a ttl");
        let has_ttl = |rule: &RuleSpec| rule.ttl.is_some() || !rule.ttl_by_status.is_empty();
        let defaults_have_ttl = has_ttl(&defaults) || resolved.defaults.ttl.is_some();
        if let Some(index) = self.rules.iter().position(|rule| rule.override_ttl == Some(true) && !has_ttl(rule))
            && !defaults_have_ttl
        {
            return Err(overrides_nothing(&format!("spec.rules[{index}]")));
        }
        if defaults.override_ttl == Some(true) && !defaults_have_ttl && !self.rules.iter().any(has_ttl) {
            return Err(overrides_nothing("spec.defaults"));
        }
        Ok(resolved)
    }
}
