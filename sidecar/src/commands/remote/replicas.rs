//! `--all-replicas`, and what the commands that take it print alike.

use pannier_crds::sync::MAX_REPLICAS;
use serde_json::Value;

use super::{items, text};

#[derive(clap::Args)]
pub struct Replicas {
    /// Ask every pod of this pod's routes, and name those that do not answer.
    #[arg(long)]
    pub all_replicas: bool,
}

impl Replicas {
    /// The target of a call to the sidecar, with the parameter that asks for every replica if the flag is given.
    pub fn target(&self, target: &str) -> String {
        match (self.all_replicas, target.contains('?')) {
            (false, _) => target.into(),
            (true, false) => format!("{target}?all-replicas"),
            (true, true) => format!("{target}&all-replicas"),
        }
    }
}

/// The name of a row's pod, marked if the command runs in that pod.
pub fn pod_name(row: &Value) -> String {
    let mark = if row["is_this_pod"] == true { " (this pod)" } else { "" };
    format!("{}{mark}", text(&row["pod"]))
}

/// The lines that say how many pods answered, and which routes were too large to ask.
pub fn coverage(all: &Value) -> Vec<String> {
    let asked = items(&all["replicas"]).count();
    let answered = items(&all["replicas"]).filter(|row| row["error"].is_null()).count();
    let unlisted = |route: &Value| {
        let [name, pods] = ["route", "pods"].map(|field| text(&route[field]));
        format!(
            "The route {name} has {pods} pods. They were not asked, because a route that is not shared lists at most {MAX_REPLICAS}."
        )
    };
    let mut lines: Vec<_> = items(&all["unlisted"]).map(unlisted).collect();
    if asked > 1 {
        lines.insert(0, format!("{answered} of {asked} pods answered."));
    } else if lines.is_empty() {
        lines.push("This sidecar knows of no other replica.".into());
    }
    lines
}
