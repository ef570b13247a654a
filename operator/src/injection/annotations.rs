//! Reads the annotations with which a pod configures its sidecar.
//!
//! Every value is checked here, because a bad value that reached the container could keep the pod from starting.

use std::collections::BTreeMap;

use pannier_crds::{flags, units};
use serde_json::Value;

use super::json::items;
use super::settings::{Settings, millicores};

const PORT: &str = "pannier.dev/port";
const CPU: &str = "pannier.dev/cpu";
const CPU_LIMIT: &str = "pannier.dev/cpu-limit";
const MEMORY: &str = "pannier.dev/memory";
const DISK: &str = "pannier.dev/disk";
const ALLOW_UPSTREAMS: &str = "pannier.dev/allow-upstreams";
const TOKENS_SECRET: &str = "pannier.dev/tokens-secret";
const TLS_SECRET: &str = "pannier.dev/tls-secret";
const VOLUME: &str = "pannier.dev/volume";

/// What a sidecar wants to use. It may get less, if its pod or its namespace has no room for that.
pub struct Budgets {
    pub memory_bytes: u64,
    pub disk_bytes: u64,
    pub cpu_millicores: u64,
    pub cpu_limit_millicores: Option<u64>,
}

impl Budgets {
    /// Reads the pod's budgets. The operator's `settings` give those that the pod does not set.
    pub fn read(pod: &Value, settings: &Settings) -> Result<Self, String> {
        Ok(Self {
            memory_bytes: parsed(pod, MEMORY, units::memory_budget)?.unwrap_or(settings.sidecar_memory),
            disk_bytes: parsed(pod, DISK, units::disk_budget)?.unwrap_or(settings.sidecar_disk),
            cpu_millicores: parsed(pod, CPU, millicores)?.unwrap_or(settings.sidecar_cpu),
            cpu_limit_millicores: parsed(pod, CPU_LIMIT, cpu_limit)?,
        })
    }
}

/// What a pod asks of its sidecar, besides the budgets and the port.
pub struct Options<'a> {
    /// The upstreams that routes may name besides the pod's own application, separated by commas.
    pub other_upstreams: &'a str,
    /// The environment variables from the operator's flags and the pod's annotations. An annotation wins over a flag.
    pub variables: BTreeMap<String, String>,
    /// The name of the Secret that holds the tokens of the sidecar's APIs.
    pub tokens_secret: Option<&'a str>,
    /// The name of the Secret that holds the certificate of the proxy port.
    pub tls_secret: Option<&'a str>,
    /// The pod's own volume that holds the cache, in place of an `emptyDir`.
    pub data_volume: Option<&'a Value>,
}

impl<'a> Options<'a> {
    pub fn read(pod: &'a Value, settings: &Settings) -> Result<Self, String> {
        let find_volume = |name: &str| {
            let volume = items(&pod["spec"]["volumes"]).find(|volume| volume["name"] == name);
            volume.ok_or_else(|| format!("the pod has no volume named {name:?}"))
        };
        Ok(Self {
            other_upstreams: checked(pod, ALLOW_UPSTREAMS, flags::Upstreams::parse)?.unwrap_or_default(),
            variables: variables(pod, settings)?,
            tokens_secret: checked(pod, TOKENS_SECRET, check_secret_name)?,
            tls_secret: checked(pod, TLS_SECRET, check_secret_name)?,
            data_volume: parsed(pod, VOLUME, find_volume)?,
        })
    }
}

/// The name of the application's port.
pub fn port_name(pod: &Value) -> &str {
    annotation(pod, PORT).unwrap_or("http")
}

fn variables(pod: &Value, settings: &Settings) -> Result<BTreeMap<String, String>, String> {
    let mut variables: BTreeMap<_, _> = settings.sidecar_env.iter().cloned().collect();
    for (flag, check) in flags::per_pod() {
        if let Some(value) = checked(pod, &format!("pannier.dev/{flag}"), check)? {
            variables.insert(format!("PANNIER_{}", flag.replace('-', "_").to_uppercase()), value.into());
        }
    }
    Ok(variables)
}

/// Parses a CPU limit. The kernel enforces none below a hundredth of a core.
fn cpu_limit(text: &str) -> Result<u64, String> {
    let limit = Some(millicores(text)?).filter(|limit| *limit >= 10);
    limit.ok_or_else(|| format!("{text:?} is too little CPU; give at least 10m"))
}

/// Checks that `name` is a DNS subdomain, as the name of a Secret must be.
fn check_secret_name(name: &str) -> Result<(), String> {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(is_allowed) && label.trim_matches('-') == label;
    if name.len() > 253 || !name.split('.').all(is_label) {
        return Err(format!("{name:?} is not the name of a Secret"));
    }
    Ok(())
}

fn annotation<'a>(pod: &'a Value, name: &str) -> Option<&'a str> {
    pod["metadata"]["annotations"][name].as_str()
}

/// The parsed value of the annotation `name`, if the pod has that annotation. An error names the annotation.
fn parsed<T>(pod: &Value, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>, String> {
    annotation(pod, name).map(parse).transpose().map_err(|why| format!("annotation {name}: {why}"))
}

/// The text of the annotation `name`, if the pod has that annotation, once `check` has accepted the text.
fn checked<'a, T>(
    pod: &'a Value,
    name: &str,
    check: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<&'a str>, String> {
    parsed(pod, name, check)?;
    Ok(annotation(pod, name))
}
