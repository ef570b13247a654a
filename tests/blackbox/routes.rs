use pannier_tests::eventually;
use pannier_tests::origin::Origin;

use crate::{FRESH, start_with_route};

#[tokio::test]
async fn the_first_matching_rule_applies() {
    let spec = "{hosts: ['*.test'], rules: [{match: {pathPrefix: /admin}, bypass: true}, \
                {match: {pathGlob: '/**/*.css'}, ttl: 1h}, {bypassHeaders: [X-Preview]}]}";
    let (_origin, cache) = start_with_route("age: 1000", spec).await;
    for (target, headers, expected) in [
        ("/admin/a.css", "", "fwd=bypass; detail=rule"),
        ("/%61dmin", "", "fwd=bypass; detail=rule"),
        ("/x/../admin", "", "fwd=bypass; detail=url"),
        ("/static/a.css", "", "hit"),
        ("/page", "", "fwd=stale"),
        ("/page", "x-preview: 1", "fwd=bypass; detail=header"),
        ("/a.css", "Host: elsewhere.example", "fwd=bypass; detail=no-route"),
    ] {
        cache.proxy.get(target, headers).await;
        let reply = cache.proxy.send("GET", target, headers).await;
        assert!(reply.header("cache-status").contains(expected), "{target}: {reply:?}");
    }
}

#[tokio::test]
async fn an_ignored_parameter_reaches_the_application_but_never_the_stored_page() {
    let (origin, cache) = start_with_route(FRESH, "{rules: [{query: {ignore: ['utm_*']}}]}").await;
    assert_eq!(cache.proxy.get("/p?utm_x=1&id=1", "").await, "bypass render 1");
    let cached = async || cache.proxy.get("/p?id=1&utm_x=2", "cache-control: only-if-cached").await;
    eventually("the keyed fetch", async || cached().await == "hit render 2").await;
    assert_eq!(origin.last_request().uri, "/p?id=1");
    assert_eq!(cache.proxy.purge("/p?id=1&utm_y=3", "hard").await, 200);
    assert_eq!(cache.proxy.get("/p?id=1", "").await, "miss render 3");
}

#[tokio::test]
async fn a_route_can_name_its_upstream() {
    let other = Origin::start("x-from: other").await;
    let (_origin, cache) = start_with_route("", &format!("{{upstream: 'http://{}'}}", other.address)).await;
    assert_eq!(cache.proxy.send("GET", "/", "").await.header("x-from"), "other");
}

#[tokio::test]
async fn a_reload_keeps_the_cache_and_a_broken_file_keeps_the_routes() {
    let (_origin, mut cache) = start_with_route(FRESH, "{}").await;
    for path in ["/kept", "/admin", "/account"] {
        cache.proxy.get(path, "").await;
    }
    cache.set_route("{rules: [{match: {path: /admin}, bypass: true}, {match: {path: /account}, bypassCookies: [id]}]}");
    cache.logged("routes reloaded").await;
    assert_eq!(cache.proxy.get("/account", "").await, "miss render 4");

    cache.set_route("{rules: [{ttl: soon}]}");
    let log = cache.logged("keeping the last good routes").await;
    assert!(["routes.yaml", "spec.rules[0].ttl", "such as 30s"].iter().all(|part| log.contains(part)), "{log}");
    assert_eq!(cache.proxy.get("/kept", "").await, "hit render 1");
    assert_eq!(cache.proxy.get("/admin", "").await, "bypass render 5");
}
