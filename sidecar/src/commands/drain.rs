//! `pannier drain`: the sidecar's preStop hook.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, ensure};
use http::Request;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;

use crate::body::Body;

#[derive(clap::Args)]
pub struct Drain {
    /// The address of the running sidecar's admin port.
    #[arg(long, env = "PANNIER_ADMIN_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:6190")]
    admin_listen: SocketAddr,
}

impl Drain {
    pub async fn run(mut self) -> anyhow::Result<()> {
        if self.admin_listen.ip().is_unspecified() {
            self.admin_listen.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let request = Request::post(format!("http://{}/drain", self.admin_listen)).body(Body::default())?;
        let sent = Client::builder(TokioExecutor::new()).build_http().request(request).await;
        let status = sent.with_context(|| format!("no sidecar answers at {}", self.admin_listen))?.status();
        ensure!(status.is_success(), "the sidecar answered {status}; only loopback may drain it");
        Ok(())
    }
}
