use pannier_tests::client::{read_pattern, read_until};
use pannier_tests::eventually;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;
use tokio::net::TcpSocket;

use crate::{FRESH, MIB, start};

#[tokio::test]
async fn a_shop_s_worth_of_tags_is_stored_and_more_passes_uncached() {
    let tags = |count| format!("surrogate-key: {}", (0..count).map(|n| format!("p{n} ")).collect::<String>());
    let (origin, cache) = start(&tags(20_000), "").await;
    cache.proxy.get("/", "").await;
    assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
    origin.respond_with(&tags(32_769));
    assert!(cache.proxy.send("GET", "/more", "").await.header("cache-status").ends_with("too-many-tags"));
}

#[tokio::test]
async fn a_long_url_passes_uncached_and_too_many_fields_are_refused() {
    let (origin, cache) = start(FRESH, "").await;
    assert_eq!(cache.proxy.get(&format!("/{}", "a".repeat(8192)), "").await, "bypass render 1");
    let fields = "x-a: 1\n".repeat(257);
    assert_eq!(cache.proxy.send("GET", "/", &fields).await.status, 431);
    origin.respond_with(&fields);
    assert_eq!(cache.proxy.send("GET", "/", "").await.status, 502);
}

#[tokio::test]
async fn the_oldest_variant_gives_way_in_both_tiers() {
    let (_origin, cache) = start("vary: x-v", "").await;
    for n in 1..=40 {
        cache.proxy.get("/", &format!("x-v: {n}")).await;
    }
    cache.settle().await;
    assert_eq!(cache.proxy.get("/", "x-v: 12").await, "hit render 12");
    assert_eq!(cache.proxy.get("/", "x-v: 1").await, "miss render 41");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_application_that_accepts_no_connection_gets_a_504() {
    // Linux ignores attempts to connect to a port whose backlog is full.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let full = socket.listen(0).unwrap();
    let mut origin = Origin::start("").await;
    origin.address = full.local_addr().unwrap();
    let _waiting = tokio::net::TcpStream::connect(origin.address).await.unwrap();
    let cache = Sidecar::start(&origin, "--connect-timeout 100ms --header-timeout 1h").await;
    assert_eq!(cache.proxy.send("GET", "/", "").await.status, 504);
}

#[tokio::test]
async fn a_connection_past_the_limit_gets_a_503_until_one_closes() {
    let (_origin, cache) = start(FRESH, "--max-connections 1").await;
    let mut held = cache.proxy.raw("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    read_until(&mut held, "render 1").await;
    let refusal =
        read_until(&mut cache.proxy.raw("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await, "--max-connections").await;
    assert!(refusal.starts_with("HTTP/1.1 503"));
    drop(held);
    let is_served = async || cache.proxy.try_open("GET", "/", "").await.is_ok_and(|response| response.status() == 200);
    eventually("a free place", is_served).await;
}

#[tokio::test]
async fn a_client_that_stops_reading_is_dropped() {
    let (_origin, cache) = start("cache-control: no-store", "--idle-timeout 300ms --max-connections 1").await;
    let stalled = cache.proxy.open("GET", &format!("/bytes/{}", 200 * MIB), "").await;
    let is_served = async || cache.proxy.try_open("GET", "/", "").await.is_ok_and(|response| response.status() == 200);
    eventually("a free place", is_served).await;
    assert!(read_pattern(stalled.into_body(), 0).await.is_err());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn slow_clients_cannot_hold_more_than_the_memory_budget() {
    let (_origin, cache) = start(FRESH, "--memory 128Mi").await;
    let mut stalled = Vec::new();
    for n in 0..60 {
        cache.proxy.download(8 * MIB - n, "").await;
        stalled.push(cache.proxy.open("GET", &format!("/bytes/{}?", 8 * MIB - n), "").await);
    }
    assert!(cache.peak_rss_mib() < 350, "{} MiB", cache.peak_rss_mib());
}
