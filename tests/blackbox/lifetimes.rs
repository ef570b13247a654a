//! The lifetimes that a rule supplies, caps, overrides and tells to browsers.

use std::time::SystemTime;

use crate::{FRESH, start, start_with_route};

/// The seconds of freshness in a hit's `Cache-Status`, rounded up to tens. It is `None` for anything but a hit.
fn ttl(status: &str) -> Option<u32> {
    Some(status.strip_prefix("pannier; hit; ttl=")?.split(';').next()?.parse::<u32>().ok()?.next_multiple_of(10))
}

#[tokio::test]
async fn a_rule_decides_how_long_a_page_lives() {
    let spec = "{defaults: {ttl: 500s, ttlByStatus: {404: 100s, 302: 200s, 410: 0s}}, rules: [\
                {match: {pathPrefix: /capped}, maxTTL: 300s}, {match: {pathPrefix: /overridden}, overrideTTL: true}, \
                {match: {pathPrefix: /cookie}, ignoreSetCookie: true}]}";
    let (origin, cache) = start_with_route("", spec).await;
    for (number, (path, script, expected)) in [
        ("/", "status: 200", Some(500)),
        ("/", "status: 404", Some(100)),
        ("/", "status: 302", Some(200)),
        ("/", "status: 307", None),
        ("/", "status: 410", None),
        ("/", "status: 404\ncache-control: max-age=600", Some(600)),
        ("/", "set-cookie: a=1", None),
        ("/", "pragma: no-cache", None),
        ("/", "x-cachetime: 0", None),
        ("/", "x-accel-expires: 0", None),
        ("/", "pragma: no-cache\ncache-control: max-age=600", Some(600)),
        ("/capped", FRESH, Some(300)),
        ("/capped", "status: 200", Some(500)),
        ("/overridden", FRESH, Some(500)),
        ("/overridden", "cache-control: no-cache", Some(500)),
        ("/overridden", "status: 404\ncache-control: max-age=0", Some(100)),
        ("/overridden", "cache-control: private", None),
        ("/overridden", "cache-control: no-store", None),
        ("/overridden", "cache-control: no-cache\nset-cookie: a=1", None),
        ("/cookie", "set-cookie: a=1", Some(500)),
        ("/cookie", "set-cookie: a=1\ncache-control: private", None),
    ]
    .into_iter()
    .enumerate()
    {
        origin.respond_with(script);
        let target = format!("{path}?{number}");
        let first = cache.proxy.send("GET", &target, "").await;
        assert_eq!(first.headers.contains_key("set-cookie"), script.contains("set-cookie"));
        let second = cache.proxy.send("GET", &target, "").await;
        assert_eq!(ttl(second.header("cache-status")), expected, "{path} {script}");
        assert!(expected.is_none() || !second.headers.contains_key("set-cookie"));
    }
}

#[tokio::test]
async fn an_overriding_lifetime_is_not_for_a_personal_request() {
    let spec = "{defaults: {ttl: 1h, overrideTTL: true, ignoreSetCookie: true}}";
    let (_origin, cache) = start_with_route("cache-control: no-cache\nset-cookie: id=new", spec).await;
    assert_eq!(cache.proxy.get("/", "cookie: id=1").await, "bypass render 1");
    assert_eq!(cache.proxy.get("/", "").await, "miss render 2");
    assert_eq!(cache.proxy.get("/", "cookie: id=1").await, "bypass render 3");
}

#[tokio::test]
async fn browsers_are_told_their_own_lifetime_on_every_way_out_and_a_cdn_the_real_one() {
    let script = "cache-control: public, max-age=600, immutable\nexpires: Thu, 01 Jan 2099 00:00:00 GMT\netag: \"v\"";
    let (origin, mut cache) = start_with_route(script, "{defaults: {browserTTL: 0s, query: {ignore: [utm]}}}").await;
    for (method, headers, status) in [
        ("GET", "", 200),
        ("GET", "", 200),
        ("GET", "connection: close", 200),
        ("HEAD", "", 200),
        ("GET", "range: bytes=0-1", 206),
        ("GET", "if-none-match: \"v\"", 304),
    ] {
        let reply = cache.proxy.send(method, "/", headers).await;
        assert_eq!(reply.status, status);
        assert_eq!([reply.header("cache-control"), reply.header("expires")], ["public, max-age=0, s-maxage=600", ""]);
    }
    assert_eq!(origin.requests(), 1);
    assert_eq!(cache.proxy.send("GET", "/first?utm=1", "").await.header("cache-control"), "public, max-age=0");

    cache.set_route("{defaults: {browserTTL: 5s, maxTTL: 100s, query: {ignore: [utm]}}}");
    cache.logged("routes reloaded").await;
    assert_eq!(cache.proxy.send("GET", "/", "").await.header("cache-control"), "public, max-age=5, s-maxage=100");
}

#[tokio::test]
async fn a_rule_s_stale_if_error_covers_an_expired_s_maxage() {
    for (directives, expected) in [
        ("s-maxage=60", [200, 200]),
        ("s-maxage=60, must-revalidate", [503, 502]),
        ("s-maxage=60, proxy-revalidate", [503, 502]),
        ("s-maxage=60, no-cache", [503, 502]),
    ] {
        let script = format!("cache-control: {directives}\nage: 70");
        let (origin, cache) = start_with_route(&script, "{defaults: {staleIfError: 1h}}").await;
        cache.proxy.get("/", "").await;
        origin.respond_with("status: 503");
        let failing = cache.proxy.send("GET", "/", "").await.status;
        origin.stop().await;
        assert_eq!([failing, cache.proxy.send("GET", "/", "").await.status], expected, "{directives}");
    }
}

#[tokio::test]
async fn a_second_edit_within_one_second_is_not_hidden_by_a_304() {
    let now = httpdate::fmt_http_date(SystemTime::now());
    for (modified, is_validated) in [(&*now, false), ("Sun, 09 Sep 2001 01:46:40 GMT", true)] {
        let (origin, cache) = start(&format!("{FRESH}\ndate: {now}\nlast-modified: {modified}"), "").await;
        cache.proxy.get("/", "").await;
        cache.proxy.purge("/", "soft").await;
        // Nor is the client's own copy of the first edit a reason for a 304.
        cache.proxy.get("/", &format!("if-modified-since: {modified}")).await;
        assert_eq!(origin.last_request().headers.contains_key("if-modified-since"), is_validated, "{modified}");
    }
}

#[tokio::test]
async fn must_understand_lifts_no_store_only_for_a_known_status() {
    for (script, second) in [
        ("cache-control: max-age=3600, no-store, must-understand", "hit render 1"),
        ("cache-control: max-age=3600, no-store, must-understand\nstatus: 299", "bypass render 2"),
        ("cache-control: max-age=3600, no-store, must-understand, private", "bypass render 2"),
    ] {
        let (_origin, cache) = crate::start(script, "").await;
        cache.proxy.get("/", "").await;
        assert_eq!(cache.proxy.get("/", "").await, second, "{script}");
    }
}

#[tokio::test]
async fn a_date_with_the_wrong_weekday_still_counts() {
    // The first day of 2100 is a Friday.
    for date in ["Mon, 01 Jan 2100 00:00:00 GMT", "Tue Jan  1 00:00:00 2100"] {
        let (_origin, cache) = crate::start(&format!("expires: {date}"), "").await;
        cache.proxy.get("/", "").await;
        assert_eq!(cache.proxy.get("/", "").await, "hit render 1", "{date}");
    }
}
