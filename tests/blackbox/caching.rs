use pannier_tests::eventually;

use crate::{FRESH, STALE, start, start_with_route};

#[tokio::test]
async fn the_second_request_is_a_hit_and_says_so() {
    let (_origin, cache) = start("cache-control: max-age=600\nage: 100\nx-wait0-tag: a\nsurrogate-key: b", "").await;
    let miss = cache.proxy.send("GET", "/", "").await;
    assert_eq!((&*miss.brief(), miss.header("cache-status")), ("miss render 1", "pannier; fwd=miss; stored"));
    let hit = cache.proxy.send("GET", "/", "").await;
    let age: u64 = hit.header("age").parse().unwrap();
    assert_eq!(hit.brief(), "hit render 1");
    assert!((100..160).contains(&age) && hit.header("cache-status").starts_with("pannier; hit; ttl="), "{hit:?}");
    for reply in [miss, hit] {
        assert_eq!((reply.header("x-wait0-tag"), reply.header("surrogate-key")), ("", "b"));
    }
    assert_eq!(cache.proxy.get("/", "Host: other.test").await, "miss render 2");
    assert_eq!(cache.proxy.get("/?a", "").await, "miss render 3");
}

#[tokio::test]
async fn the_response_s_headers_decide_whether_it_is_reused() {
    let (origin, cache) = start("", "").await;
    let cases = [
        ("", "hit"),
        ("status: 404", "hit"),
        ("status: 500", "ignore-by-status"),
        ("expires: Fri, 01 Jan 2100 00:00:00 GMT", "hit"),
        ("expires: 0", "bypass"),
        ("cache-control: max-age=60\nage: 61", "miss"),
        ("cache-control: max-age=0, s-maxage=60", "hit"),
        ("cache-control: max-age=0\ncdn-cache-control: max-age=60", "hit"),
        ("vary: *", "bypass"),
        ("content-type: text/event-stream", "bypass"),
    ];
    for (i, (script, expected)) in cases.into_iter().enumerate() {
        origin.respond_with(script);
        cache.proxy.get(&format!("/{i}"), "").await;
        assert_eq!(cache.proxy.send("GET", &format!("/{i}"), "").await.header("x-wait0"), expected, "{script}");
    }
}

#[tokio::test]
async fn the_default_ttl_bounds_a_response_with_no_lifetime() {
    let (origin, cache) = start("age: 100", "--default-ttl 10m").await;
    cache.proxy.get("/young", "").await;
    origin.respond_with("age: 601");
    cache.proxy.get("/old", "").await;
    assert_eq!(cache.proxy.get("/young", "").await, "hit render 1");
    assert_eq!(cache.proxy.get("/old", "").await, "miss render 3");
}

#[tokio::test]
async fn each_variant_is_kept_apart() {
    let (_origin, cache) = start("vary: accept-language", "").await;
    for outcome in ["miss", "hit"] {
        for (n, request) in
            [(1, "accept-language: en"), (2, "accept-language: de"), (3, ""), (4, "x-forwarded-host: x")]
        {
            assert_eq!(cache.proxy.get("/", request).await, format!("{outcome} render {n}"));
        }
    }
}

#[tokio::test]
async fn a_stale_response_is_revalidated_and_renewed() {
    let (origin, cache) = start(STALE, "").await;
    cache.proxy.get("/", "").await;
    origin.respond_with("status: 304\nx-new: 1");
    let reply = cache.proxy.send("GET", "/", "").await;
    assert_eq!(origin.last_request().headers["if-none-match"], "\"v\"");
    assert_eq!((reply.status, reply.header("cache-status")), (200, "pannier; fwd=stale; fwd-status=304"));
    let hit = cache.proxy.send("GET", "/", "").await;
    assert!(
        hit.header("cache-status").contains("hit") && hit.header("x-new") == "1" && hit.body == "render 1",
        "{hit:?}"
    );
}

#[tokio::test]
async fn head_and_conditional_requests_are_answered_from_the_cache() {
    let (_origin, cache) = start("etag: \"v\"", "").await;
    assert_eq!(cache.proxy.send("HEAD", "/", "").await.brief(), "bypass ");
    cache.proxy.get("/", "").await;
    let head = cache.proxy.send("HEAD", "/", "").await;
    assert_eq!((&*head.brief(), head.header("content-length")), ("hit ", "8"));
    let conditional = cache.proxy.send("GET", "/", "if-none-match: \"v\"").await;
    assert_eq!((conditional.status, &*conditional.brief()), (304, "hit "));
}

#[tokio::test]
async fn a_successful_write_invalidates_its_url_and_location() {
    let (origin, cache) = start(FRESH, "").await;
    for path in ["/a", "/b", "/c"] {
        cache.proxy.get(path, "").await;
    }
    origin.respond_with("location: /b");
    cache.proxy.send("POST", "/a", "").await;
    for (path, expected) in [("/a", "miss render 5"), ("/b", "miss render 6"), ("/c", "hit render 3")] {
        assert_eq!(cache.proxy.get(path, "").await, expected);
    }
}

#[tokio::test]
async fn a_stale_response_stands_in_for_an_unreachable_origin_unless_forbidden() {
    let (origin, cache) = start(STALE, "").await;
    cache.proxy.get("/lax", "").await;
    origin.respond_with(&format!("{STALE}\ncache-control: must-revalidate"));
    cache.proxy.get("/strict", "").await;
    origin.stop().await;
    assert_eq!(cache.proxy.get("/lax", "").await, "hit render 1");
    let strict = cache.proxy.send("GET", "/strict", "").await;
    assert_eq!((strict.status, strict.header("x-wait0")), (502, "bad-gateway"));
}

#[tokio::test]
async fn a_rule_can_allow_stale_responses() {
    let spec =
        "{rules: [{match: {path: /e}, staleIfError: 1h}, {staleWhileRevalidate: 1h, ignoreClientNoCache: true}]}";
    let (origin, cache) = start_with_route(STALE, spec).await;
    cache.proxy.get("/e", "").await;
    cache.proxy.get("/w", "").await;
    origin.respond_with("status: 503");
    assert_eq!(cache.proxy.get("/e", "").await, "hit render 1");
    origin.respond_with(FRESH);
    assert_eq!(cache.proxy.get("/w", "cache-control: no-cache").await, "hit render 2");
    eventually("the refresh", async || cache.proxy.get("/w", "").await != "hit render 2").await;
    assert!(cache.proxy.get("/w", "").await.starts_with("hit"));
    assert!(cache.proxy.get("/e", "cache-control: no-cache").await.starts_with("miss"));
}
