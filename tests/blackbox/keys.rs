//! Keyed cookies, headers and languages, each value of which has its own copy of a page.

use pannier_tests::eventually;
use pannier_tests::origin::{MIRROR, Origin};
use pannier_tests::sidecar::Sidecar;

use crate::api::{READER, WRITER};
use crate::{FRESH, start_with_route, start_with_tokens, until_stored};

const KEYED: &str = "ttl: 1h, cookies: {key: [currency]}, headers: {key: [X-Tenant]}, languages: [en, de]";
/// One clean request for each of four copies.
const COPIES: [&str; 4] = [
    "accept-language: en",
    "accept-language: de",
    "accept-language: en\ncookie: currency=EUR",
    "accept-language: en\nx-tenant: a",
];

/// A sidecar that holds the [`COPIES`] of `/p`, from renders 1 to 4.
async fn with_copies(more_defaults: &str) -> (Origin, Sidecar) {
    let (origin, cache) = start_with_tokens("", &format!("{{defaults: {{{KEYED}{more_defaults}}}}}"), "").await;
    origin.serve("/p", "", MIRROR);
    for headers in COPIES {
        cache.proxy.get("/p", headers).await;
    }
    (origin, cache)
}

/// Waits until every copy is a hit from after render 4, which was fetched for that very copy.
async fn until_all_are_renewed(cache: &Sidecar) {
    for headers in COPIES {
        eventually(headers, async || {
            let page = cache.proxy.get("/p", &format!("{headers}\ncache-control: only-if-cached")).await;
            let is_new = page.starts_with("hit") && (1..=4).all(|old| !page.contains(&format!("render {old} ")));
            is_new && headers.lines().all(|line| page.contains(line))
        })
        .await;
    }
}

#[tokio::test]
async fn each_value_has_its_own_copy_also_after_a_restart() {
    let (origin, cache) = with_copies("").await;
    cache.settle().await;
    let cache = cache.crash(|_| {}).await;
    for (headers, render) in [
        ("", 1),
        ("accept-language: fr-FR, fr;q=0.9", 1),
        ("accept-language: de-AT, en;q=0.8", 2),
        ("cookie: currency=EUR", 3),
        ("x-tenant: a", 4),
    ] {
        let reply = cache.proxy.send("GET", "/p", headers).await;
        assert!(reply.brief().starts_with(&format!("hit render {render} ")), "{headers}: {reply:?}");
        assert_eq!(reply.header("vary"), "Cookie, Accept-Language, x-tenant");
    }
    for headers in ["cookie: currency=USD", "x_tenant: a", "x-tenant: a\ncookie: currency=EUR"] {
        assert!(
            cache.proxy.get("/p", &format!("accept-language: en\n{headers}")).await.starts_with("miss"),
            "{headers}"
        );
    }
    assert_eq!(origin.requests(), 7);
}

#[tokio::test]
async fn made_up_values_do_not_push_a_page_s_other_copies_out() {
    let (_origin, cache) = with_copies("").await;
    for value in 0..50 {
        cache.proxy.get("/p", &format!("cookie: currency={value}")).await;
    }
    assert!(cache.proxy.get("/p", "").await.starts_with("hit render 1 "));
}

#[tokio::test]
async fn a_purge_takes_every_copy_and_its_refresh_fetches_each_again() {
    let (origin, cache) = with_copies("").await;
    cache.proxy.purge("/p", "hard").await;
    for headers in COPIES {
        assert!(cache.proxy.get("/p", headers).await.starts_with("miss"), "{headers}");
    }
    assert_eq!(origin.requests(), 8);

    let (origin, cache) = with_copies("").await;
    assert_eq!(cache.admin.post("/wait0/invalidate", WRITER, r#"{"paths": ["/p"]}"#).await.status, 202);
    until_all_are_renewed(&cache).await;
    assert_eq!(origin.requests(), 8);
}

#[tokio::test]
async fn keep_warm_and_an_application_s_refresh_renew_every_copy() {
    let (_origin, cache) = with_copies(", keepWarm: {every: 1s}").await;
    until_all_are_renewed(&cache).await;

    let (_origin, cache) = with_copies("").await;
    cache.proxy.get("/p", "accept-language: en\ncache-control: no-cache").await;
    until_all_are_renewed(&cache).await;
}

#[tokio::test]
async fn a_warm_up_fetches_each_language() {
    let spec = format!("{{hosts: [shop.test], warmup: {{paths: [/p]}}, defaults: {{{KEYED}}}}}");
    let origin = Origin::start("").await;
    origin.serve("/p", "vary: accept-language", MIRROR);
    let cache = Sidecar::with_route(&origin, &spec).await;
    for (wish, language) in [("en-GB", "en"), ("de-CH", "de")] {
        let headers = format!("accept-language: {wish}\nx-forwarded-proto: https");
        until_stored(&cache, "/p", &headers).await;
        assert!(cache.proxy.get("/p", &headers).await.contains(&format!("accept-language: {language}\n")));
    }
    assert_eq!(origin.requests(), 2);
}

#[tokio::test]
async fn explain_lists_each_copy_with_what_selects_it() {
    let (_origin, cache) = with_copies("").await;
    let page = cache.admin.send("GET", "/wait0/explain?url=http://shop.test/p", READER).await.json();
    let variants = page["variants"].as_array().unwrap();
    let mut found: Vec<_> = variants.iter().map(|it| format!("{} {}", it["is_keyed_copy"], it["asked_as"])).collect();
    found.sort();
    let expected = [
        r#"false ["host: shop.test"]"#,
        r#"true ["host: shop.test","accept-language: de"]"#,
        r#"true ["host: shop.test","cookie: currency=EUR"]"#,
        r#"true ["host: shop.test","x-tenant: a"]"#,
    ];
    assert_eq!(found, expected);
}

#[tokio::test]
async fn a_response_that_moves_its_visitor_to_another_copy_is_not_stored() {
    let (origin, cache) = start_with_route("", "{defaults: {cookies: {key: [group]}, headers: {key: [X-Id]}}}").await;
    for (script, headers) in [("set-cookie: group=2", "cookie: session=1"), ("x-id: 2", "x-id: 1")] {
        origin.respond_with(&format!("{FRESH}\n{script}"));
        let reply = cache.proxy.send("GET", "/", headers).await;
        assert_eq!(reply.header("cache-status"), "pannier; fwd=miss; detail=key-changed");
    }
}

#[tokio::test]
async fn a_sorted_query_is_one_page_and_is_fetched_in_that_order() {
    let (origin, cache) =
        start_with_route("", "{rules: [{match: {pathRegex: '^/p/\\d+$'}, query: {sort: true}}]}").await;
    cache.proxy.get("/p/1?b=1&a=2&b=0", "").await;
    until_stored(&cache, "/p/1?b=1&b=0&a=2", "").await;
    assert_eq!(origin.last_request().uri, "/p/1?a=2&b=1&b=0");
    assert_eq!(cache.proxy.get("/p/1?a=2&b=0&b=1", "").await, "miss render 3");
    cache.proxy.get("/p/x?a=1&b=2", "").await;
    assert_eq!(cache.proxy.get("/p/x?b=2&a=1", "").await, "miss render 5");
}
