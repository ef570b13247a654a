//! `pannier convert`: a wait0 file as a `CacheRoute`.

use std::path::Path;

use pannier_crds::route::CacheRouteSpec;
use pannier_crds::{API_VERSION, yaml};
use serde::Serialize;
use serde_json::{Value, json};

use super::serve::read_wait0;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Resource {
    api_version: &'static str,
    kind: &'static str,
    metadata: Value,
    spec: CacheRouteSpec,
}

pub async fn run(path: &Path) -> anyhow::Result<()> {
    let wait0 = read_wait0(path).await?;
    let selector = Some(serde_json::from_value(json!({"matchLabels": {"app": "wait0"}}))?);
    let spec = CacheRouteSpec { selector, upstream: Some(wait0.origin.to_string()), ..wait0.route };
    let budgets = [("memory", wait0.memory), ("disk", wait0.disk)];
    let flags: String = budgets.iter().filter_map(|(name, bytes)| Some(format!(" --{name} {}", (*bytes)?))).collect();
    println!(
        "# In a cluster, set the selector to your pods' labels, and remove upstream if the application is in those pods."
    );
    println!(
        "# Alone: pannier serve --routes THIS_FILE --upstream {} --listen [::]:{}{flags}",
        wait0.origin, wait0.port
    );
    if !wait0.tokens.is_empty() {
        println!("# Tokens are not part of a route: put the list under auth.tokens in a file for --tokens.");
    }
    print!(
        "{}",
        yaml::render(&Resource {
            api_version: API_VERSION,
            kind: "CacheRoute",
            metadata: json!({"name": "wait0"}),
            spec
        })?
    );
    Ok(())
}
