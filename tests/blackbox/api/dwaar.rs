use pannier_tests::origin::Origin;
use serde_json::json;

use super::{READER, WRITER, assert_error, launch};
use crate::{FRESH, start_with_tokens};

const DWAAR: &str = "authorization: Bearer dwaar-secret";

#[tokio::test]
async fn curl_purges_one_page_hard_over_tcp_or_the_socket() {
    let origin = Origin::start(FRESH).await;
    // The second start finds the socket of the first.
    let cache =
        launch(&origin, "DWAAR_ADMIN_TOKEN=dwaar-secret", "{}", "--admin-socket admin.sock").await.crash(|_| {}).await;
    let tcp = |key: &str| {
        format!(r#"-X PURGE 'http://{}/cache/{key}' -H "Authorization: Bearer dwaar-secret""#, cache.admin.0)
    };
    for (arguments, page, neighbour) in [
        (tcp("example.com/assets/style.css"), "/assets/style.css", "/assets/style.css?v=1"),
        (tcp("example.com/assets/app.js?v=2"), "/assets/app.js?v=2", "/assets/app.js"),
        (tcp("example.com/dir/"), "/dir/", "/dir"),
        (tcp("Example.com//index.html"), "/index.html", "/index.htm"),
        (tcp("example.com/"), "/", "/a"),
        (tcp("example.com"), "/", "/a"),
        (
            "--unix-socket admin.sock -X PURGE http://localhost/cache/example.com/assets/a.css".into(),
            "/assets/a.css",
            "/a",
        ),
    ] {
        let get = async |target| {
            cache.proxy.send("GET", target, "Host: example.com:8080").await.header("cache-status").to_owned()
        };
        get(page).await;
        get(neighbour).await;
        assert_eq!(cache.curl(&format!("-w %{{http_code}} {arguments}")).await, r#"{"purged":true}200"#);
        assert_eq!(
            cache.curl(&format!("-w %{{http_code}} {arguments}")).await,
            r#"{"purged":false,"reason":"not found"}404"#
        );
        assert!(get(page).await.contains("fwd=miss") && get(neighbour).await.contains("hit"), "{arguments}");
    }
    for target in ["/cache/", "/cache", "/cache//a"] {
        assert_error(
            &cache.admin.send("PURGE", target, DWAAR).await,
            400,
            "missing cache key — use PURGE /cache/{host}/{path}",
        );
    }
    for wrong in ["", "authorization: dwaar-secret", "authorization: Bearer other", READER] {
        assert_error(&cache.admin.send("PURGE", "/cache/a/b", wrong).await, 401, "unauthorized");
    }
    assert_eq!(cache.admin.send("GET", "/wait0", DWAAR).await.status, 401);
    assert_eq!(
        cache.curl("--unix-socket admin.sock http://localhost/wait0").await,
        json!({"error": "unauthorized"}).to_string()
    );
}

#[tokio::test]
async fn the_rate_limit_counts_authenticated_purges_alone() {
    for (flags, allowance) in [("", 60), ("--purge-rate-limit 2", 2)] {
        let (_origin, cache) = start_with_tokens(FRESH, "{}", flags).await;
        for _ in 0..allowance {
            assert_eq!(cache.admin.send("PURGE", "/cache/a/b", "").await.status, 401);
            assert_eq!(cache.admin.send("PURGE", "/cache/a/b", WRITER).await.status, 404);
        }
        let refusal = cache.admin.send("PURGE", "/cache/a/b", WRITER).await;
        assert_error(&refusal, 429, "rate limit exceeded");
        assert!((1..=60).contains(&refusal.header("retry-after").parse::<u32>().unwrap()));
        assert_eq!(cache.admin.send("GET", "/health", "").await.status, 200);
        assert_eq!(cache.admin.send("GET", "/wait0", READER).await.status, 200);
    }
}

#[tokio::test]
async fn under_no_cache_it_only_proxies() {
    let (_origin, cache) = start_with_tokens(FRESH, "{rules: [{ttl: 1h}]}", "--no-cache").await;
    cache.proxy.get("/", "").await;
    assert_eq!(cache.proxy.get("/", "").await, "bypass render 2");
    assert_error(&cache.admin.send("PURGE", "/cache/a/b", WRITER).await, 501, "cache not enabled");
}
