use http_body_util::BodyExt;
use pannier_tests::client::{Reply, read_until};
use pannier_tests::origin::Stage;
use pannier_tests::sidecar::Sidecar;
use pannier_tests::{DEADLINE, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::{FRESH, start};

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

/// A sidecar, and the port of an application that the test plays by hand.
async fn start_by_hand() -> (TcpListener, Sidecar) {
    let application = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let cache = Sidecar::before(application.local_addr().unwrap(), "").await;
    (application, cache)
}

/// The next connection, and the head of its first request.
async fn accept(application: &TcpListener) -> (TcpStream, String) {
    let (mut stream, _) = timeout(DEADLINE, application.accept()).await.unwrap().unwrap();
    let head = read_until(&mut stream, "\r\n\r\n").await;
    (stream, head)
}

async fn write(stream: &mut TcpStream, text: &str) {
    stream.write_all(text.as_bytes()).await.unwrap();
}

#[tokio::test]
async fn interim_responses_are_relayed_at_once_and_not_stored() {
    let (application, cache) = start_by_hand().await;
    let mut client = cache.proxy.raw("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let (mut origin, _) = accept(&application).await;
    for interim in
        ["HTTP/1.1 102 Processing\r\n\r\n", "HTTP/1.1 103 Early Hints\r\nlink: </a.css>; rel=preload\r\n\r\n"]
    {
        write(&mut origin, interim).await;
        assert_eq!(read_until(&mut client, "\r\n\r\n").await, interim);
    }
    write(&mut origin, "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\npage").await;
    assert!(read_until(&mut client, "page").await.starts_with("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200"));
    write(&mut client, "GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let hit = read_until(&mut client, "page").await;
    assert!(hit.starts_with("HTTP/1.1 200") && hit.contains("; hit") && !hit.contains("link"), "{hit}");

    let mut old_client = cache.proxy.raw("GET /old HTTP/1.0\r\n\r\n").await;
    read_until(&mut origin, "\r\n\r\n").await;
    write(&mut origin, "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n").await;
    assert!(read_until(&mut old_client, "\r\n").await.contains(" 204"));
}

#[tokio::test]
async fn the_application_decides_whether_an_upload_continues() {
    let (application, cache) = start_by_hand().await;
    let request = "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n";
    let mut client = cache.proxy.raw(request).await;
    let (mut origin, head) = accept(&application).await;
    assert!(head.contains("expect: 100-continue"));
    write(&mut origin, "HTTP/1.1 413 Content Too Large\r\nContent-Length: 0\r\n\r\n").await;
    assert!(read_until(&mut client, "\r\n").await.starts_with("HTTP/1.1 413"));

    // One that knows nothing of `Expect` gets the body too.
    for go_ahead in ["HTTP/1.1 100 Continue\r\n\r\n", ""] {
        let mut client = cache.proxy.raw(request).await;
        let (mut origin, _) = accept(&application).await;
        write(&mut origin, go_ahead).await;
        assert_eq!(read_until(&mut client, "\r\n\r\n").await, "HTTP/1.1 100 Continue\r\n\r\n");
        write(&mut client, "data").await;
        read_until(&mut origin, "data").await;
        write(&mut origin, "HTTP/1.1 204 No Content\r\n\r\n").await;
        assert!(read_until(&mut client, "\r\n").await.starts_with("HTTP/1.1 204"));
    }
}

#[tokio::test]
async fn trailers_pass_both_ways_and_are_not_stored() {
    let (application, cache) = start_by_hand().await;
    let chunked = "Transfer-Encoding: chunked\r\nTrailer: x-sum\r\n\r\n1\r\na\r\n0\r\nx-sum: 1\r\n\r\n";
    let plain = "GET / HTTP/1.1\r\nHost: a\r\nTE: trailers\r\n\r\n";
    for request in [plain, plain, &format!("POST / HTTP/1.1\r\nHost: a\r\nTE: trailers\r\n{chunked}")] {
        let mut client = cache.proxy.raw(request).await;
        let (mut origin, head) = accept(&application).await;
        assert!(head.contains("te: trailers"));
        if request != plain {
            read_until(&mut origin, "x-sum: 1\r\n\r\n").await;
        }
        write(&mut origin, &format!("HTTP/1.1 200 OK\r\nConnection: close\r\n{chunked}")).await;
        read_until(&mut client, "0\r\nx-sum: 1\r\n\r\n").await;
    }
}

#[tokio::test]
async fn each_client_gets_its_own_event_stream_event_by_event() {
    let (application, cache) = start_by_hand().await;
    let mut open = Vec::new();
    for _ in 0..2 {
        let mut client = cache.proxy.raw("GET /events HTTP/1.1\r\nHost: a\r\nAccept-Encoding: gzip\r\n\r\n").await;
        let (mut origin, _) = accept(&application).await;
        write(&mut origin, "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nCache-Control: max-age=9\r\n\r\n")
            .await;
        read_until(&mut client, "\r\n\r\n").await;
        for event in ["data: 1\n\n", "data: 2\n\n"] {
            write(&mut origin, event).await;
            read_until(&mut client, event).await;
        }
        open.push((client, origin));
    }
}

#[tokio::test]
async fn an_application_that_closes_idle_connections_causes_no_502() {
    let (application, cache) = start_by_hand().await;
    // It closes each connection at the worst moment: when the next request has set out.
    tokio::spawn(async move {
        loop {
            let (mut stream, _) = accept(&application).await;
            write(&mut stream, "HTTP/1.1 204 No Content\r\nCache-Control: no-store\r\n\r\n").await;
            tokio::spawn(async move { stream.read_u8().await });
        }
    });
    for method in ["GET", "POST", "GET", "GET", "DELETE", "POST"] {
        assert_eq!(cache.proxy.send(method, "/", "").await.status, 204, "{method}");
    }
}

#[tokio::test]
async fn a_connection_with_surplus_bytes_or_an_unread_body_is_not_used_again_and_an_idle_one_is_closed() {
    let (application, cache) = start_by_hand().await;
    let head = "HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nContent-Length: 4\r\n\r\n";
    for response in [format!("{head}page{head}evil"), format!("{head}pa"), format!("{head}page")] {
        let mut client = cache.proxy.raw("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
        let (mut origin, _) = accept(&application).await;
        write(&mut origin, &response).await;
        read_until(&mut client, "\r\n\r\npa").await;
        drop(client);
        assert!(timeout(DEADLINE, origin.read_u8()).await.unwrap().is_err());
    }
}

#[tokio::test]
async fn an_upload_that_is_refused_midway_gets_the_refusal() {
    let (application, cache) = start_by_hand().await;
    for _ in 0..20 {
        let (mut answer, mut upload) =
            cache.proxy.raw("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 30000000\r\n\r\n").await.into_split();
        tokio::spawn(async move { (upload.write_all(&vec![0; 30_000_000]).await, upload.forget()) });
        let (mut origin, _) = accept(&application).await;
        origin.read_exact(&mut [0; 100_000]).await.unwrap();
        write(&mut origin, "HTTP/1.1 413 Content Too Large\r\nContent-Length: 0\r\n\r\n").await;
        drop(origin);
        let mut status = [0; 12];
        answer.read_exact(&mut status).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 413");
    }
}

#[tokio::test]
async fn an_http_1_0_client_can_tell_a_broken_body_from_a_whole_one() {
    let (origin, cache) = start("cache-control: no-store", "").await;
    for is_whole in [true, false] {
        let (hold, mut client) = (origin.hold(Stage::Body), cache.proxy.raw("GET / HTTP/1.0\r\n\r\n").await);
        read_until(&mut client, "render ").await;
        Some(hold.release).filter(|_| is_whole).map(|release| release.send(()));
        assert_eq!(client.read_to_end(&mut Vec::new()).await.is_ok(), is_whole);
    }
}

#[tokio::test]
async fn few_fetches_outlast_their_clients_and_a_deserted_write_still_invalidates() {
    let (origin, cache) = start(FRESH, "").await;
    cache.proxy.get("/page", "").await;
    let (gate, mut clients) = (origin.gate(), Vec::new());
    for line in (0..40).map(|n| format!("GET /{n}")).chain(["POST /page".into()]) {
        clients.push(cache.proxy.raw(&format!("{line} HTTP/1.1\r\nHost: shop.test\r\n\r\n")).await);
    }
    eventually("the fetches", async || origin.open_requests().0 == 41).await;
    clients.clear();
    eventually("their end", async || origin.open_requests().0 == 16).await;
    gate.close();
    assert!(cache.proxy.get("/page", "").await.starts_with("miss"));
}

#[tokio::test]
async fn the_conditions_for_an_uncacheable_page_reach_the_application() {
    let (origin, cache) = start("cache-control: private\netag: \"v\"", "").await;
    cache.proxy.get("/", "").await;
    cache.proxy.get("/", "if-none-match: \"v\"").await;
    assert_eq!(origin.last_request().headers["if-none-match"], "\"v\"");
}

#[tokio::test]
async fn the_admin_port_speaks_http_2_and_drops_a_client_that_never_speaks() {
    let (_origin, cache) = start("", "--idle-timeout 2s").await;
    let url = format!("http://{}/cache/greeting", cache.admin.0);
    cache.curl(&format!("--http2-prior-knowledge --data-binary hello {url}")).await;
    assert_eq!(cache.curl(&format!("--http2-prior-knowledge -w ' %{{http_version}}' {url}")).await, "hello 2");
    let mut silent = cache.admin.raw("").await;
    assert!(timeout(DEADLINE, silent.read_u8()).await.unwrap().is_err());
}
