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
use http::header::{COOKIE, HOST};
use http::{HeaderMap, Uri};
use pannier_crds::route::CacheRouteSpec;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

use super::call::call;
use super::credentials::Credentials;
use super::flags::Serve;
use crate::body::Body;

const ARTICLES: u32 = 40;
const VISITORS: usize = 5000;
const CURRENCIES: [&str; 3] = ["EUR", "USD", "GBP"];
/// The `Cache-Control` of a page that the cache may keep and a browser may not.
const SHARED: &str = "max-age=0, s-maxage=300";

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
        let mut pages = Router::new().route("/sitemap.xml", get(sitemap)).fallback(product);
        for path in ["/articles/{number}", "/offers/{number}", "/cart", "/search"] {
            pages = pages.route(path, get(page));
        }
        let pages = pages.with_state(Arc::default());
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
Its Advice view says why some of the built-in visitors miss, and which route would hit more.
The Cache-Status header says what the cache did. Press Ctrl-C to stop."
        );
        cache.run().await
    }
}

async fn sitemap() -> String {
    let urls: String = (1..=ARTICLES).map(|number| format!("<url><loc>/articles/{number}</loc></url>")).collect();
    format!("<urlset>{urls}</urlset>")
}

/// A page that the reader asks for. It says which render it is, so that a hit can be told from a miss.
async fn product(State(renders): State<Arc<AtomicU64>>, uri: Uri) -> Response {
    sleep(Duration::from_secs(1)).await;
    let render = renders.fetch_add(1, Ordering::Relaxed) + 1;
    let text = format!("This is {}, from render number {render}.\n", uri.path());
    ([("cache-control", SHARED), ("cache-tag", &tags(uri.path()))], text).into_response()
}

/// A page that the built-in visitors ask for. An offer has no lifetime and follows a cookie, which calls for advice.
async fn page(uri: Uri, headers: HeaderMap) -> Response {
    sleep(Duration::from_millis(fastrand::u64(80..400))).await;
    let path = uri.path();
    let cookies = headers.get(COOKIE).and_then(|cookies| cookies.to_str().ok()).unwrap_or_default();
    let currency = cookies.split("; ").find_map(|cookie| cookie.strip_prefix("currency=")).unwrap_or(CURRENCIES[0]);
    let (lifetime, text) = match path {
        "/cart" => (Some("private"), "This is your cart.\n".to_owned()),
        "/search" => (Some(SHARED), format!("This is {uri}.\n")),
        _ if path.starts_with("/offers/") => (None, format!("This is {path}, with prices in {currency}.\n")),
        _ => (Some(SHARED), format!("This is {path}.\n")),
    };
    let lifetime = lifetime.map(|lifetime| [("cache-control", lifetime)]);
    (lifetime, [("cache-tag", tags(path))], text.repeat(1000)).into_response()
}

/// Such as `articles,articles:1`.
fn tags(path: &str) -> String {
    format!("{},{}", path.split('/').nth(1).unwrap_or_default(), path.trim_matches('/').replace('/', ":"))
}

/// The visitors come in waves, and like the first articles best. Each has a cookie for statistics, and a currency.
async fn visit(cache: SocketAddr) {
    for step in 0_u32.. {
        let article = f64::from(ARTICLES).powf(fastrand::f64()) as u32;
        let target = match fastrand::u8(..40) {
            0 => "/cart".into(),
            1 => format!("/search?q={}", fastrand::u16(..1000)),
            2..6 => format!("/articles/{article}?utm_campaign={}", fastrand::u16(..)),
            6..15 => format!("/offers/{}", fastrand::u8(1..=3)),
            _ => format!("/articles/{article}"),
        };
        let visitor = fastrand::usize(..VISITORS);
        let cookies = format!("site_stats={visitor}; currency={}", CURRENCIES[visitor % CURRENCIES.len()]);
        let request = http::Request::get(target).header(HOST, cache.to_string()).header(COOKIE, cookies);
        let request = request.body(Body::default());
        tokio::spawn(async move { call(TcpStream::connect(cache).await.ok()?, request.ok()?).await.ok() });
        sleep(Duration::from_secs_f64(0.05 + 0.03 * (f64::from(step) / 100.0).sin())).await;
    }
}
