//! `pannier demo`: a slow built-in site behind the cache.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::IntoResponse;
use clap::Parser;
use tokio::net::TcpListener;

use super::serve::Serve;

#[derive(clap::Args)]
pub struct Demo {
    /// The address of the cache.
    #[arg(long, env = "PANNIER_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:6180")]
    listen: SocketAddr,
}

impl Demo {
    pub async fn run(self) -> anyhow::Result<()> {
        let site = TcpListener::bind("127.0.0.1:0").await?;
        let (upstream, listen) =
            (format!("--upstream=http://{}", site.local_addr()?), format!("--listen={}", self.listen));
        tokio::spawn(axum::serve(site, Router::new().fallback(page).with_state(Arc::default())).into_future());
        let cache = Serve::try_parse_from(["serve", &upstream, &listen, "--admin-listen=127.0.0.1:0"])?.start().await?;
        let url = format!("http://{}/products/1", cache.listener.local_addr()?);
        println!(
            "Pannier is caching a site that takes a second to render each page. In another terminal:

  curl -i {url}    # a miss: slow
  curl -i {url}    # a hit: at once, and the same render
  curl -X PURGE -H 'Purge-Type: file,hard' {url}
  curl -i {url}    # a miss again, and a new render

The Cache-Status header says what the cache did. Press Ctrl-C to stop."
        );
        cache.run().await
    }
}

async fn page(State(renders): State<Arc<AtomicU64>>, uri: http::Uri) -> impl IntoResponse {
    tokio::time::sleep(Duration::from_secs(1)).await;
    let render = renders.fetch_add(1, Ordering::Relaxed) + 1;
    ([("cache-control", "max-age=0, s-maxage=300")], format!("This is {}, from render number {render}.\n", uri.path()))
}
