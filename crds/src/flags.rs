//! The sidecar's settings that a pod can also give as annotations. The operator checks them with the sidecar's own
//! parsers, so that a bad one never keeps a sidecar from starting.

use std::net::IpAddr;
use std::time::Duration;

use http::HeaderName;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::units;
use crate::url::Upstream;

type Check = fn(&str) -> Result<(), String>;

/// The settings that a pod can choose. Each is the flag `--NAME`, the variable `PANNIER_NAME` and the annotation
/// `pannier.dev/NAME`.
pub fn per_pod() -> impl Iterator<Item = (&'static str, Check)> {
    PER_POD.into_iter().chain([("no-advice", switch as Check)])
}

/// Those of [`per_pod`] that version 0.1.0 has. The length is a part of the type, so this list cannot grow.
pub const PER_POD: [(&str, Check); 18] = [
    ("threads", |text| threads(text).map(drop)),
    ("access-log", switch),
    ("log-format", |text| LogFormat::parse(text).map(drop)),
    ("default-ttl", |text| units::duration(text).map(drop)),
    ("connect-timeout", |text| timeout(text).map(drop)),
    ("header-timeout", |text| timeout(text).map(drop)),
    ("idle-timeout", |text| timeout(text).map(drop)),
    ("upload-timeout", |text| timeout(text).map(drop)),
    ("max-connections", |text| count(text).map(drop)),
    ("origin-slots", |text| count(text).map(drop)),
    ("no-cache", switch),
    ("no-wait0-api", switch),
    ("scheduler-control-api", switch),
    ("purge-allow", |text| Networks::parse(text).map(drop)),
    ("trusted-proxies", |text| Networks::parse(text).map(drop)),
    ("purge-header", |text| header_name(text).map(drop)),
    ("plain-purge", |text| PlainPurge::parse(text).map(drop)),
    ("purge-rate-limit", |text| count(text).map(drop)),
];

fn switch(text: &str) -> Result<(), String> {
    text.parse::<bool>().map(drop).map_err(|_| format!("{text:?} is neither true nor false"))
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    let is_sane = |span: &Duration| !span.is_zero() && span.as_secs() <= 365 * 86_400;
    Some(units::duration(text)?).filter(is_sane).ok_or_else(|| "a timeout is above zero and at most a year".into())
}

pub fn count(text: &str) -> Result<u32, String> {
    let count = text.trim().parse().ok().filter(|count| (1..=10_000_000).contains(count));
    count.ok_or_else(|| format!("{text:?} is not a whole number from 1 to 10000000"))
}

pub fn threads(text: &str) -> Result<usize, String> {
    let count = text.trim().parse().ok().filter(|count| (1..=256).contains(count));
    count.ok_or_else(|| format!("{text:?} is not a whole number from 1 to 256"))
}

pub fn header_name(name: &str) -> Result<HeaderName, String> {
    let parsed = name.parse().ok().filter(|_| !name.contains(['*', '$']));
    parsed.ok_or_else(|| format!("{name:?} is not a header name; list each name in full, with no value"))
}

#[derive(Clone, Debug, Default)]
pub struct Networks(Vec<IpNet>);

impl Networks {
    /// Addresses and CIDR blocks, between commas or spaces.
    pub fn parse(text: &str) -> Result<Self, String> {
        let network = |item: &str| {
            let parsed = item.parse().ok().or_else(|| item.parse::<IpAddr>().ok().map(IpNet::from));
            parsed.ok_or_else(|| format!("{item:?} is not an address or a network; write it like 10.0.0.0/8,::1"))
        };
        text.split([',', ' ', '\n']).filter(|item| !item.is_empty()).map(network).collect::<Result<_, _>>().map(Self)
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }
}

/// Where a pod's owner lets routes send its traffic.
#[derive(Clone, Debug, Default)]
pub struct Upstreams(Vec<String>);

impl Upstreams {
    /// `HOST:PORT`, or `HOST` for any port, or `*`; between commas or spaces.
    pub fn parse(text: &str) -> Result<Self, String> {
        let one = |item: &str| match item {
            "*" => Ok(item.into()),
            _ => Upstream::parse(&format!("http://{item}"))
                .map(|upstream| upstream.authority.as_str().to_ascii_lowercase())
                .map_err(|_| format!("{item:?} is not HOST or HOST:PORT")),
        };
        text.split([',', ' ', '\n']).filter(|item| !item.is_empty()).map(one).collect::<Result<_, _>>().map(Self)
    }

    pub fn allows(&self, upstream: &Upstream) -> bool {
        let host = upstream.authority.host().to_ascii_lowercase();
        ["*".into(), format!("{host}:{}", upstream.port()), host].iter().any(|form| self.0.contains(form))
    }
}

/// Whose `PURGE` it is when no header tells.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "kube", derive(schemars::JsonSchema))]
pub enum PlainPurge {
    Tavern,
    Varnish,
}

impl PlainPurge {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "tavern" => Ok(Self::Tavern),
            "varnish" => Ok(Self::Varnish),
            _ => Err(format!("{text:?} is neither tavern nor varnish")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    Text,
    Json,
}

impl LogFormat {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err(format!("{text:?} is neither text nor json")),
        }
    }
}
