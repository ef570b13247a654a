//! `pannier explain`.

use http::Request;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::replicas::{Replicas, coverage, pod_name};
use super::{Remote, bytes, items, text};

#[derive(clap::Args)]
pub struct Explain {
    /// A URL, or a path.
    url: String,
    #[command(flatten)]
    replicas: Replicas,
    #[command(flatten)]
    remote: Remote,
}

impl Explain {
    pub async fn run(self) -> anyhow::Result<()> {
        let target = format!("/explain?url={}", utf8_percent_encode(&self.url, NON_ALPHANUMERIC));
        let answer = self.remote.call(Request::get(self.replicas.target(&target)), &Value::Null).await?;
        let describe = if self.replicas.all_replicas { describe_all } else { describe };
        self.remote.print(&answer, || describe(&answer).join("\n"));
        Ok(())
    }
}

fn describe_all(all: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    for row in items(&all["replicas"]) {
        let about_pod = match &row["answer"] {
            Value::Null => vec![format!("No answer: {}.", text(&row["error"]))],
            answer => describe(answer),
        };
        lines.push(pod_name(row));
        lines.extend(about_pod.iter().map(|line| format!("  {line}")));
    }
    lines.extend(coverage(all));
    lines
}

fn describe(answer: &Value) -> Vec<String> {
    let mut lines = vec![format!("{}: {}", text(&answer["url"]), text(&answer["summary"]))];
    if let rule @ Value::Object(_) = &answer["rule"] {
        let [matches, route, mode] = ["match", "route", "mode"].map(|field| text(&rule[field]));
        let preset = rule["preset"].as_str().map(|name| format!("; preset {name}")).unwrap_or_default();
        lines.push(format!("Rule:    {matches}, on {route}; {mode}{preset}"));
        lines.push(format!("Key:     {}", text(&answer["key"])));
    }
    let other_hosts: Vec<_> = items(&answer["other_hosts"]).map(text).collect();
    if answer["is_host_assumed"] == true {
        lines.push("Host:    assumed, because this path was not seen on any host; give a whole URL to choose".into());
    } else if !other_hosts.is_empty() {
        lines.push(format!("Host:    also seen on {}; give a whole URL to choose", other_hosts.join(", ")));
    }
    let refusal = &answer["last_refusal"];
    if refusal["is_since_stored"] == true && refusal["meaning"] != answer["summary"] {
        lines.push(format!("Refused: at {}. {}", text(&refusal["at"]), text(&refusal["meaning"])));
    }
    for variant in items(&answer["variants"]) {
        let [status, tier, age, ttl, hits] =
            ["status", "tier", "age_seconds", "ttl_seconds", "hits"].map(|field| text(&variant[field]));
        let (size, left) = (
            bytes(&variant["bytes"]),
            if variant["fresh"] == true { format!("fresh for {ttl} s") } else { "stale".into() },
        );
        lines.push(format!("Variant: {status}, {size} in {tier}, {age} s old, {left}, hits: {hits}"));
        let texts = |field: &str| items(&variant[field]).map(text).collect::<Vec<_>>();
        let dimension = variant["dimension"].as_str().map(|name| format!("dimension {name}"));
        let selectors = [Vec::from_iter(dimension), texts("asked_as"), texts("also_selected_by")].concat();
        for (name, all) in [("for", selectors), ("varies on", texts("vary")), ("tags", texts("tags"))] {
            lines.extend((!all.is_empty()).then(|| format!("         {name}: {}", all.join(", "))));
        }
    }
    for fragment in items(&answer["fragments"]) {
        let address = fragment["url"].as_str().map_or_else(|| text(&fragment["src"]).to_string(), String::from);
        let alt = fragment["alt"].as_str().map(|alt| format!(", or else {alt}")).unwrap_or_default();
        let optional = if fragment["is_optional"] == true { ", left out if it fails" } else { "" };
        lines.push(format!("Fragment: {address}{alt}{optional}"));
    }
    lines
}
