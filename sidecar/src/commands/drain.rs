//! `pannier drain`: the sidecar's preStop hook.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, ensure};
use http::Request;
use tokio::net::TcpStream;

use super::call::call;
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
        let stream = TcpStream::connect(self.admin_listen).await;
        let stream = stream.with_context(|| format!("no sidecar answers at {}", self.admin_listen))?;
        let request = Request::post("/drain").header("host", self.admin_listen.to_string()).body(Body::default())?;
        let (status, _) = call(stream, request).await?;
        ensure!(status.is_success(), "the sidecar answered {status}; only loopback may drain it");
        Ok(())
    }
}
