use pannier_tests::eventually;
use serde_json::json;

use super::{READER, WRITER, assert_error, assert_is_time, internal, queues_drain, stats};
use crate::{FRESH, start_with_tokens};

const INSTANT: &str =
    "{rules: [{match: {pathPrefix: /admin}, bypass: true}, {mode: Instant, ttl: 1h, bypassCookies: [session]}]}";

#[tokio::test]
async fn x_wait0_names_each_decision_and_is_exposed() {
    let (origin, cache) = start_with_tokens("", INSTANT, "").await;
    origin.serve("/gone", "status: 404", "");
    origin.serve("/no-cache", "cache-control: no-cache\netag: \"1\"", "");
    origin.serve("/no-store", "cache-control: no-store\naccess-control-expose-headers: X-Own", "");
    for (method, target, headers, expected) in [
        ("GET", "/admin", "", "bypass"),
        ("GET", "/", "cookie: session=1", "ignore-by-cookie"),
        ("POST", "/form", "", "bypass"),
        ("GET", "/", "", "miss"),
        ("GET", "/", "cookie: other=1", "hit"),
        ("GET", "/gone", "", "ignore-by-status"),
        ("GET", "/no-cache", "", "bypass"),
    ] {
        let reply = cache.proxy.send(method, target, headers).await;
        let fields = ["x-wait0", "access-control-expose-headers", "x-wait0-revalidated-at", "x-wait0-discovered-by"];
        assert_eq!(fields.map(|name| reply.header(name)), [expected, "X-Wait0", "", ""], "{target}");
    }
    assert_eq!(
        cache.proxy.send("GET", "/no-store", "").await.header("access-control-expose-headers"),
        "X-Own, X-Wait0"
    );
    for expected in ["x-wait0: miss", "x-wait0: hit"] {
        assert!(cache.curl(&format!("-i \"http://{}/\"", cache.proxy.0)).await.contains(expected));
    }
    origin.stop().await;
    assert_eq!(cache.proxy.send("GET", "/new", "").await.header("x-wait0"), "bad-gateway");
}

#[tokio::test]
async fn stats_need_their_scope_and_are_on_both_ports_unless_turned_off() {
    let (_origin, cache) = start_with_tokens(FRESH, "{}", "").await;
    for (port, target) in [(cache.proxy, "/wait0"), (cache.proxy, "/wait0/"), (cache.admin, "/wait0")] {
        assert_eq!(port.send("GET", target, READER).await.status, 200);
        assert_error(&port.send("GET", target, "").await, 401, "unauthorized");
        assert_error(&port.send("GET", target, "authorization: Bearer wrong").await, 401, "unauthorized");
        assert_error(&port.send("GET", target, WRITER).await, 403, "forbidden");
        assert_error(&port.send("POST", target, "").await, 405, "method not allowed");
        assert_eq!(port.send("GET", "/wait0/other", READER).await.body, "404 page not found\n");
    }
    assert_eq!(cache.proxy.get("/wait0x", "").await, "miss render 1");
    let (_origin, cache) = start_with_tokens(FRESH, "{}", "--no-wait0-api").await;
    assert_eq!(cache.proxy.get("/wait0", "").await, "miss render 1");
    assert_eq!(cache.admin.send("GET", "/wait0", READER).await.status, 200);
}

#[tokio::test]
async fn stats_count_each_key_once_over_both_tiers_and_are_kept_for_five_seconds() {
    for flags in ["", "--disk 0"] {
        let (origin, cache) = start_with_tokens("", "{}", flags).await;
        // `date` has 29 characters.
        let size = |body: u64| body + 4 + 29;
        for (path, length) in [("/a", 100), ("/b", 1000), ("/c", 400), ("/purged", 5000)] {
            origin.serve(path, "", "x".repeat(length));
            cache.proxy.get(path, "").await;
        }
        cache.proxy.purge("/purged", "hard").await;
        let expected = json!({
            "urls_total": 3,
            "responses_size_bytes_total": size(100) + size(1000) + size(400),
            "response_size_bytes": {"min": size(100), "avg": size(500), "max": size(1000)},
        });
        let first = stats(&cache).await;
        assert_eq!((&first["cache"], &first["snapshot_ttl_seconds"]), (&expected, &json!(5)));
        assert_eq!(first["refresh_duration_ms"], json!({"min": 0, "avg": 0, "max": 0}));
        assert_eq!(first["sitemap"], json!({"discovered_urls": 0, "crawled_urls": 0, "crawl_percentage": 0.0}));
        let [rss, allocated] = ["rss_bytes", "go_alloc_bytes"].map(|name| first["memory"][name].as_u64().unwrap());
        assert!(allocated > 100_000 && rss > 1 << 20 && rss <= cache.peak_rss_mib() << 20, "{first}");
        assert_is_time(first["generated_at"].as_str().unwrap());
        if flags.is_empty() {
            let cache = cache.crash(|_| {}).await;
            cache.proxy.get("/a", "").await;
            let restarted = stats(&cache).await;
            assert_eq!(restarted["cache"], expected);
            cache.proxy.get("/d", "").await;
            let mut later = restarted.clone();
            eventually("a new snapshot", async || {
                later = stats(&cache).await;
                later != restarted
            })
            .await;
            let [before, after] =
                [&restarted, &later].map(|it| humantime::parse_rfc3339(it["generated_at"].as_str().unwrap()).unwrap());
            assert!(after.duration_since(before).unwrap().as_millis() >= 4900 && later["cache"]["urls_total"] == 4);
        }
    }
}

#[tokio::test]
async fn invalidation_checks_in_order_and_names_each_fault() {
    let (_origin, cache) = start_with_tokens(FRESH, "{}", "").await;
    let post = async |headers: &str, body: &str| cache.proxy.post("/wait0/invalidate", headers, body).await;
    assert_error(&cache.proxy.send("GET", "/wait0/invalidate", "").await, 405, "method not allowed");
    assert_error(&post("", "{").await, 415, "content-type must be application/json");
    assert_error(&post("content-type: text/plain", "{").await, 415, "content-type must be application/json");
    assert_error(&post("content-type: Application/JSON; charset=utf-8", "{").await, 401, "unauthorized");
    assert_error(&post(&format!("{READER}\ncontent-type: application/json"), "{").await, 403, "forbidden");
    for (body, error) in [
        ("", "invalid JSON body"),
        ("{", "invalid JSON body"),
        (r#"[["/a"], []]"#, "invalid JSON body"),
        (r#"{"paths": "/a"}"#, "invalid JSON body"),
        (r#"{"paths": ["/a"], "other": 1}"#, "invalid JSON body"),
        (r#"{"paths": ["/a"]} {}"#, "JSON body must contain a single object"),
        ("{}", "at least one non-empty path or tag is required"),
        (r#"{"paths": [" "], "tags": null}"#, "at least one non-empty path or tag is required"),
        (r#"{"paths": ["/a", "b"]}"#, "paths[1]: invalid path"),
        (r#"{"paths": ["?a=1"]}"#, "paths[0]: invalid path"),
        (r##"{"paths": ["#a"]}"##, "paths[0]: invalid path"),
        (r#"{"tags": ["a\r\nb"]}"#, "tags[0]: invalid tag"),
    ] {
        assert_error(&post(WRITER, body).await, 400, error);
    }
    let accepted =
        post(WRITER, r#"{"paths": ["/a", "/a?x", "https://b.test/a#c", ""], "tags": [" t ", "t", "T"]}"#).await;
    let id = accepted.json()["request_id"].as_str().unwrap().to_owned();
    assert!(id.len() == 20 && id.strip_prefix("inv_").unwrap().chars().all(|c| c.is_ascii_alphanumeric()), "{id}");
    assert_eq!(
        (accepted.status, accepted.json()),
        (202, json!({"status": "accepted", "request_id": id, "received": {"paths": 1, "tags": 2}}))
    );
}

#[tokio::test]
async fn invalidation_deletes_durably_at_once_and_recrawls_each_variant() {
    let (origin, cache) =
        start_with_tokens("vary: accept-language, accept-encoding", INSTANT, "--scheduler-control-api").await;
    origin.serve("/tagged", "x-wait0-tag: home, product:123", "");
    origin.serve("/spared", "x-wait0-tag: product:1234\nx-wait0-tag: Product:123", "");
    let visits = [
        ("/catalog/item", "accept-language: de\naccept-encoding: gzip, br\nx-forwarded-proto: https"),
        ("/catalog/item", "accept-language: fr"),
        ("/catalog/item?id=7", "Host: other.test:8080"),
        ("/tagged", ""),
    ];
    for (target, headers) in visits.iter().chain(&[("/spared", "")]) {
        assert_eq!(cache.proxy.send("GET", target, headers).await.header("x-wait0-tag"), "");
    }
    internal(&cache, "scheduler/pause", &json!({})).await;
    let answer = cache
        .curl(&format!(
            r#"-i -X POST "http://{}/wait0/invalidate" -H "Authorization: Bearer write-secret" -H "Content-Type: application/json" \
               -d '{{"paths":["https://shop.example.com/catalog/item?id=42#frag","/never/asked?utm=x"],"tags":["product:123"]}}'"#,
            cache.proxy.0
        ))
        .await;
    assert!(answer.starts_with("HTTP/1.1 202"), "{answer}");
    let cache = cache.crash(|_| {}).await;
    queues_drain(&cache).await;
    assert_eq!(
        ["/catalog/item", "/tagged", "/never/asked", "/spared"].map(|path| origin.requests_for(path)),
        [6, 2, 1, 1]
    );
    for (target, headers) in visits.iter().chain(&[("/never/asked", "")]) {
        let reply = cache.proxy.send("GET", target, headers).await;
        assert_eq!(
            [reply.header("x-wait0"), reply.header("x-wait0-revalidated-by")],
            ["hit", "invalidate"],
            "{target}"
        );
        assert_is_time(reply.header("x-wait0-revalidated-at"));
        assert_eq!(
            reply.header("access-control-expose-headers"),
            "X-Wait0, X-Wait0-Revalidated-At, X-Wait0-Revalidated-By"
        );
    }
}

#[tokio::test]
async fn refresh_durations_are_those_of_the_refreshes() {
    let (origin, cache) = start_with_tokens("", INSTANT, "").await;
    let gate = origin.gate();
    cache.proxy.post("/wait0/invalidate", WRITER, r#"{"paths": ["/a"]}"#).await;
    eventually("the recrawl", async || origin.requests() == 1).await;
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    gate.close();
    queues_drain(&cache).await;
    let durations = &stats(&cache).await["refresh_duration_ms"];
    assert!(
        durations["min"].as_u64() >= Some(50)
            && durations["avg"] == durations["min"]
            && durations["max"] == durations["min"]
    );
}

#[tokio::test]
async fn explain_gives_the_rule_the_key_and_the_variants_or_why_there_are_none() {
    let spec = "{hosts: [shop.test], rules: [{match: {pathPrefix: /p}, query: {ignore: [utm]}, ttl: 1h}]}";
    let (origin, cache) = start_with_tokens("cache-tag: a, b\nage: 100\nvary: accept-language", spec, "").await;
    origin.serve("/cart", "cache-control: private", "");
    cache.proxy.get("/p?id=1", "accept-language: de").await;
    cache.proxy.get("/cart", "").await;
    let explain = async |url: &str| cache.admin.send("GET", &format!("/wait0/explain?url={url}"), READER).await;
    let page = explain("https://Shop.test/p%3Fid=1%26utm=x").await.json();
    assert_eq!(
        (&page["key"], &page["rule"]["number"], &page["rule"]["match"]),
        (&json!("shop.test/p?id=1"), &json!(1), &json!("pathPrefix /p"))
    );
    let variant = &page["variants"][0];
    assert_eq!(
        json!([variant["tags"], variant["vary"], variant["fresh"], variant["tier"]]),
        json!([["a", "b"], ["accept-language"], true, "memory"])
    );
    assert!(variant["age_seconds"].as_u64() >= Some(100));
    assert_eq!(explain("/cart").await.json()["last_refusal"]["reason"], "private");
    assert!(explain("other.test/").await.json()["summary"].as_str().unwrap().contains("No route"));
    assert_eq!(explain("").await.status, 400);
}
