//! The refresh scheduler.

use pannier_tests::eventually;
use pannier_tests::sidecar::Sidecar;
use serde_json::json;

use crate::api::{internal, queues_drain, status};
use crate::{FRESH, start_with_tokens};

async fn recache(cache: &Sidecar, paths: impl IntoIterator<Item = impl std::fmt::Display>, priority: &str) -> u16 {
    let urls: Vec<_> = paths.into_iter().map(|path| format!("http://shop.test/{path}")).collect();
    internal(cache, "cache/recache", &json!({"host_id": 1, "urls": urls, "priority": priority})).await.status
}

#[tokio::test(flavor = "multi_thread")]
async fn ten_thousand_recaches_survive_sigkill_and_keep_to_their_share_of_the_slots() {
    let (origin, cache) = start_with_tokens(FRESH, "{hostID: 1}", "--origin-slots 10").await;
    let gate = origin.gate();
    assert_eq!(recache(&cache, 0..10_000, "normal").await, 200);
    gate.add_permits(500);
    eventually("a start", async || origin.requests() == 507).await;
    let capacity = &status(&cache).await["rs_capacity"];
    assert_eq!([&capacity["total_free_tabs"], &capacity["available_for_recache"]], [3, 0]);
    cache.signal("KILL").await;
    eventually("the end of its fetches", async || origin.open_requests().0 == 0).await;
    let cache = cache.crash(|_| {}).await;
    gate.close();
    // This waits for progress, since all of it takes a while in a debug build.
    for done in (1000..=10_000).step_by(1000) {
        eventually("progress", async || origin.requests() >= done).await;
    }
    queues_drain(&cache).await;
    assert!((0..10_000).all(|page| origin.requests_for(&format!("/{page}")) > 0));
    assert_eq!((origin.requests(), origin.open_requests().1), (10_007, 7));
}

#[tokio::test]
async fn live_traffic_takes_slots_from_recaches_and_is_never_held_back() {
    let (origin, cache) = start_with_tokens(FRESH, "{hostID: 1}", "--origin-slots 10").await;
    let (gate, proxy) = (origin.gate(), cache.proxy);
    let visitors: Vec<_> =
        (0..5).map(|n| tokio::spawn(async move { proxy.get(&format!("/live/{n}"), "").await })).collect();
    eventually("the visitors", async || origin.requests() == 5).await;
    recache(&cache, 0..20, "high").await;
    eventually("the recaches", async || origin.requests() >= 7).await;
    let more: Vec<_> =
        (5..12).map(|n| tokio::spawn(async move { proxy.get(&format!("/live/{n}"), "").await })).collect();
    eventually("more visitors", async || (5..12).all(|n| origin.requests_for(&format!("/live/{n}")) == 1)).await;
    assert_eq!(origin.requests(), 14);
    gate.close();
    futures_util::future::try_join_all(visitors.into_iter().chain(more)).await.unwrap();
}

#[tokio::test]
async fn high_goes_first_and_a_job_that_is_queued_while_it_runs_runs_again() {
    let (origin, cache) = start_with_tokens(FRESH, "{hostID: 1}", "--origin-slots 1").await;
    let gate = origin.gate();
    recache(&cache, ["a", "b"], "normal").await;
    eventually("the first", async || origin.requests() == 1).await;
    recache(&cache, ["c"], "high").await;
    recache(&cache, ["a"], "normal").await;
    gate.close();
    queues_drain(&cache).await;
    for (path, expected) in [("/c", "hit render 2"), ("/a", "hit render 3"), ("/b", "hit render 4")] {
        assert_eq!(cache.proxy.get(path, "").await, expected);
    }
}

#[tokio::test]
async fn a_failure_is_retried_three_times_and_what_cannot_be_stored_is_not() {
    let (origin, mut cache) = start_with_tokens("status: 503", "{hostID: 1}", "").await;
    origin.serve("/private", "cache-control: private", "");
    recache(&cache, ["failing", "private"], "high").await;
    eventually("a delay", async || status(&cache).await["queues"]["1"]["high"] == json!({"total": 1, "due_now": 0}))
        .await;
    cache.logged("not refreshed: status 503").await;
    queues_drain(&cache).await;
    assert_eq!([origin.requests_for("/failing"), origin.requests_for("/private")], [4, 1]);
}

#[tokio::test]
async fn a_recache_replaces_every_stored_variant() {
    let (origin, cache) =
        start_with_tokens(&format!("{FRESH}\nvary: accept-language, accept-encoding"), "{hostID: 1}", "").await;
    let visitors = [
        "accept-encoding: gzip",
        "accept-encoding: br\nHost: shop.test:81",
        "accept-language: de",
        "x-forwarded-proto: https",
    ];
    for headers in visitors {
        cache.proxy.get("/", headers).await;
    }
    recache(&cache, [""], "high").await;
    queues_drain(&cache).await;
    for headers in visitors {
        assert_eq!(
            cache.proxy.send("GET", "/", headers).await.header("x-wait0-revalidated-by"),
            "recache",
            "{headers}"
        );
    }
    assert_eq!(origin.requests(), 4 + 3);
}

#[tokio::test]
async fn a_full_queue_takes_none_of_a_request_and_a_corrupt_one_starts_empty() {
    let (origin, cache) = start_with_tokens(FRESH, "{hostID: 1}", "--disk 16Mi --scheduler-control-api").await;
    internal(&cache, "scheduler/pause", &json!({})).await;
    assert_eq!([recache(&cache, 0..10, "high").await, recache(&cache, 0..10_000, "high").await], [200, 503]);
    assert_eq!(status(&cache).await["internal_queue"]["size"], 10);
    let corrupt = |data: &std::path::Path| {
        ["queue.sqlite", "queue.sqlite-wal"]
            .into_iter()
            .for_each(|name| std::fs::write(data.join(name), [7; 8192]).unwrap())
    };
    let cache = cache.crash(corrupt).await;
    recache(&cache, ["a"], "high").await;
    queues_drain(&cache).await;
    assert_eq!(origin.requests(), 1);
}

#[tokio::test]
async fn a_popular_page_is_refreshed_before_it_expires_and_another_is_not() {
    let (origin, cache) = start_with_tokens("cache-control: max-age=4", "{}", "").await;
    cache.proxy.get("/rare", "").await;
    cache.proxy.get("/popular", "").await;
    let refreshed_by =
        async || cache.proxy.send("GET", "/popular", "").await.header("x-wait0-revalidated-by").to_owned();
    eventually("a refresh ahead", async || refreshed_by().await == "ahead").await;
    cache.proxy.get("/rare", "cache-control: only-if-cached").await;
    queues_drain(&cache).await;
    assert_eq!(origin.requests_for("/rare"), 1);
}

#[tokio::test]
async fn a_recache_reaches_a_page_however_its_visitors_spell_it() {
    let (_origin, cache) = start_with_tokens(FRESH, "{hostID: 1}", "").await;
    for path in ["caf%c3%a9", "%7Euser?a=%7E"] {
        cache.proxy.get(&format!("/{path}"), "").await;
        recache(&cache, [path], "high").await;
        queues_drain(&cache).await;
        assert_eq!(cache.proxy.send("GET", &format!("/{path}"), "").await.header("x-wait0-revalidated-by"), "recache");
    }
}

#[tokio::test]
async fn a_no_cache_request_from_an_address_that_may_purge_refreshes_the_visitors_variants() {
    const VISITOR: &str = "x-forwarded-proto: https\nx-forwarded-for: 192.0.2.7";
    for (flags, refresh, is_refreshed) in [
        ("", "cache-control: no-cache", true),
        ("", "pragma: no-cache", true),
        ("", "cache-control: no-cache\nx-forwarded-for: 192.0.2.8", false),
        ("--purge-allow 192.0.2.9", "cache-control: no-cache", false),
    ] {
        let (_origin, cache) = crate::start("cache-control: max-age=600\nvary: x-secret", flags).await;
        let unrepeatable = format!("{VISITOR}\nx-secret: 1");
        assert_eq!(cache.proxy.get("/", VISITOR).await, "miss render 1");
        assert_eq!(cache.proxy.get("/", &unrepeatable).await, "miss render 2");
        cache.proxy.get("/", refresh).await;
        let after = [cache.proxy.get("/", VISITOR).await, cache.proxy.get("/", &unrepeatable).await];
        let expected = if is_refreshed { ["hit render 3", "miss render 5"] } else { ["hit render 1", "hit render 2"] };
        assert_eq!(after, expected, "{flags} {refresh}");
    }
}
