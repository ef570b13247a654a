//! The commands that talk to a running sidecar.

pub mod advise;
pub mod explain;
pub mod purge;
mod replicas;
pub mod stats;
pub mod warm;
mod wildcards;

use std::io::Write;
use std::net::SocketAddr;

use anyhow::bail;
use http::request;
use serde_json::Value;

use super::call::{call, connect_to_control};
use crate::body;

#[derive(clap::Args)]
pub struct Remote {
    /// Which sidecar on this machine: the one that was given this --admin-listen.
    #[arg(long, env = "PANNIER_ADMIN_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:6190")]
    admin_listen: SocketAddr,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

impl Remote {
    async fn call(&self, request: request::Builder, body: &Value) -> anyhow::Result<Value> {
        let stream = connect_to_control(self.admin_listen).await?;
        let request = request.header("content-type", "application/json").body(body::full(body.to_string()))?;
        let (status, body) = call(stream, request).await?;
        let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
        if !status.is_success() {
            bail!("{}", answer["error"].as_str().unwrap_or(status.as_str()));
        }
        Ok(answer)
    }

    /// A reader that has left, such as `head`, is no fault.
    fn print(&self, answer: &Value, text: impl FnOnce() -> String) {
        let _ = writeln!(std::io::stdout(), "{}", if self.json { format!("{answer:#}") } else { text() });
    }
}

/// Without its quotes, and with nothing in it that a terminal would act on.
fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.replace(char::is_control, " "))
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn bytes(count: &Value) -> indicatif::HumanBytes {
    indicatif::HumanBytes(count.as_u64().unwrap_or(0))
}
