use std::io::Write;

use pannier_tests::eventually;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;
use serde_json::json;

use crate::FRESH;
use crate::api::{launch, stats};

/// A browser's request, as an ingress forwards it.
pub const BROWSER: &str = "accept: text/html\naccept-encoding: gzip, deflate, br, zstd\naccept-language: de\nuser-agent: Firefox\n\
                       x-forwarded-for: 192.0.2.7\nx-forwarded-host: shop.test\nx-forwarded-port: 443\nx-forwarded-proto: https";

fn sitemap(root: &str, urls: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    format!(
        "<{root}>{}</{root}>",
        urls.into_iter().map(|url| format!("<item><loc>{url}</loc></item>")).collect::<String>()
    )
}

pub async fn is_ready(cache: &Sidecar) -> bool {
    cache.admin.send("GET", "/ready", "").await.status == 200
}

pub async fn ready(cache: &Sidecar) {
    eventually("readiness", async || is_ready(cache).await).await;
}

#[tokio::test]
async fn once_ready_a_browser_s_first_request_hits() {
    let origin = Origin::start(&format!("{FRESH}\nvary: accept-encoding")).await;
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let pages =
        ["https://shop.test/a?x=1&amp;y=2", "/b", "/b?utm=1", "https://shop.test/admin", "https://elsewhere.test/c"];
    zipped.write_all(sitemap("urlset", pages).as_bytes()).unwrap();
    origin.serve("/pages.xml.gz", "", zipped.finish().unwrap());
    origin.serve("/sitemap.xml", "status: 301\nlocation: /index.xml", "");
    // Another host's sitemap is asked of the upstream too, and an index that lists itself is read once.
    origin.serve(
        "/index.xml",
        "",
        sitemap("sitemapindex", ["https://shop.test/pages.xml.gz", "/sitemap.xml", "http://cdn.test/more.xml"]),
    );
    origin.serve("/more.xml", "", sitemap("urlset", ["https://shop.test/d"]));
    let spec = "{hosts: [shop.test], warmup: {sitemaps: [/sitemap.xml], paths: [/]}, dimensions: [{id: 1, userAgents: ['*Mobile*']}],
      rules: [{match: {path: /admin}, bypass: true}, {query: {ignore: [utm]}}]}";
    let cache = launch(&origin, "", spec, "").await;
    ready(&cache).await;
    let fetched = origin.requests();
    for target in ["/", "/a?x=1&y=2", "/b", "/d"] {
        for headers in [BROWSER, "user-agent: Mobile\nHost: shop.test:6180"] {
            assert_eq!(cache.proxy.send("GET", target, headers).await.header("x-wait0"), "hit", "{target}");
        }
    }
    assert_eq!((fetched, origin.requests_for("/c")), (4 + 2 * 4, 0));
    let stats = stats(&cache).await;
    assert_eq!(stats["sitemap"], json!({"discovered_urls": 3, "crawled_urls": 3, "crawl_percentage": 100.0}));
    assert_eq!(stats["warmup"][0]["failures"][0]["url"], "https://elsewhere.test/c");

    cache.settle().await;
    let cache = cache.crash(|_| {}).await;
    ready(&cache).await;
    assert_eq!(origin.requests(), fetched + 4, "only the sitemaps are fetched again");
}

#[tokio::test]
async fn readiness_waits_for_the_warm_up_until_its_deadline() {
    let origin = Origin::start(FRESH).await;
    let gate = origin.gate();
    let spec = |timeout| {
        format!("{{warmup: {{host: shop.test, paths: [/a, /b, /c, /d], concurrency: 2, readyTimeout: {timeout}}}}}")
    };
    let cache = launch(&origin, "", &spec("1h"), "").await;
    gate.add_permits(1);
    eventually("progress", async || origin.requests() == 3).await;
    let progress = &stats(&cache).await["warmup"][0];
    assert_eq!(json!([progress["state"], progress["done"], progress["total"]]), json!(["fetching", 1, 4]));
    assert!(!is_ready(&cache).await && origin.open_requests().1 == 2);

    let mut impatient = launch(&origin, "", &spec("200ms"), "").await;
    ready(&impatient).await;
    impatient.logged("ready before the warm-up has ended").await;
    gate.close();
    ready(&cache).await;
}

#[tokio::test]
async fn broken_sitemaps_and_pages_are_named_and_it_turns_ready_all_the_same() {
    let origin = Origin::start("status: 404").await;
    origin.serve("/html.xml", "", "<html></html>");
    origin.serve("/loop.xml", "status: 302\nlocation: /loop.xml", "");
    origin.serve("/private", "cache-control: private", "");
    for depth in 0..9 {
        origin.serve(&format!("/{depth}.xml"), "", sitemap("sitemapindex", [format!("/{}.xml", depth + 1)]));
    }
    let spec = "{hosts: [shop.test], warmup: {sitemaps: [/missing.xml, /html.xml, /loop.xml, /0.xml], paths: [/private, /gone], readyTimeout: 1h}}";
    let mut cache = launch(&origin, "", spec, "").await;
    ready(&cache).await;
    let (progress, log) = (stats(&cache).await["warmup"][0].clone(), cache.logged("warm-up finished").await);
    assert_eq!([&progress["failed"], &progress["failed_sitemaps"]], [2, 4]);
    for (path, reason) in [
        ("/missing.xml", "status 404"),
        ("/html.xml", "not a sitemap"),
        ("/loop.xml", "redirects too often"),
        ("/5.xml", "4 indexes deep"),
        ("/private", "not stored: private"),
        ("/gone", "status 404"),
    ] {
        let names_it = |text: &str| text.contains(&format!("https://shop.test{path}")) && text.contains(reason);
        let mut failures = progress["failures"].as_array().unwrap().iter();
        assert!(
            failures.any(|failure| names_it(&failure.to_string())) && log.lines().any(names_it),
            "{path}: {progress}"
        );
    }
}

#[tokio::test]
async fn it_runs_again_after_its_pause_and_follows_a_changed_route() {
    let origin = Origin::start(FRESH).await;
    let cache = launch(&origin, "", "{warmup: {paths: ['http://shop.test/a'], every: 100ms}}", "").await;
    eventually("three runs", async || origin.requests_for("/a") >= 3).await;
    cache.set_route("{warmup: {paths: ['http://shop.test/b']}}");
    eventually("the new path", async || origin.requests_for("/b") == 1).await;
}

#[tokio::test]
async fn a_sitemap_of_fifty_thousand_urls_is_discovered_within_the_memory_budget() {
    let origin = Origin::start(FRESH).await;
    origin.serve("/sitemap.xml", "", sitemap("urlset", (0..50_000).map(|n| format!("https://shop.test/products/{n}"))));
    let spec = "{warmup: {sitemaps: [/sitemap.xml], discoverOnly: true}}";
    let cache = launch(&origin, "", spec, "--memory 64Mi").await;
    ready(&cache).await;
    assert_eq!(stats(&cache).await["sitemap"]["discovered_urls"], 50_000);
    launch(&origin, "", spec, "--memory 8Mi").await.logged("an eighth of --memory").await;
}

#[tokio::test]
async fn a_warmed_page_that_one_visitor_finds_stale_is_refreshed_for_all() {
    let origin = Origin::start("").await;
    let cache =
        launch(&origin, "", "{hosts: [shop.test], warmup: {paths: [/]}, rules: [{mode: Instant, ttl: 1h}]}", "").await;
    ready(&cache).await;
    cache.proxy.purge("/", "soft").await;
    eventually("the refresh", async || cache.proxy.get("/", "").await == "hit render 2").await;
    assert_eq!(cache.proxy.get("/", BROWSER).await, "hit render 2");
}
