use pannier_tests::client::{Reply, read_pattern};
use pannier_tests::eventually;
use pannier_tests::origin::{Origin, pattern};
use pannier_tests::sidecar::{Sidecar, files};
use serde_json::json;

use crate::{FRESH, MIB, start};

async fn put(cache: &Sidecar, key: &str, headers: &str, value: &str) -> u16 {
    cache.admin.with_body("PUT", &format!("/cache/{key}"), headers, value).await.status
}

async fn get(cache: &Sidecar, key: &str) -> Reply {
    cache.admin.send("GET", &format!("/cache/{key}"), "").await
}

async fn put_pattern(cache: &Sidecar, key: &str, headers: &str, shift: usize, size: usize) -> u16 {
    cache.admin.upload("PUT", &format!("/cache/{key}"), headers, shift, 0..size).await.unwrap()
}

#[tokio::test]
async fn a_value_is_stored_read_described_and_deleted() {
    let (_origin, cache) = start(FRESH, "").await;
    assert_eq!(put(&cache, "a/b%20c", "content-type: text/x\nx-elcache-flags: 42", "Hello, World!").await, 201);
    for (method, body) in [("GET", "Hello, World!"), ("HEAD", "")] {
        let reply = cache.admin.send(method, "/cache/a%2Fb%20%63", "").await;
        let names = [
            "content-type",
            "x-elcache-flags",
            "x-elcache-hit",
            "x-elcache-size",
            "x-elcache-chunks",
            "content-length",
            "accept-ranges",
        ];
        assert_eq!(
            (reply.status, &*reply.body, names.map(|name| reply.header(name))),
            (200, body, ["text/x", "42", "hit", "13", "1", "13", "bytes"])
        );
    }
    let options = cache.admin.send("OPTIONS", "/cache/any", "").await;
    assert_eq!(
        [options.header("allow"), options.header("accept-ranges")],
        ["GET, PUT, POST, DELETE, HEAD, OPTIONS", "bytes"]
    );
    assert_eq!(cache.proxy.send("PURGE", "/", "X-Magento-Tags-Pattern: .*").await.status, 200);
    for (method, status) in [("PATCH", 405), ("DELETE", 204), ("DELETE", 404), ("HEAD", 404), ("GET", 404)] {
        assert_eq!(cache.admin.send(method, "/cache/a/b%20c", "").await.status, status, "{method}");
    }
    let miss = get(&cache, "none").await;
    assert!(miss.header("x-elcache-hit") == "miss" && miss.header("content-type").starts_with("text/plain"));
    assert_eq!(
        (cache.admin.post("/cache/empty", "", "").await.status, get(&cache, "empty").await.header("x-elcache-size")),
        (201, "0")
    );
    assert_eq!(put(&cache, &"%41".repeat(8192), "", "").await, 201);
}

#[tokio::test]
async fn both_forms_of_range_are_served() {
    let (_origin, cache) = start(FRESH, "").await;
    put(&cache, "k", "", "0123456789").await;
    for (query, headers, status, content_range, body) in [
        ("", "range: bytes=2-4", 206, "bytes 2-4/10", "234"),
        ("", "range: bytes=-2", 206, "bytes 8-9/10", "89"),
        ("?range=2-4", "range: bytes=0-0", 206, "bytes 2-5/10", "2345"),
        ("?range=8-100", "", 206, "bytes 8-9/10", "89"),
        ("?range=10-1", "", 416, "bytes */10", "the range is past the end\n"),
        ("", "range: bytes=10-", 416, "bytes */10", "the range is past the end\n"),
    ] {
        let reply = cache.admin.send("GET", &format!("/cache/k{query}"), headers).await;
        assert_eq!((reply.status, reply.header("content-range"), &*reply.body), (status, content_range, body));
        assert!(status == 416 || [reply.header("x-elcache-hit"), reply.header("x-elcache-size")] == ["partial", "10"]);
    }
    assert_eq!(get(&cache, "k?range=2").await.status, 400);
}

#[tokio::test]
async fn a_refused_write_names_its_cause_and_leaves_the_old_value() {
    let (_origin, cache) = start(FRESH, "--memory 4Mi --disk 16Mi").await;
    put(&cache, "k", "", "old").await;
    for (key, headers, fault) in [
        ("", "", "from 1 to 8192 bytes"),
        (&*"a".repeat(8193), "", "from 1 to 8192 bytes"),
        ("k", "x-elcache-ttl: -1", "x-elcache-ttl is not"),
        ("k", "x-elcache-flags: a", "x-elcache-flags is not"),
        ("k", "x-elcache-no-memory: true\nx-elcache-no-disk: true", "nowhere"),
    ] {
        let reply = cache.admin.with_body("PUT", &format!("/cache/{key}"), headers, "new").await;
        assert!(reply.status == 400 && reply.body.contains(fault), "{reply:?}");
    }
    for (headers, size, status, fault) in [
        ("", 100 * MIB + 1, 413, "/sparse/"),
        ("", 20 * MIB, 507, "no room"),
        ("\nx-elcache-no-disk: true", MIB, 507, "no room"),
    ] {
        let reply = cache.admin.send("PUT", "/cache/k", &format!("content-length: {size}{headers}")).await;
        assert!(reply.status == status && reply.body.contains(fault), "{reply:?}");
    }
    drop(cache.admin.raw("PUT /cache/k HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nbroken").await);
    assert_eq!(get(&cache, "k").await.body, "old");
}

#[tokio::test]
async fn what_was_acknowledged_holds_after_sigkill() {
    let (_origin, cache) = start(FRESH, "").await;
    for key in ["kept", "rewritten", "deleted", "no-disk"] {
        put(&cache, key, "", "old").await;
    }
    put(&cache, "rewritten", "x-elcache-no-memory: true", "new").await;
    cache.admin.send("DELETE", "/cache/deleted", "").await;
    put(&cache, "no-disk", "x-elcache-no-disk: true", "new").await;
    assert_eq!([get(&cache, "no-disk").await.body, get(&cache, "rewritten").await.body], ["new", "new"]);
    assert_eq!(put_pattern(&cache, "large", "", 0, 9 * MIB).await, 201);
    let cache = cache.crash(|_| {}).await;
    for (key, expected) in
        [("kept", "old"), ("rewritten", "new"), ("deleted", "key not found\n"), ("no-disk", "key not found\n")]
    {
        assert_eq!(get(&cache, key).await.body, expected);
    }
    let large = cache.admin.open("GET", "/cache/large", "").await;
    assert_eq!(large.headers()["x-elcache-chunks"], "3");
    assert_eq!(read_pattern(large.into_body(), 0).await, Ok(9 * MIB));

    std::fs::remove_file(files(&cache.data()).into_iter().find(|file| file.extension().unwrap() == "2").unwrap())
        .unwrap();
    assert_eq!(get(&cache, "large").await.status, 404);
}

#[tokio::test]
async fn no_memory_keeps_a_value_out_of_ram_and_a_ttl_ends_it_in_both_tiers() {
    let (_origin, cache) = start(FRESH, "").await;
    let metric = async |name: &str| {
        cache.admin.send("GET", "/metrics", "accept: application/json").await.json()[name].as_u64().unwrap()
    };
    put_pattern(&cache, "big", "x-elcache-no-memory: true\nx-elcache-ttl: 2", 0, MIB).await;
    assert_eq!(get(&cache, "big").await.status, 200);
    assert!(
        metric("elcache_memory_cache_size_bytes").await < 10_000
            && metric("elcache_disk_cache_size_bytes").await > MIB as u64
    );
    put(&cache, "brief", "x-elcache-ttl: 1\nx-elcache-no-disk: true", "a").await;
    put(&cache, "lasting", "x-elcache-ttl: 0", "a").await;
    eventually("the expiry", async || cache.admin.send("GET", "/stats", "").await.json()["entry_count"] == 1).await;
    assert_eq!(
        [get(&cache, "big").await.status, get(&cache, "brief").await.status, get(&cache, "lasting").await.status],
        [404, 404, 200]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_gets_one_whole_version_and_never_an_older_one() {
    let (_origin, cache) = start(FRESH, "--memory 16Mi").await;
    put_pattern(&cache, "large", "", 0, 30 * MIB).await;
    let first = cache.admin.open("GET", "/cache/large", "").await;
    put_pattern(&cache, "large", "", 1, 30 * MIB).await;
    let second = cache.admin.open("GET", "/cache/large", "").await;
    cache.admin.send("DELETE", "/cache/large", "").await;
    assert_eq!(
        [read_pattern(first.into_body(), 0).await, read_pattern(second.into_body(), 1).await],
        [Ok(30 * MIB); 2]
    );

    put(&cache, "count", "", "0").await;
    let (written, admin) = (tokio::sync::watch::Sender::new(0), cache.admin);
    let reader = |written: tokio::sync::watch::Receiver<u32>| async move {
        while let floor @ ..200 = { *written.borrow() } {
            assert!(admin.send("GET", "/cache/count", "").await.body.parse::<u32>().unwrap() >= floor);
        }
    };
    let readers: Vec<_> = (0..4).map(|_| tokio::spawn(reader(written.subscribe()))).collect();
    for count in 1..=200 {
        let tier = ["a: b", "x-elcache-no-memory: true", "x-elcache-no-memory: true", "x-elcache-no-disk: true"]
            [count as usize % 4];
        put(&cache, "count", tier, &count.to_string()).await;
        written.send_replace(count);
    }
    futures_util::future::try_join_all(readers).await.unwrap();
}

#[tokio::test]
async fn page_traffic_cannot_evict_values_from_their_share() {
    let (_origin, cache) = start(FRESH, "--memory 4Mi --disk 32Mi").await;
    put(&cache, "in-ram", "x-elcache-no-disk: true", "a").await;
    for key in 0..12 {
        assert_eq!(put_pattern(&cache, &key.to_string(), "", 0, MIB).await, 201);
    }
    for page in 0..200 {
        cache.proxy.download(200_000 + page, "").await;
    }
    cache.settle().await;
    assert_eq!(
        [get(&cache, "0").await.status, get(&cache, "11").await.status, get(&cache, "in-ram").await.status],
        [404, 200, 200]
    );
    let stats = cache.admin.send("GET", "/stats", "").await.json();
    assert_eq!([&stats["entry_count"], &stats["evictions"]], [8, 5]);
}

#[tokio::test]
async fn the_stats_and_the_metrics_count_what_happened() {
    let (_origin, cache) = start(FRESH, "").await;
    put(&cache, "k", "", "0123456789").await;
    for key in ["k", "k", "k?range=0-3", "other"] {
        get(&cache, key).await;
    }
    cache.proxy.get("/", "").await;
    let stats = cache.admin.send("GET", "/stats", "").await.json();
    let expected = json!({
        "hits": 2, "misses": 1, "partial_hits": 1, "bytes_read": 23, "bytes_written": 10, "evictions": 0, "entry_count": 1,
        "size_bytes": 10, "capacity_bytes": (16 + 956) * MIB, "hit_rate_percent": 75.0,
    });
    assert_eq!(stats, expected);
    assert_eq!(cache.admin.send("GET", "/cluster", "").await.json(), json!({"mode": "standalone"}));
    assert_eq!(cache.admin.send("GET", "/health", "").await.json(), json!({"status": "healthy"}));

    let (text, json) = (
        cache.admin.send("GET", "/metrics", "").await.body,
        cache.admin.send("GET", "/metrics", "accept: application/json").await.json(),
    );
    for (name, kind, value) in [
        ("cache_hits_total", "counter", Some(2)),
        ("cache_misses_total", "counter", Some(1)),
        ("cache_partial_hits_total", "counter", Some(1)),
        ("bytes_read_total", "counter", Some(23)),
        ("bytes_written_total", "counter", Some(10)),
        ("memory_cache_size_bytes", "gauge", None),
        ("memory_cache_capacity_bytes", "gauge", Some(16 * MIB)),
        ("disk_cache_size_bytes", "gauge", None),
        ("disk_cache_capacity_bytes", "gauge", Some(956 * MIB)),
        ("get_latency_ms", "histogram", None),
        ("put_latency_ms", "histogram", None),
        ("cluster_nodes_active", "gauge", Some(1)),
        ("uptime_seconds", "gauge", None),
    ] {
        let name = format!("elcache_{name}");
        assert!(text.contains(&format!("# TYPE {name} {kind}\n")) && !json[&name].is_null(), "{name}");
        assert!(
            value.is_none_or(|value| text.contains(&format!("\n{name} {value}\n")) && json[&name] == value),
            "{name}"
        );
    }
    for line in [
        "elcache_get_latency_ms_bucket{le=\"+Inf\"} 4",
        "elcache_put_latency_ms_count 1",
        "pannier_requests_total{outcome=\"miss\",route=\"default\"} 1",
    ] {
        assert!(text.contains(line), "{text}");
    }
}

#[tokio::test]
async fn all_but_the_pod_s_own_application_need_a_token() {
    let tokens =
        "- {id: r, token: read, scopes: [objects:read, stats:read]}\n- {id: w, token: write, scopes: [objects:write]}";
    let cache = Sidecar::with(&Origin::start("").await, "", &[("t", tokens)], "--tokens t").await;
    for (method, target, good, bad, status) in [
        ("PUT", "/cache/k", "write", "read", "201"),
        ("GET", "/cache/k", "read", "write", "200"),
        ("DELETE", "/sparse/k", "write", "read", "204"),
        ("GET", "/stats", "read", "write", "200"),
        ("GET", "/cluster", "read", "write", "200"),
    ] {
        for way in ["--interface 127.0.0.6", "-H 'X-Forwarded-For: 192.0.2.1'", "-H 'Origin: https://a.test'"] {
            for (token, expected) in [("none", "401"), (bad, "403"), (good, status)] {
                let line = format!(
                    "{way} -o /dev/null -w %{{http_code}} -X {method} -H 'Authorization: Bearer {token}' http://{}{target}",
                    cache.admin.0
                );
                assert_eq!(cache.curl(&line).await, expected, "{line}");
            }
        }
    }
}

#[tokio::test]
async fn shell_scripts_store_stream_and_upload_files() {
    let (_origin, cache) = start(FRESH, "").await;
    std::fs::write(
        cache.dir.path().join("file.bin"),
        (0..160).flat_map(|block| pattern(block << 16, 1 << 16)).copied().collect::<Vec<_>>(),
    )
    .unwrap();
    let script = r#"-X PUT $A/cache/mykey -H "X-ElCache-TTL: 3600" -d "Hello, World!" && curl -s "$A/cache/mykey?range=7-5" &&
        curl -s -X PUT $A/cache/file -H "X-ElCache-No-Memory: true" --data-binary @file.bin && curl -s $A/cache/file | cmp - file.bin &&
        curl -s -X POST $A/sparse/big -H "X-ElCache-Size: 10485760" && for i in 4 1 3 0 2; do
          (dd if=file.bin bs=2097152 skip=$i count=1 2>/dev/null | curl -s -X PATCH "$A/sparse/big?offset=$((i * 2097152))" --data-binary @-) &
        done && wait && curl -s $A/sparse/big && curl -s -X POST $A/sparse/big/finalize && curl -s $A/cache/big | cmp - file.bin"#;
    let printed = cache.curl(&script.replace("$A", &format!("http://{}", cache.admin.0))).await;
    assert_eq!(printed, r#"World{"complete":true,"completion_percent":100.0,"key":"big","total_size":10485760}"#);
}
