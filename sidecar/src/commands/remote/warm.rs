//! `pannier warm`.

use std::time::Duration;

use anyhow::ensure;
use http::Request;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use super::{Remote, items, text};

const POLL: Duration = Duration::from_millis(100);

pub async fn run(remote: Remote) -> anyhow::Result<()> {
    remote.call(Request::post("/warm"), &Value::Null).await?;
    let bar =
        ProgressBar::no_length().with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} pages, {elapsed}")?);
    let sum = |runs: &Value, field: &str| items(runs).filter_map(|run| run[field].as_u64()).sum::<u64>();
    let runs = loop {
        let runs = remote.call(Request::get("/warm"), &Value::Null).await?;
        bar.set_length(sum(&runs, "total"));
        bar.set_position(sum(&runs, "done"));
        if items(&runs).next().is_some() && items(&runs).all(|run| run["runs"] != 0) {
            break runs;
        }
        tokio::time::sleep(POLL).await;
    };
    bar.finish_and_clear();
    remote.print(&runs, || items(&runs).map(describe).collect::<Vec<_>>().join("\n"));
    ensure!(sum(&runs, "failed") + sum(&runs, "failed_sitemaps") == 0, "not everything could be warmed");
    Ok(())
}

pub fn describe(run: &Value) -> String {
    let [name, state, done, total, failed] =
        ["name", "state", "done", "total", "failed"].map(|field| text(&run[field]));
    let failure = |failure: &Value| format!("\n  {}: {}", text(&failure["url"]), text(&failure["reason"]));
    let popular = run.get("popular").map_or_else(String::new, |popular| {
        format!("; {} popular pages, from {} other pods", text(&popular["pages"]), text(&popular["pods"]))
    });
    format!("{name}: {state}, {done} of {total} pages, {failed} failed{popular}")
        + &items(&run["failures"]).map(failure).collect::<String>()
}
