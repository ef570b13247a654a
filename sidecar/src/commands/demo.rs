//! `pannier demo`: a slow built-in site behind the cache, with a few visitors of its own.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use clap::Parser;
use pannier_crds::route::CacheRouteSpec;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

use super::call::call;
use super::credentials::Credentials;
use super::flags::Serve;
use crate::body::Body;

const ARTICLES: u32 = 40;

#[derive(clap::Args)]
pub struct Demo {
    /// The address of the cache.
    #[arg(long, env = "PANNIER_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:6180")]
    listen: SocketAddr,
}

impl Demo {
    pub async fn run(self) -> anyhow::Result<()> {
        let site = TcpListener::bind("127.0.0.1:0").await?;
        let flags = [format!("--upstream=http://{}", site.local_addr()?), format!("--listen={}", self.listen)];
        let pages = Router::new().route("/sitemap.xml", get(sitemap)).fallback(page).with_state(Arc::default());
        tokio::spawn(axum::serve(site, pages).into_future());
        let route: CacheRouteSpec = serde_json::from_value(json!({
            "warmup": {"sitemaps": ["/sitemap.xml"], "concurrency": 2},
            "rules": [{"match": {"pathPrefix": "/articles/"}, "mode": "Instant", "ttl": "30s"}],
        }))?;
        let mut random = [0; 16];
        getrandom::fill(&mut random)?;
        let [token, password] = [&random[..8], &random[8..]]
            .map(|bytes| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>());
        let dashboard = Some(("demo".into(), password.clone()));
        let credentials = Credentials { admin_token: Some(token.clone()), dashboard, dwaar_token: None };
        let serve = Serve::try_parse_from(["serve", &flags[0], &flags[1], "--admin-listen=127.0.0.1:0"])?;
        let cache = serve.start(credentials, vec![route.validate()?]).await?;
        let address = cache.listener.local_addr()?;
        tokio::spawn(visit(address));
        let url = format!("http://{address}/products/1");
        println!(
            "Pannier is caching a site that takes a second to render each product. In another terminal:

  curl -i {url}    # a miss: slow
  curl -i {url}    # a hit: at once, and the same render
  curl -X PURGE -H 'Purge-Type: file,hard' {url}
  curl -i {url}    # a miss again, and a new render
  curl -H 'Authorization: Bearer {token}' http://{address}/wait0

The dashboard is at http://{address}/wait0/dashboard (user demo, password {password}).
The Cache-Status header says what the cache did. Press Ctrl-C to stop."
        );
        cache.run().await
    }
}

async fn sitemap() -> String {
    let urls: String = (1..=ARTICLES).map(|number| format!("<url><loc>/articles/{number}</loc></url>")).collect();
    format!("<urlset>{urls}</urlset>")
}

async fn page(State(renders): State<Arc<[AtomicU64; 2]>>, uri: http::Uri) -> Response {
    let path = uri.path();
    let is_visitors = ["/articles/", "/cart", "/search"].iter().any(|prefix| path.starts_with(prefix));
    sleep(Duration::from_millis(if is_visitors { fastrand::u64(80..400) } else { 1000 })).await;
    let render = renders[usize::from(is_visitors)].fetch_add(1, Ordering::Relaxed) + 1;
    let text = format!("This is {path}, from render number {render}.\n");
    let lifetime = if path == "/cart" { "private" } else { "max-age=0, s-maxage=300" };
    let tags = format!("{},{}", path.split('/').nth(1).unwrap_or_default(), path.trim_matches('/').replace('/', ":"));
    ([("cache-control", lifetime), ("cache-tag", &tags)], text.repeat(if is_visitors { 500 } else { 1 }))
        .into_response()
}

/// They come in waves, and like the first articles best.
async fn visit(cache: SocketAddr) {
    for step in 0_u32.. {
        let target = match fastrand::u8(..20) {
            0 => "/cart".into(),
            1 => format!("/search?q={}", fastrand::u16(..1000)),
            _ => format!("/articles/{}", f64::from(ARTICLES).powf(fastrand::f64()) as u32),
        };
        let request = http::Request::get(target).header("host", cache.to_string()).body(Body::default());
        tokio::spawn(async move { call(TcpStream::connect(cache).await.ok()?, request.ok()?).await.ok() });
        sleep(Duration::from_secs_f64(0.05 + 0.03 * (f64::from(step) / 100.0).sin())).await;
    }
}
