use http_body_util::BodyExt;
use pannier_tests::client::Reply;
use pannier_tests::origin::Stage;
use pannier_tests::{DEADLINE, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::{FRESH, start};

async fn read_until(stream: &mut TcpStream, text: &str) -> String {
    let mut read = String::new();
    while !read.contains(text) {
        read.push(
            timeout(DEADLINE, stream.read_u8()).await.unwrap().unwrap_or_else(|_| panic!("only got {read}")).into(),
        );
    }
    read
}

#[tokio::test]
async fn the_host_is_kept_the_client_is_noted_and_hop_by_hop_fields_are_dropped() {
    let (origin, cache) = start("connection: x-hop\nx-hop: 1\nkeep-alive: timeout=5\nx-end: 1", "").await;
    let request = "Host: Shop.test:8080\nconnection: x-hop, host\nx-hop: 1\nte: gzip\nx-forwarded-for: 192.0.2.1";
    let reply = cache.proxy.send("GET", "/a%2fb?q=%7e", request).await;
    assert_eq!(["x-hop", "keep-alive", "x-end"].map(|name| reply.header(name)), ["", "", "1"]);
    let seen = origin.last_request();
    assert_eq!(seen.uri, "/a%2fb?q=%7e");
    assert_eq!(seen.headers["host"], "Shop.test:8080");
    assert_eq!(seen.headers["x-forwarded-for"], "192.0.2.1, 127.0.0.1");
    assert_eq!(seen.headers.len(), 2, "{seen:?}");
    cache.proxy.get("/plain", "").await;
    assert_eq!(origin.last_request().headers.get_all("host").iter().collect::<Vec<_>>(), ["shop.test"]);
}

#[tokio::test]
async fn connections_to_the_application_are_reused() {
    let (origin, cache) = start("cache-control: no-store", "").await;
    for _ in 0..20 {
        cache.proxy.get("/", "").await;
    }
    assert!(origin.connections() < 10, "{} connections", origin.connections());
}

#[tokio::test]
async fn bodies_stream_both_ways() {
    let (_origin, cache) = start("", "").await;
    let mut stream = cache.proxy.raw("POST /echo HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n").await;
    for word in ["first", "other"] {
        stream.write_all(format!("5\r\n{word}\r\n").as_bytes()).await.unwrap();
        read_until(&mut stream, word).await;
    }
}

#[tokio::test]
async fn an_upgraded_connection_is_carried() {
    let (_origin, cache) = start("", "").await;
    let mut stream =
        cache.proxy.raw("GET /socket HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n").await;
    assert!(read_until(&mut stream, "\r\n\r\n").await.starts_with("HTTP/1.1 101"));
    stream.write_all(b"ping").await.unwrap();
    read_until(&mut stream, "ping").await;
}

#[tokio::test]
async fn a_request_with_no_clear_host_is_refused() {
    let (_origin, cache) = start("", "").await;
    for hosts in ["", "Host: a\r\nHost: b\r\n", "Host: a b\r\n"] {
        let head = read_until(&mut cache.proxy.raw(&format!("GET / HTTP/1.1\r\n{hosts}\r\n")).await, "\r\n\r\n").await;
        assert!(head.starts_with("HTTP/1.1 400") && head.contains("cache-status"), "{head}");
    }
}

#[tokio::test]
async fn a_silent_application_gets_a_504() {
    let (origin, cache) = start("", "--header-timeout 100ms").await;
    for method in ["GET", "POST"] {
        let _hold = origin.hold(Stage::Head);
        let mut stream =
            cache.proxy.raw(&format!("{method} / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx")).await;
        assert!(read_until(&mut stream, "x-wait0: bad-gateway").await.starts_with("HTTP/1.1 504"));
    }
    let _hold = origin.hold(Stage::Head);
    assert_eq!(cache.proxy.send("GET", "/", "").await.status, 504);
}

#[tokio::test]
async fn a_body_that_stalls_or_breaks_is_not_passed_off_as_whole_or_stored() {
    let (origin, cache) = start(FRESH, "--idle-timeout 1s").await;
    for (path, breaks) in [("/stalls", false), ("/breaks", true)] {
        let hold = origin.hold(Stage::Body);
        let response = cache.proxy.open("GET", path, "").await;
        let _held = (!breaks).then_some(hold);
        assert!(timeout(DEADLINE, response.into_body().collect()).await.unwrap().is_err());
        assert!(cache.proxy.get(path, "").await.starts_with("miss"));
    }
    let mut idle = cache.proxy.raw("GET / HT").await;
    timeout(DEADLINE, idle.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
}

#[tokio::test]
async fn sigterm_fails_readiness_and_lets_a_request_finish() {
    let (origin, mut cache) = start(FRESH, "").await;
    assert_eq!(cache.admin.send("GET", "/health", "").await.status, 200);
    assert_eq!(cache.admin.send("GET", "/ready", "").await.status, 200);
    let hold = origin.hold(Stage::Body);
    let response = cache.proxy.open("GET", "/health", "").await;
    cache.signal("TERM").await;
    eventually("unreadiness", async || cache.admin.send("GET", "/ready", "").await.status == 503).await;
    hold.release.send(()).unwrap();
    assert_eq!(Reply::read(response).await.body, "render 1");
    assert!(cache.exit_status().await.success());
    assert_eq!(cache.crash(|_| {}).await.proxy.get("/health", "").await, "hit render 1");
}

#[tokio::test]
async fn only_a_safe_request_is_sent_again_when_its_connection_closes() {
    let (origin, cache) = start("cache-control: no-store", "").await;
    for (method, status, next) in [("GET", 200, "bypass render 3"), ("POST", 502, "bypass render 5")] {
        drop(origin.hold(Stage::Head));
        assert_eq!(cache.proxy.send(method, "/", "").await.status, status);
        assert_eq!(cache.proxy.get("/", "").await, next);
    }
}
