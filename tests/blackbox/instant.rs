use pannier_tests::eventually;
use pannier_tests::origin::Stage;

use crate::start_with_route;

const ALWAYS_STALE: &str = "{rules: [{mode: Instant, ttl: 0s}]}";

#[tokio::test]
async fn a_page_is_served_at_once_however_old_and_refreshed_behind() {
    let (origin, cache) =
        start_with_route("cache-control: max-age=0, must-revalidate\netag: \"v\"", ALWAYS_STALE).await;
    assert_eq!(cache.proxy.get("/", "").await, "miss render 1");
    origin.respond_with("status: 304");
    let hold = origin.hold(Stage::Head);
    for headers in ["", "cache-control: no-cache"] {
        assert_eq!(cache.proxy.get("/", headers).await, "hit render 1");
    }
    hold.reached.await.unwrap();
    assert_eq!(origin.last_request().headers["if-none-match"], "\"v\"");
    hold.release.send(()).unwrap();
    eventually("the renewal", async || {
        cache.proxy.send("GET", "/", "").await.header("x-wait0-revalidated-by") == "user"
    })
    .await;
    origin.stop().await;
    assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
}

#[tokio::test]
async fn the_rule_s_ttl_is_used_whatever_the_application_says() {
    let (origin, cache) = start_with_route("cache-control: max-age=0", "{rules: [{mode: Instant, ttl: 1h}]}").await;
    cache.proxy.get("/", "").await;
    assert!(cache.proxy.send("GET", "/", "").await.header("cache-status").contains("ttl=3"));
    cache.proxy.purge("/", "soft").await;
    assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
    eventually("the refresh", async || cache.proxy.get("/", "").await == "hit render 2").await;
    assert_eq!(origin.requests(), 2);
}

#[tokio::test]
async fn a_refresh_that_cannot_be_kept_evicts_unless_stale_if_error_covers_it() {
    for script in [
        "status: 404",
        "status: 301",
        "status: 503",
        "cache-control: private",
        "cache-control: no-cache",
        "set-cookie: a=1",
    ] {
        let (origin, cache) = start_with_route("", ALWAYS_STALE).await;
        cache.proxy.get("/", "").await;
        origin.respond_with(script);
        eventually(script, async || !cache.proxy.get("/", "").await.starts_with("hit")).await;
    }
    let (origin, cache) = start_with_route("", "{rules: [{mode: Instant, ttl: 0s, staleIfError: 1h}]}").await;
    cache.proxy.get("/", "").await;
    origin.respond_with("status: 503");
    eventually("three failed refreshes", async || {
        assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
        origin.requests() >= 4
    })
    .await;
}

#[tokio::test]
async fn its_lifetime_never_applies_to_what_may_be_personal() {
    let (origin, cache) = start_with_route("", "{rules: [{mode: Instant, ttl: 1h}]}").await;
    cache.proxy.get("/", "").await;
    for headers in ["cookie: a=1", "x-api-key: 1", "authorization: a"] {
        assert!(cache.proxy.get("/", headers).await.starts_with("bypass"), "{headers}");
    }
    // These are stored on the application's own word, which has run out.
    for (path, script, headers) in [("/set", "\nset-cookie: a=1", ""), ("/asked", "", "cookie: a=1")] {
        origin.respond_with(&format!("cache-control: max-age=60\nage: 70\netag: \"v\"{script}"));
        assert!(cache.proxy.get(path, headers).await.starts_with("miss"));
        assert!(cache.proxy.get(path, "").await.starts_with("miss"), "{path}");
    }
}
