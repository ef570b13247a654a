use pannier_tests::eventually;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::{Sidecar, pannier};
use serde_json::json;

use super::{WRITER, assert_error, internal, stats};

const AUTH: &str = "auth: {tokens: [{id: all, token_env: TOKEN, scopes: [invalidation:write]}, {id: r, token: read-secret, scopes: [stats:read]}]}";
const RULES: &str = "
storage: {ram: {max: 100m}, disk: {max: 1.5gb}}
logging: {log_warmup: true}
rules:
  - {match: PathPrefix(/), priority: 9, bypassWhenCookies: [session], bypassWhenRequestHeaders: [X-Preview], varyByQueryParams: [page]}
  - {match: PathPrefix(/api) | PathPrefix(/admin), priority: 1, bypass: true}
  - {match: PathPrefix(/news), priority: 2, expiration: 1ms, bypassWhenCookies: [session]}";

async fn serve(origin: &Origin, invalidation: &str, rest: &str) -> Sidecar {
    let file = format!("server: {{origin: 'http://{}', invalidation: {invalidation}}}\n{AUTH}\n{rest}", origin.address);
    Sidecar::with(
        origin,
        "TOKEN=write-secret",
        &[("wait0.yaml", &file)],
        "--wait0-config wait0.yaml --scheduler-control-api",
    )
    .await
}

#[tokio::test]
async fn a_wait0_file_and_its_conversion_cache_alike() {
    let origin = Origin::start("cache-control: max-age=0").await;
    let mut direct = serve(&origin, "{}", RULES).await;
    direct.logged("logging has no effect").await;
    assert_eq!(direct.proxy.post("/wait0/invalidate", WRITER, "{}").await.body, "404 page not found\n");
    let converted = pannier().args(["convert", "wait0.yaml"]).current_dir(&direct.dir).output().await.unwrap();
    let (route, warnings) =
        (String::from_utf8(converted.stdout).unwrap(), String::from_utf8(converted.stderr).unwrap());
    assert!(
        route.contains("--memory 104857600 --disk 1610612736")
            && !route.contains("secret")
            && warnings.contains("logging")
    );

    for cache in [direct, Sidecar::with(&origin, "", &[("r.yaml", &route)], "--routes r.yaml").await] {
        for (target, headers, expected) in [
            ("/apiary", "", "bypass"),
            ("/admin", "", "bypass"),
            ("/a", "", "miss"),
            ("/a?utm=1", "Host: other.test\ncookie: seen=1\ncache-control: no-cache", "hit"),
            ("/a?page=2", "", "miss"),
            ("/a", "cookie: session=1", "ignore-by-cookie"),
            ("/a", "x-preview: 1", "bypass"),
            ("/news", "", "miss"),
        ] {
            assert_eq!(cache.proxy.send("GET", target, headers).await.header("x-wait0"), expected, "{target}");
        }
        assert_eq!(origin.last_request().headers["host"], origin.address.to_string());
        let first = cache.proxy.get("/news", "").await;
        eventually("a refresh", async || cache.proxy.get("/news", "").await != first).await;
        assert_eq!(cache.proxy.purge("/", "dir,hard").await, 200);
    }
}

#[tokio::test]
async fn the_file_s_invalidation_limits_hold() {
    let origin = Origin::start("").await;
    let limits = "enabled: true, max_paths_per_request: 2, max_tags_per_request: 1, max_body_bytes: 60";
    let (paths, tags) = (r#"{"paths": ["/a", "/b", "/c"]}"#, r#"{"tags": ["a", "b"]}"#);
    let cache = serve(&origin, &format!("{{{limits}, hard_limits: true}}"), "").await;
    assert_error(&cache.proxy.post("/wait0/invalidate", WRITER, paths).await, 400, "paths limit exceeded");
    assert_error(&cache.proxy.post("/wait0/invalidate", WRITER, tags).await, 400, "tags limit exceeded");
    let long = json!({"tags": ["a".repeat(60)]}).to_string();
    assert_error(&cache.proxy.post("/wait0/invalidate", WRITER, &long).await, 400, "invalid JSON body");

    let mut cache = serve(&origin, &format!("{{{limits}, queue_size: 1, worker_concurrency: 2}}"), "").await;
    let gate = origin.gate();
    assert_eq!(cache.proxy.post("/wait0/invalidate", WRITER, paths).await.json()["received"]["paths"], 3);
    cache.logged("over the paths limit").await;
    eventually("the recrawl", async || origin.open_requests().0 == 2).await;
    assert_error(
        &cache.proxy.post("/wait0/invalidate", WRITER, "{").await,
        503,
        "invalidation queue is full, retry later",
    );
    gate.close();
    eventually("room", async || cache.proxy.post("/wait0/invalidate", WRITER, tags).await.status == 202).await;
    assert_eq!((origin.requests(), origin.open_requests().1), (3, 2));
}

#[tokio::test]
async fn discovered_urls_are_inactive_until_a_visitor_or_a_rule_s_warm_up_fills_them() {
    let origin = Origin::start("").await;
    let urls: String = ["/warm/1", "/cold/1", "/cold/2", "/cold/3", "/api/1"]
        .map(|path| format!("<url><loc>https://a.test{path}</loc></url>"))
        .concat();
    origin.serve("/sitemap.xml", "", format!("<urlset>{urls}</urlset>"));
    let rest = "urlsDiscover: {sitemaps: [/sitemap.xml], initalDelay: 10ms, rediscoverEvery: 1h}
rules: [{match: PathPrefix(/api), bypass: true}, {match: PathPrefix(/warm), warmUp: {runEvery: 200ms, maxRequestsAtATime: 2}}]";
    let cache = serve(&origin, "{}", rest).await;
    cache.proxy.get("/warm/unlisted", "").await;
    eventually("some runs", async || origin.requests_for("/warm/1") > 2 && origin.requests_for("/warm/unlisted") > 2)
        .await;
    internal(&cache, "scheduler/pause", &json!({})).await;
    for (path, expected) in [
        ("/warm/1", ["hit", "sitemap", "warmup"]),
        ("/cold/1", ["miss", "sitemap", ""]),
        ("/warm/unlisted", ["hit", "", "warmup"]),
    ] {
        let reply = cache.proxy.send("GET", path, "").await;
        assert_eq!(
            ["x-wait0", "x-wait0-discovered-by", "x-wait0-revalidated-by"].map(|name| reply.header(name)),
            expected
        );
    }
    let stats = stats(&cache).await;
    assert_eq!(stats["sitemap"], json!({"discovered_urls": 4, "crawled_urls": 2, "crawl_percentage": 50.0}));
    assert_eq!((&stats["cache"]["urls_total"], origin.requests_for("/cold/2")), (&json!(5), 0));
}
