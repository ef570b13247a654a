//! A scripted shop whose cookies no preset knows, and a seeded crowd of visitors.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use pannier_tests::sidecar::Sidecar;
use tokio::net::TcpListener;

/// Every value that a visitor sends has this in it, except for the currencies.
pub const MARKER: &str = "m4rk3r";
pub const CURRENCIES: [&str; 3] = ["EUR", "USD", "GBP"];
pub const PAGES: usize = 8;

/// A request as the shop sees it.
pub struct Visit(Request<Incoming>);

impl Visit {
    pub fn path(&self) -> &str {
        self.0.uri().path()
    }

    pub fn query(&self) -> &str {
        self.0.uri().query().unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> &str {
        self.0.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        self.header("cookie").split("; ").find_map(|cookie| cookie.strip_prefix(name)?.strip_prefix('='))
    }

    /// Who is logged in. Anonymous visitors may have the cookie too, with another kind of value.
    pub fn user(&self) -> &str {
        self.cookie("who").filter(|value| value.starts_with("user")).unwrap_or_default()
    }

    /// The usual page, which has prices in the visitor's currency and greets a user.
    pub fn page(&self) -> String {
        format!("{} in {} for {}", self.path(), self.cookie("cur").unwrap_or("USD"), self.user())
    }
}

/// Serves what `render` returns: header lines if there are any, then an empty line, and the body.
pub async fn serve(render: impl Fn(&Visit) -> String + Send + Sync + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let render = Arc::new(render);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let render = Arc::clone(&render);
            let service = service_fn(move |request| {
                let text = render(&Visit(request));
                let (lines, body) = text.split_once("\n\n").unwrap_or(("", &text));
                let mut response = Response::builder().header("content-type", "text/html");
                for (name, value) in lines.lines().filter_map(|line| line.split_once(": ")) {
                    response = response.header(name, value);
                }
                std::future::ready(Ok::<_, Infallible>(response.body(Full::new(Bytes::from(body.to_owned()))).unwrap()))
            });
            let http = hyper::server::conn::http1::Builder::new();
            tokio::spawn(http.serve_connection(TokioIo::new(stream), service));
        }
    });
    address
}

pub fn token(random: &mut fastrand::Rng) -> String {
    format!("{MARKER}{:016x}", random.u64(..))
}

/// A hundred visitors. Each has the tracking cookie `zq`, some have `ab_x`, most have the currency `cur`, and four are
/// logged in with `who`. Three views in ten come with the tracking parameter `clk`.
pub struct Crowd {
    /// The header lines of each visitor, of which `Cookie` is the last.
    pub visitors: Vec<String>,
    pub pages: usize,
    random: fastrand::Rng,
}

impl Crowd {
    pub const USERS: usize = 4;

    pub fn new() -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let mut visitor = |number: usize| {
            let mut cookies = vec![format!("zq={}", token(&mut random))];
            cookies.extend((random.u8(..10) < 3).then(|| format!("ab_x={}", token(&mut random))));
            cookies.extend((random.u8(..10) < 7).then(|| format!("cur={}", CURRENCIES[random.usize(..3)])));
            cookies.extend((number < Self::USERS).then(|| format!("who=user{}", token(&mut random))));
            format!("cookie: {}", cookies.join("; "))
        };
        Self { visitors: (0..100).map(&mut visitor).collect(), pages: PAGES, random }
    }

    /// The same crowd, after `change` has had each visitor's number and header lines.
    pub fn with(mut self, change: impl Fn(usize, &str) -> String) -> Self {
        self.visitors = self.visitors.iter().enumerate().map(|(number, lines)| change(number, lines)).collect();
        self
    }

    /// Makes so many views, and returns each one's header lines with what the cache did and the body.
    pub async fn browse(&mut self, cache: &Sidecar, views: usize) -> Vec<(String, String)> {
        let mut seen = Vec::new();
        for _ in 0..views {
            let random = &mut self.random;
            let visitor = &self.visitors[random.usize(..self.visitors.len())];
            let query = if random.u8(..10) < 3 { format!("?clk={}", token(random)) } else { String::new() };
            let target = format!("/p/{}{query}", random.usize(..self.pages));
            seen.push((visitor.clone(), cache.proxy.get(&target, visitor).await));
        }
        seen
    }
}
