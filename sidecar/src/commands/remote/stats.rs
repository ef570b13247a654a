//! `pannier stats`.

use http::Request;
use serde_json::Value;

use super::{Remote, bytes, items, warm};

pub async fn run(remote: Remote) -> anyhow::Result<()> {
    let stats = remote.call(Request::get("/stats"), &Value::Null).await?;
    remote.print(&stats, || {
        let [hit, miss, pass] = ["hit", "miss", "pass"].map(|class| stats["requests"][class].as_u64().unwrap_or(0));
        let (percent, cache) = (hit * 100 / (hit + miss + pass).max(1), &stats["cache"]);
        let mut lines = vec![
            format!("Requests: {hit} hit ({percent}%), {miss} missed, {pass} passed"),
            format!("Stored:   {} URLs, {}", cache["urls_total"], bytes(&cache["responses_size_bytes_total"])),
        ];
        for (name, tier) in [("Memory:", &stats["tiers"]["memory"]), ("Disk:", &stats["tiers"]["disk"])] {
            lines.push(format!("{name:9} {} of {}", bytes(&tier["used_bytes"]), bytes(&tier["budget_bytes"])));
        }
        lines.extend(items(&stats["warmup"]).map(|run| format!("Warm-up:  {}", warm::describe(run))));
        lines.join("\n")
    });
    Ok(())
}
