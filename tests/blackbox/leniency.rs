//! Where Pannier repairs a message, where it refuses one, and what it then says. The harmless messages that simply have to
//! pass are in [`transparency`](crate::transparency).

use pannier_tests::client::read_until;
use pannier_tests::sidecar::Sidecar;
use pannier_tests::wire::{RawApplication, Wire};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::start;

const GET: &str = "GET / HTTP/1.1\r\nHost: shop.test\r\n\r\n";

#[tokio::test]
async fn odd_targets_pass_anywhere_in_a_connection_and_without_a_cache() {
    let application = RawApplication::start(|_| b"HTTP/1.1 204 No Content\r\n\r\n".into()).await;
    let odd = "GET /a?q={\"b\":1} HTTP/1.1\r\nHost: a\r\n\r\n";
    // This body looks like a request line that needs repair.
    let upload =
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n11\r\nGET /?\" HTTP/1.1\n\r\n0\r\n\r\n";
    let cache = Sidecar::before(application.address, "--no-cache").await;
    let mut wire = Wire::to(cache.proxy.0).await;
    let requests = [odd, upload, odd, GET, odd];
    for request in requests {
        assert_eq!(wire.exchange(request).await.subject, "204");
    }
    let pipelined = [odd, odd, GET, odd];
    wire.0.write_all(pipelined.concat().as_bytes()).await.unwrap();
    for _ in pipelined {
        assert_eq!(wire.exchange("").await.subject, "204");
    }
    let received = application.take_requests();
    let odd_line = "GET /a?q={\"b\":1}";
    let lines: Vec<_> = received.iter().map(|request| request.subject.as_str()).collect();
    assert_eq!(lines, [odd_line, "POST /", odd_line, "GET /", odd_line, odd_line, odd_line, "GET /", odd_line]);
    assert_eq!(received[1].text(), "GET /?\" HTTP/1.1\n");
}

#[tokio::test]
async fn a_refusal_says_why_in_its_body_and_in_the_log() {
    let (origin, mut cache) = start("", "").await;
    let post = |fields: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n");
    for (request, status, why) in [
        ("CONNECT wiki.test:443 HTTP/1.1\r\nHost: wiki.test\r\n\r\n".into(), "405", "$wgInternalServer"),
        ("GET / HTTP/1.1\r\n\r\n".into(), "400", "exactly one Host"),
        ("GET /\x01 HTTP/1.1\r\nHost: a\r\n\r\n".into(), "400", "invalid URI"),
        ("GET / HTTP/3.0\r\nHost: a\r\n\r\n".into(), "400", "version"),
        (post("Content-Length: 1\r\nContent-Length: 2"), "400", "content-length"),
        (post("Transfer-Encoding: chunked, gzip"), "400", "transfer-encoding"),
        (post("Content-Length : 0"), "400", "header"),
        (post("Transfer-Encoding: compress, chunked"), "501", "Transfer-Encoding is not supported"),
        (post(&["A: b"; 300].join("\r\n")), "431", "too large"),
    ] {
        let response = Wire::to(cache.proxy.0).await.exchange(&request).await;
        assert!(response.subject == status && response.text().contains(why), "{request:.80}: {}", response.text());
        cache.logged(why).await;
    }
    assert_eq!(origin.requests(), 0);
}

#[tokio::test]
async fn a_flood_of_refusals_neither_fills_the_log_nor_hides_another_kind() {
    let (_origin, mut cache) = start("", "").await;
    let mut wire = Wire::to(cache.proxy.0).await;
    for _ in 0..200 {
        wire.exchange("GET / HTTP/1.1\r\n\r\n").await;
    }
    wire.exchange("CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let lines = cache.logged("CONNECT is refused").await.matches("exactly one Host").count();
    assert!((10..100).contains(&lines), "{lines} lines");
}

#[tokio::test]
async fn a_response_beyond_repair_is_asked_for_once_and_its_fault_is_named() {
    for (response, why) in [
        ("HTTP/1.1 2000 OK\r\n\r\n", "status"),
        ("SSH-2.0-server\r\n", "not valid HTTP"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab", "content-length"),
        ("HTTP/1.1 200 OK\r\nNo colon\r\n\r\n", "header"),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: compress, chunked\r\n\r\n0\r\n\r\n",
            "Transfer-Encoding is not supported",
        ),
        ("HTTP/1.1 101 Switching Protocols\r\nUpgrade: other\r\n\r\n", "without being asked"),
    ] {
        let application = RawApplication::start(move |_| response.into()).await;
        let mut cache = Sidecar::before(application.address, "").await;
        let reply = cache.proxy.send("GET", "/", "").await;
        assert!(reply.status == 502 && reply.body.contains(why), "{response}: {reply:?}");
        assert_eq!(application.take_requests().len(), 1, "{response}");
        cache.logged(why).await;
    }
}

#[tokio::test]
async fn an_upgrade_to_any_protocol_but_http_2_is_tunnelled() {
    let application = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let cache = Sidecar::before(application.local_addr().unwrap(), "").await;
    for (method, offered, passed) in [("POST", "SPDY/3.1", "SPDY/3.1"), ("GET", "h2c, tcp", "tcp")] {
        let request = format!("{method} / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: {offered}\r\n\r\n");
        let mut client = cache.proxy.raw(&request).await;
        let (mut origin, _) = application.accept().await.unwrap();
        let upgrade = format!("upgrade: {passed}\r\n");
        assert!(read_until(&mut origin, "\r\n\r\n").await.contains(&upgrade));
        let switch = format!("HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\n{upgrade}\r\nfirst");
        origin.write_all(switch.as_bytes()).await.unwrap();
        assert!(read_until(&mut client, "first").await.contains(&upgrade));

        // Inside the tunnel, nothing is taken for a request.
        let inside = "GET /?\" HTTP/1.1\r\n\r\n";
        client.write_all(inside.as_bytes()).await.unwrap();
        client.shutdown().await.unwrap();
        let mut received = String::new();
        origin.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, inside);
    }
}
