//! `pannier stats`.

use http::Request;
use serde_json::Value;

use super::replicas::{Replicas, coverage, pod_name};
use super::{Remote, bytes, items, text, warm};

const COLUMNS: [&str; 8] = ["POD", "HITS", "HIT RATE", "MISSED", "PASSED", "URLS", "MEMORY", "DISK"];
/// A hit rate below this many percent is worth advice, once there have been that many requests.
const LOW_PERCENT: u64 = 80;
const ENOUGH_REQUESTS: u64 = 20;

#[derive(clap::Args)]
pub struct Stats {
    #[command(flatten)]
    replicas: Replicas,
    #[command(flatten)]
    remote: Remote,
}

impl Stats {
    pub async fn run(self) -> anyhow::Result<()> {
        let stats = self.remote.call(Request::get(self.replicas.target("/stats")), &Value::Null).await?;
        let describe = if self.replicas.all_replicas { describe_all } else { describe };
        self.remote.print(&stats, || describe(&stats).join("\n"));
        Ok(())
    }
}

/// Names the command that says why requests miss, if enough of them do.
fn pointer_to_advice(stats: &Value, command: &str) -> Option<String> {
    let [hit, miss, pass] = counts(stats);
    let all = hit + miss + pass;
    (all >= ENOUGH_REQUESTS && 100 * hit < LOW_PERCENT * all)
        .then(|| format!("To see why requests miss, run: {command}"))
}

fn counts(stats: &Value) -> [u64; 3] {
    ["hit", "miss", "pass"].map(|class| stats["requests"][class].as_u64().unwrap_or(0))
}

/// The hits, their share of all requests, the misses and the passed requests.
fn requests(stats: &Value) -> [String; 4] {
    let [hit, miss, pass] = counts(stats);
    let percent = hit * 100 / (hit + miss + pass).max(1);
    [hit.to_string(), format!("{percent}%"), miss.to_string(), pass.to_string()]
}

fn usage(tier: &Value) -> String {
    match (tier["is_out_of_use"] == true, tier["configured_bytes"] == 0) {
        (true, _) => "out of use".into(),
        (false, true) => "off".into(),
        (false, false) => format!("{} of {}", bytes(&tier["used_bytes"]), bytes(&tier["budget_bytes"])),
    }
}

/// Says how the budget of the tier `name` comes from the flag of that name.
fn budget(stats: &Value, name: &str) -> String {
    let tier = &stats["tiers"][name];
    let part = |part: &Value| format!("{} for {}", bytes(&part["bytes"]), text(&part["for"]));
    let parts: Vec<_> = items(&tier["set_aside"]).map(part).collect();
    let less = if parts.is_empty() { String::new() } else { format!(", less {}", parts.join(" and ")) };
    format!("--{name} {}{less}", bytes(&tier["configured_bytes"]))
}

fn describe(stats: &Value) -> Vec<String> {
    let ([hit, percent, miss, pass], cache) = (requests(stats), &stats["cache"]);
    let mut lines = vec![
        format!("Requests: {hit} hit ({percent}), {miss} missed, {pass} passed"),
        format!("Stored:   {} URLs, {}", cache["urls_total"], bytes(&cache["responses_size_bytes_total"])),
        format!("Memory:   {} ({})", usage(&stats["tiers"]["memory"]), budget(stats, "memory")),
        format!("Disk:     {} ({})", usage(&stats["tiers"]["disk"]), budget(stats, "disk")),
    ];
    lines.extend(items(&stats["warmup"]).map(|run| format!("Warm-up:  {}", warm::describe(run))));
    lines.extend(pointer_to_advice(stats, "pannier advise"));
    lines
}

fn describe_all(all: &Value) -> Vec<String> {
    let mut rows = vec![COLUMNS.map(String::from).to_vec()];
    rows.extend(items(&all["replicas"]).map(cells));
    rows.push(std::iter::once("All".into()).chain(requests(all)).collect());
    let mut lines = align(&rows);
    lines.push(String::new());
    if let Some(own) = items(&all["replicas"]).find(|row| row["is_this_pod"] == true) {
        lines.extend(["memory", "disk"].map(|name| format!("This pod has {}.", budget(&own["answer"], name))));
    }
    lines.extend(coverage(all));
    lines.extend(pointer_to_advice(all, "pannier advise --all-replicas"));
    lines
}

/// The cells of one pod's row.
fn cells(row: &Value) -> Vec<String> {
    let mut cells = vec![pod_name(row)];
    let stats = &row["answer"];
    if stats.is_null() {
        cells.push(format!("No answer: {}.", text(&row["error"])));
        return cells;
    }
    cells.extend(requests(stats));
    cells.push(stats["cache"]["urls_total"].as_u64().map_or_else(|| "-".into(), |urls| urls.to_string()));
    cells.extend(["memory", "disk"].map(|tier| usage(&stats["tiers"][tier])));
    cells
}

/// Pads the cells so that they form columns. The last cell of a row may be of any width.
fn align(rows: &[Vec<String>]) -> Vec<String> {
    let width = |column: usize| {
        let padded = rows.iter().filter(|cells| column + 1 < cells.len());
        padded.map(|cells| cells[column].chars().count()).max().unwrap_or(0)
    };
    let line = |cells: &Vec<String>| {
        let padded: Vec<_> =
            cells.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column))).collect();
        padded.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}
