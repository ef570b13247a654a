//! A wait0 configuration file, as a route and the settings that go with it.

use std::time::Duration;

use pannier_crds::invalid::Invalid;
use pannier_crds::route::{CacheRouteSpec, KeepWarmSpec, MatchSpec, Mode, QuerySpec, RuleSpec, WarmupSpec};
use pannier_crds::url::Upstream;
use pannier_crds::{units, yaml};
use serde::Deserialize;
use serde_json::Value;

/// For a rule with no `expiration`.
const NEVER: &str = "50years";

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct File {
    storage: Storage,
    server: Server,
    auth: Auth,
    rules: Vec<Rule>,
    urls_discover: Discover,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Storage {
    ram: Size,
    disk: Size,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Size {
    max: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Server {
    port: u16,
    origin: String,
    invalidation: Invalidation,
}

/// The settings of `/wait0/invalidate`.
#[derive(Clone, Copy, Deserialize)]
#[serde(default)]
pub struct Invalidation {
    pub enabled: bool,
    pub queue_size: u64,
    pub worker_concurrency: usize,
    pub max_body_bytes: usize,
    pub max_paths_per_request: usize,
    pub max_tags_per_request: usize,
    pub hard_limits: bool,
}

impl Default for Invalidation {
    fn default() -> Self {
        Self {
            enabled: false,
            queue_size: 128,
            worker_concurrency: 4,
            max_body_bytes: 1 << 20,
            max_paths_per_request: 1024,
            max_tags_per_request: 1024,
            hard_limits: false,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Auth {
    tokens: Vec<Value>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Rule {
    r#match: String,
    priority: i64,
    bypass: bool,
    bypass_when_cookies: Vec<String>,
    bypass_when_request_headers: Vec<String>,
    vary_by_query_params: Vec<String>,
    expiration: Option<String>,
    warm_up: Option<WarmUp>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct WarmUp {
    run_every: Option<String>,
    pause_between_runs: Option<String>,
    max_requests_at_a_time: Option<i32>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Discover {
    sitemaps: Vec<String>,
    initial_delay: Option<String>,
    inital_delay: Option<String>,
    rediscover_every: Option<String>,
}

pub struct Wait0 {
    pub route: CacheRouteSpec,
    pub origin: Upstream,
    pub port: u16,
    pub memory: Option<u64>,
    pub disk: Option<u64>,
    pub invalidation: Invalidation,
    /// For [`super::tokens::list`].
    pub tokens: Vec<Value>,
    pub warnings: Vec<String>,
}

pub fn parse(file: &[u8]) -> Result<Wait0, String> {
    let documents = yaml::plain_documents(file).map_err(|error| format!("invalid YAML{}", error.place()))?;
    let mut documents = documents.into_iter();
    let (Some(mut document @ Value::Object(_)), None) = (documents.next(), documents.next()) else {
        return Err("a wait0 file is one YAML document, with at least server.origin".into());
    };
    tidy("", &mut document);
    let mut warnings = Vec::new();
    let file = yaml::typed_loosely(&document, |key| warnings.push(format!("{key} has no effect in Pannier")));
    file.and_then(|file| translate(file, warnings)).map_err(|invalid| invalid.to_string())
}

/// As in wait0, an empty key or a zero count is as good as none, and a size or a duration may be a bare number.
fn tidy(key: &str, value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|key, value| !value.is_null() && (*value != 0 || key == "max"));
            fields.iter_mut().for_each(|(key, value)| tidy(key, value));
        }
        Value::Array(items) => items.iter_mut().for_each(|item| tidy("", item)),
        Value::Number(number) if key == "max" => *value = number.to_string().into(),
        _ => {}
    }
}

fn translate(mut file: File, mut warnings: Vec<String>) -> Result<Wait0, Invalid> {
    let origin = Upstream::parse(&file.server.origin).map_err(|why| Invalid::new("server.origin", why))?;
    let mut ordered: Vec<_> = file.rules.iter().enumerate().collect();
    ordered.sort_by_key(|(_, rule)| rule.priority);
    let mut rules = Vec::new();
    for (index, rule) in ordered {
        let at = format!("rules[{index}]");
        if !rule.bypass && rule.bypass_when_cookies.is_empty() {
            warnings.push(format!("{at} names no bypassWhenCookies, so a request with any cookie gets only pages that the application marks as shareable"));
        }
        let spec = rule.translate(&at)?;
        for prefix in prefixes(&rule.r#match).map_err(|why| Invalid::new(format!("{at}.match"), why))? {
            rules.push(RuleSpec {
                path_match: Some(MatchSpec { path_prefix: Some(prefix), ..MatchSpec::default() }),
                ..spec.clone()
            });
        }
    }
    rules.push(Rule::default().translate("")?);

    let Discover { sitemaps, initial_delay, inital_delay, rediscover_every } = std::mem::take(&mut file.urls_discover);
    let warmup = WarmupSpec {
        sitemaps,
        initial_delay: duration("urlsDiscover.initialDelay", initial_delay.or(inital_delay).as_deref())?,
        every: duration("urlsDiscover.rediscoverEvery", rediscover_every.as_deref())?,
        ready_timeout: Some("0s".into()),
        discover_only: true,
        ..WarmupSpec::default()
    };
    let warmup = Some(warmup).filter(|warmup| !warmup.sitemaps.is_empty());
    let route = CacheRouteSpec { ignore_host: true, rules, warmup, ..CacheRouteSpec::default() };
    route.validate().map_err(|invalid| Invalid::new(format!("as a CacheRoute, {}", invalid.field), invalid.problem))?;
    Ok(Wait0 {
        route,
        origin,
        port: if file.server.port == 0 { 8080 } else { file.server.port },
        memory: size("storage.ram.max", &file.storage.ram, units::memory_budget)?,
        disk: size("storage.disk.max", &file.storage.disk, units::disk_budget)?,
        invalidation: file.server.invalidation,
        tokens: file.auth.tokens,
        warnings,
    })
}

impl Rule {
    fn translate(&self, at: &str) -> Result<RuleSpec, Invalid> {
        if self.bypass {
            return Ok(RuleSpec { bypass: true, ..RuleSpec::default() });
        }
        let keep_warm = |warm_up: &WarmUp| {
            let field = format!("{at}.warmUp.pauseBetweenRuns");
            let every = duration(&field, warm_up.pause_between_runs.as_deref().or(warm_up.run_every.as_deref()))?;
            let every = every.ok_or_else(|| Invalid::new(field, "is missing; give a duration such as 10s"))?;
            Ok(KeepWarmSpec { every, concurrency: warm_up.max_requests_at_a_time })
        };
        Ok(RuleSpec {
            mode: Mode::Instant,
            ttl: duration(&format!("{at}.expiration"), self.expiration.as_deref())?.or(Some(NEVER.into())),
            bypass_cookies: self.bypass_when_cookies.clone(),
            bypass_headers: self.bypass_when_request_headers.clone(),
            query: Some(QuerySpec { keep: Some(self.vary_by_query_params.clone()), ..QuerySpec::default() }),
            ignore_client_no_cache: true,
            keep_warm: self.warm_up.as_ref().map(keep_warm).transpose()?,
            ..RuleSpec::default()
        })
    }
}

fn prefixes(expression: &str) -> Result<Vec<String>, String> {
    let prefix = |part: &str| {
        let path = part.trim().strip_prefix("PathPrefix(")?.strip_suffix(')')?.trim().trim_matches(['`', '"', '\'']);
        path.starts_with('/').then(|| path.to_owned())
    };
    let parts = expression.split('|').filter(|part| !part.trim().is_empty());
    let all = parts.map(prefix).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty());
    all.ok_or_else(|| format!("{expression:?} is not understood; write it like PathPrefix(/a) | PathPrefix(/b)"))
}

/// A Go duration in our spelling. Zero is none.
fn duration(field: &str, text: Option<&str>) -> Result<Option<String>, Invalid> {
    let given = text.map(str::trim).filter(|text| !text.is_empty());
    let span = given.map(units::duration).transpose().map_err(|why| Invalid::new(field, why))?;
    Ok(span.filter(|span| *span != Duration::ZERO).map(|span| humantime::format_duration(span).to_string()))
}

/// In wait0, `m` and `mb` are 1024 times `k`.
fn size(field: &str, size: &Size, budget: fn(&str) -> Result<u64, String>) -> Result<Option<u64>, Invalid> {
    let binary = |text: &String| {
        let text = text.trim().to_ascii_lowercase();
        let stem = text.trim_end_matches(['b', 'i']);
        budget(&if stem.ends_with(['k', 'm', 'g', 't']) { format!("{stem}i") } else { text })
    };
    size.max.as_ref().map(binary).transpose().map_err(|why| Invalid::new(field, why))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(rest: &str) -> Result<Wait0, String> {
        parse(format!("server: {{origin: 'http://app:3000/'}}\n{rest}").as_bytes())
    }

    #[test]
    fn sizes_are_binary_and_durations_are_go_s() {
        let wait0 = parsed(
            "storage: {ram: {max: 100m}, disk: {max: 1.5GB}}\nrules: [{match: PathPrefix(/), expiration: 1.5h}]",
        )
        .unwrap();
        assert_eq!((wait0.memory, wait0.disk, wait0.port), (Some(100 << 20), Some(3 << 29), 8080));
        assert_eq!(wait0.route.rules[0].ttl.as_deref(), Some("1h 30m"));
        assert_eq!(
            parsed("storage: {ram: {max: 2097152}, disk: {max: 0}}\nrules:").map(|it| (it.memory, it.disk)),
            Ok((Some(2 << 20), Some(0)))
        );
    }

    #[test]
    fn a_fault_is_named_by_its_key() {
        for (rest, expected) in [
            ("rules: [{match: 'Path(/a)'}]", "rules[0].match: "),
            ("rules: [{match: PathPrefix(/), expiration: soon}]", "rules[0].expiration: "),
            ("rules: [{match: PathPrefix(/), warmUp: {maxRequestsAtATime: 1}}]", "rules[0].warmUp.pauseBetweenRuns: "),
            ("rules: [{match: PathPrefix(/), bypassWhenCookies: a}]", "rules[0].bypassWhenCookies: "),
            ("storage: {ram: {max: lots}}", "storage.ram.max: "),
        ] {
            let fault = parsed(rest).err().unwrap();
            assert!(fault.starts_with(expected), "{fault}");
        }
    }
}
