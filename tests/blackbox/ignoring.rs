//! The two rules for what a rule ignores: what is stored was fetched clean, and what is not stored gets the visitor's own
//! request.

use futures_util::future::join_all;
use pannier_tests::client::{read_pattern, read_until};
use pannier_tests::eventually;
use pannier_tests::origin::{MIRROR, Origin, Stage};
use pannier_tests::sidecar::{Sidecar, files};

use crate::{FRESH, MIB, start_with_route, until_stored};

const ROUTE: &str = "{defaults: {ttl: 1h, bypassCookies: [session], bypassQuery: [preview], cookies: {ignore: ['_ga*']}, \
                     headers: {ignore: [X-Forwarded-Client-Cert]}, query: {ignore: [gclid, 'utm_*']}}}";

/// A sidecar under [`ROUTE`], and an application whose page `/p` has this script and shows its request.
async fn mirrored(script: &str) -> (Origin, Sidecar) {
    let (origin, cache) = start_with_route("", ROUTE).await;
    origin.serve("/p", script, MIRROR);
    (origin, cache)
}

/// A query and header lines for each way to carry something that [`ROUTE`] keeps out of stored pages. `@` is the value.
const CARRIERS: [(&str, &str); 6] = [
    ("?gclid=@", ""),
    ("", "cookie: _ga=@"),
    ("", "cookie: wp-postpass=@"),
    ("", "x-forwarded-client-cert: @"),
    ("", "x_forwarded_client_cert: @"),
    ("?utm_source=@", "cookie: _ga_1=@; theme=@\nx-forwarded-client-cert: @"),
];

async fn visit(cache: &Sidecar, (query, headers): (&str, &str), value: &str) -> String {
    cache.proxy.get(&format!("/p{}", query.replace('@', value)), &headers.replace('@', value)).await
}

#[tokio::test]
async fn the_first_visitor_gets_their_own_page_and_the_others_a_clean_one() {
    for carrier in CARRIERS {
        let (origin, cache) = mirrored("").await;
        assert!(visit(&cache, carrier, "first").await.contains("first"), "{carrier:?}");
        until_stored(&cache, "/p", "").await;
        let second = visit(&cache, carrier, "second").await;
        assert!(second.starts_with("hit render 2") && !second.contains("first"), "{second}");

        // A page that is known to be shareable costs one fetch, and that fetch is clean.
        for (purge_type, render) in [("soft", 3), ("hard", 4)] {
            cache.proxy.purge("/p", purge_type).await;
            let third = visit(&cache, carrier, "third").await;
            assert!(third.starts_with(&format!("miss render {render}")) && !third.contains("third"), "{third}");
        }
        assert_eq!(origin.requests(), 4);
    }
}

#[tokio::test]
async fn a_crowd_on_a_cold_page_costs_two_fetches() {
    for carrier in CARRIERS {
        let (origin, cache) = mirrored("").await;
        let hold = origin.hold(Stage::Head);
        let values: Vec<_> = (0..20).map(|visitor| format!("visitor{visitor}x")).collect();
        let release = async {
            cache.until_waiting(19).await;
            hold.release.send(()).unwrap();
        };
        let (pages, ()) = tokio::join!(join_all(values.iter().map(|value| visit(&cache, carrier, value))), release);
        for (page, value) in pages.iter().zip(&values) {
            assert!(!page.replace(value, "").contains("visitor"), "{value} got {page}");
        }
        visit(&cache, carrier, "last").await;
        assert_eq!(origin.requests(), 2, "{carrier:?}");
    }
}

#[tokio::test]
async fn a_page_that_cannot_be_stored_is_asked_for_once_and_as_the_visitor_sent_it() {
    for script in ["cache-control: private", "status: 302\nset-cookie: session=1", "status: 403", "pragma: no-cache"] {
        let (origin, cache) = mirrored(script).await;
        for (number, carrier) in CARRIERS.into_iter().enumerate() {
            let page = visit(&cache, carrier, "own").await;
            assert_eq!(page.matches("own").count(), format!("{carrier:?}").matches('@').count(), "{page}");
            assert_eq!(origin.requests(), number + 1, "{script} {carrier:?}");
        }
    }
}

#[tokio::test]
async fn a_page_that_stops_being_shareable_costs_one_needless_fetch_and_is_cached_again_when_it_can_be() {
    for carrier in CARRIERS {
        let (origin, cache) = mirrored("").await;
        cache.proxy.get("/p", "").await;
        cache.proxy.purge("/p", "hard").await;
        origin.serve("/p", "cache-control: private", MIRROR);
        for render in [3, 4] {
            let page = visit(&cache, carrier, "own").await;
            assert!(page.starts_with(&format!("bypass render {render}")) && page.contains("own"), "{page}");
        }
        origin.serve("/p", "", MIRROR);
        visit(&cache, carrier, "own").await;
        until_stored(&cache, "/p", "").await;
    }
}

#[tokio::test]
async fn a_page_that_is_shareable_only_with_what_is_ignored_does_not_cost_two_fetches_each_time() {
    let (origin, cache) = start_with_route("", ROUTE).await;
    // With a cookie after it, the directive is one that no cache knows.
    origin.serve("/p", "cache-control: private{cookie}", "page");
    for _ in 0..30 {
        assert!(cache.proxy.get("/p", "cookie: _ga=1").await.ends_with("page"));
    }
    // There are two tries before the pause. In each, the background fetch can coincide with the next visitor's clean one.
    assert!(origin.requests() <= 30 + 2 * 2, "{}", origin.requests());
}

#[tokio::test]
async fn a_page_whose_clean_form_is_a_redirect_is_not_fetched_clean_again_for_each_visitor() {
    let (origin, cache) = start_with_route("", ROUTE).await;
    origin.serve("/p", "status: 301\nlocation: /", "");
    cache.proxy.get("/p", "").await;
    origin.serve("/p", "", "campaign");
    for visitor in 0..10 {
        assert_eq!(cache.proxy.get(&format!("/p?gclid={visitor}"), "").await, "bypass campaign");
    }
    assert_eq!(origin.requests(), 11);
}

#[tokio::test]
async fn a_cookie_that_a_clean_fetch_sets_does_not_overwrite_the_visitor_s_own() {
    let (origin, cache) = mirrored(&format!("{FRESH}\nset-cookie: cart=new")).await;
    assert_eq!(cache.proxy.send("GET", "/p", "").await.header("set-cookie"), "cart=new");
    for (target, headers, expected) in [("/p", "cookie: cart=old", ""), ("/p?gclid=1", "", "cart=new")] {
        cache.proxy.purge("/p", "hard").await;
        assert_eq!(cache.proxy.send("GET", target, headers).await.header("set-cookie"), expected);
    }
    assert_eq!(origin.requests(), 3);
}

#[tokio::test]
async fn a_stored_redirect_is_not_for_a_request_whose_query_it_would_lose() {
    let (origin, cache) = start_with_route("", "{defaults: {query: {ignore: ['utm_*'], sort: true}}}").await;
    origin.serve("/old", "status: 301\nlocation: /new?{query}", "");
    for (query, decision) in [
        ("utm_source=a", "ignore-by-status"),
        ("", "miss"),
        ("utm_source=b", "ignore-by-status"),
        ("", "hit"),
        ("a=1&b=2", "miss"),
        ("b=2&a=1", "ignore-by-status"),
    ] {
        let reply = cache.proxy.send("GET", format!("/old?{query}").trim_end_matches('?'), "").await;
        assert_eq!([reply.header("location"), reply.header("x-wait0")], [&format!("/new?{query}"), decision]);
    }
    assert_eq!(origin.requests(), 5);
}

#[tokio::test]
async fn what_is_ignored_selects_no_variant() {
    let (origin, cache) = mirrored("vary: cookie, x-forwarded-client-cert").await;
    let behind_ingress = async |visitor: u32| {
        let target = format!("/p?id=1&gclid={visitor}");
        let headers = format!(
            "cookie: _ga={visitor}\nx-forwarded-client-cert: {visitor}\nx-forwarded-uri: {target}\n\
             x-original-url: https://shop.test/shop{target}"
        );
        cache.proxy.get(&target, &headers).await
    };
    behind_ingress(0).await;
    until_stored(&cache, "/p?id=1", "x-forwarded-uri: /p?id=1\nx-original-url: https://shop.test/shop/p?id=1").await;
    for visitor in 1..=40 {
        let page = behind_ingress(visitor).await;
        assert!(page.starts_with("hit render 2") && !page.contains("gclid"), "{page}");
    }
    assert_eq!(origin.requests(), 2);
}

#[tokio::test]
async fn an_unknown_cookie_still_selects_its_own_variant_of_a_page_that_varies_on_cookies() {
    for is_known_shareable in [false, true] {
        let (_origin, cache) = mirrored("vary: cookie").await;
        if is_known_shareable {
            cache.proxy.get("/p", "").await;
            cache.proxy.purge("/p", "hard").await;
        }
        for (theme, decision) in [("dark", "miss"), ("light", "miss"), ("dark", "hit")] {
            let page = cache.proxy.get("/p", &format!("cookie: theme={theme}")).await;
            assert!(page.starts_with(decision) && page.contains(&format!("cookie: theme={theme}\n")), "{page}");
        }
        assert!(cache.proxy.get("/p", "cookie: _ga=1; theme=light").await.starts_with("hit"));
        assert!(!cache.proxy.get("/p", "").await.contains("theme"));
    }
}

#[tokio::test]
async fn an_unknown_cookie_is_personal_unless_the_rule_names_those_that_bypass() {
    let (origin, cache) = start_with_route("", "{defaults: {ttl: 1h, cookies: {ignore: [_ga]}}}").await;
    origin.serve("/p", "", MIRROR);
    cache.proxy.get("/p", "").await;
    assert!(cache.proxy.get("/p", "cookie: _ga=1").await.starts_with("hit"));
    let page = cache.proxy.get("/p", "cookie: _ga=1; id=2").await;
    assert!(page.starts_with("bypass render 2") && page.contains("cookie: _ga=1; id=2"), "{page}");
}

#[tokio::test]
async fn a_request_that_bypasses_is_sent_whole() {
    let (_origin, cache) = mirrored("").await;
    cache.proxy.get("/p", "").await;
    for (query, cookies, why) in [("gclid=1&preview=true", "_ga=2", "query"), ("gclid=1", "_ga=2; session=3", "cookie")]
    {
        let reply = cache.proxy.send("GET", &format!("/p?{query}"), &format!("cookie: {cookies}")).await;
        assert_eq!(reply.header("cache-status"), format!("pannier; fwd=bypass; detail={why}"));
        assert!(reply.body.contains(query) && reply.body.contains(cookies), "{reply:?}");
    }
}

#[tokio::test]
async fn ranges_are_stored_from_clean_slices_once_a_visitor_s_own_range_has_shown_that_they_can_be() {
    let (origin, cache) = start_with_route("etag: \"v\"", ROUTE).await;
    let is_hit = async || {
        let response =
            cache.proxy.open("GET", &format!("/bytes/{}", 3 * MIB), "cookie: _ga=1\nrange: bytes=5-14").await;
        let is_hit = response.headers()["x-wait0"] == "hit";
        assert_eq!(read_pattern(response.into_body(), 5).await, Ok(10));
        is_hit
    };
    assert!(!is_hit().await);
    assert_eq!(origin.last_request().headers["cookie"], "_ga=1");
    eventually("a hit", is_hit).await;
    assert!(!origin.last_request().headers.contains_key("cookie"));
    assert_eq!(origin.take_ranges(), ["bytes=5-14", "bytes=0-1048575"]);
}

#[tokio::test]
async fn only_a_keyed_cookie_s_value_is_stored_and_none_is_logged() {
    let origin = Origin::start(&format!("{FRESH}\nvary: cookie")).await;
    let spec = "{defaults: {bypassCookies: [session], cookies: {key: [currency], ignore: [_ga]}, headers: {key: [X-API-Key]}}}";
    let mut cache = crate::api::launch(&origin, "RUST_LOG=trace", spec, "--access-log").await;
    let cookies = "cookie: currency=keyed-value; _ga=secret-1; theme=secret-2";
    for headers in [cookies, &format!("{cookies}\nx-api-key: secret-3")] {
        eventually("a hit", async || cache.proxy.get("/", headers).await.starts_with("hit")).await;
    }
    cache.proxy.get("/", "cookie: session=secret-4").await;
    cache.settle().await;
    let log = cache.logged("never-requested").await;
    assert!(!log.contains("secret-") && !log.contains("keyed-value"), "{log}");
    let stored: Vec<u8> = files(&cache.data()).iter().flat_map(|file| std::fs::read(file).unwrap()).collect();
    let stored = String::from_utf8_lossy(&stored);
    assert!(stored.contains("currency=keyed-value") && !stored.contains("secret-"));
}

#[tokio::test]
async fn a_hit_with_a_browser_s_cookies_and_a_campaign_stays_on_the_fast_path() {
    let (_origin, cache) = start_with_route("", "{preset: wordpress}").await;
    cache.proxy.get("/post/", "").await;
    let cookies = "_ga=1; _ga_A=2; _gid=3; _gcl_au=4; _fbp=5; _hjSession_1=6; __cf_bm=7; wordpress_test_cookie=8; \
                   consent=9; sbjs_session=10";
    // Only the fast path ends the header with these two lines. `Connection: close` leaves the request to hyper.
    for (connection, is_fast) in [("keep-alive", true), ("close", false)] {
        let request = format!(
            "GET /post/?utm_source=a HTTP/1.1\r\nHost: shop.test\r\nConnection: {connection}\r\nCookie: {cookies}\r\n\
             Accept: text/html\r\nAccept-Encoding: gzip, br, zstd\r\nAccept-Language: de\r\nSec-Fetch-Mode: navigate\r\n\r\n"
        );
        let head = read_until(&mut cache.proxy.raw(&request).await, "\r\n\r\n").await;
        assert!(head.contains("x-wait0: hit"), "{head}");
        let last_names: Vec<_> =
            head.trim_end().lines().rev().take(2).filter_map(|line| line.split(':').next()).collect();
        assert_eq!(last_names == ["cache-status", "age"], is_fast, "{head}");
    }
}
