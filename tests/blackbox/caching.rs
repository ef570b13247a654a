use pannier_tests::eventually;
use pannier_tests::origin::Stage;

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

/// The examples of RFC 9213 3.1, and what its sections 2.1 and 2.2 say of precedence and of malformed fields.
#[tokio::test]
async fn cdn_cache_control_takes_the_place_of_cache_control_and_expires() {
    let (origin, cache) = start("", "--default-ttl 0s").await;
    let cases = [
        ("cache-control: max-age=60, s-maxage=120\ncdn-cache-control: max-age=600\nage: 300", true),
        ("cache-control: no-cache\ncdn-cache-control: max-age=600", true),
        ("cache-control: max-age=600\ncdn-cache-control: no-store", false),
        ("cache-control: max-age=600\ncdn-cache-control: max-age=60\nage: 300", false),
        ("cache-control: max-age=600\ncdn-cache-control: max-age=0, &", true),
        ("expires: Fri, 01 Jan 2100 00:00:00 GMT\ncdn-cache-control: must-revalidate", false),
        ("cache-control: no-cache\nsurrogate-control: max-age=600", true),
    ];
    for (index, (script, is_reused)) in cases.into_iter().enumerate() {
        origin.respond_with(script);
        cache.proxy.get(&format!("/{index}"), "").await;
        assert_eq!(cache.proxy.get(&format!("/{index}"), "").await.starts_with("hit"), is_reused, "{script}");
    }
}

/// RFC 5861 3.1: fresh for 600 seconds, and then usable for 30 more while it is revalidated.
#[tokio::test]
async fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    let (origin, cache) = start("cache-control: max-age=600, stale-while-revalidate=30\nage: 631", "").await;
    cache.proxy.get("/", "").await;
    origin.respond_with("cache-control: max-age=600, stale-while-revalidate=30\nage: 601");
    assert_eq!(cache.proxy.get("/", "").await, "miss render 2");
    origin.respond_with(FRESH);
    let hold = origin.hold(Stage::Head);
    for _ in 0..3 {
        assert_eq!(cache.proxy.get("/", "").await, "hit render 2");
    }
    hold.release.send(()).unwrap();
    eventually("the refresh", async || cache.proxy.get("/", "").await == "hit render 3").await;
    assert_eq!(origin.requests(), 3);
}

/// RFC 9111 1.2.2: a number too large to represent counts as 2147483648.
#[tokio::test]
async fn a_huge_age_or_lifetime_does_not_wrap() {
    let (origin, cache) = start("", "").await;
    for huge in ["2147483647", "2147483649", "4294967297", "99999999999999999999999"] {
        origin.respond_with(&format!("{FRESH}\nage: {huge}"));
        cache.proxy.get(&format!("/old/{huge}"), "").await;
        assert!(cache.proxy.get(&format!("/old/{huge}"), "").await.starts_with("miss"));
        origin.respond_with(&format!("cache-control: max-age={huge}\nage: 2000000000"));
        cache.proxy.get(&format!("/lasting/{huge}"), "").await;
        assert!(cache.proxy.get(&format!("/lasting/{huge}"), "").await.starts_with("hit"));
    }
}
