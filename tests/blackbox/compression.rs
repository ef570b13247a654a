use std::io::Read;

use http_body_util::BodyExt;
use pannier_tests::client::{Client, Reply};
use pannier_tests::eventually;

use crate::start;

const HTML: &str = "content-type: text/html; charset=utf-8\netag: \"v\"\nvary: x-v";

/// With the body decoded.
async fn fetch(proxy: Client, target: &str, accepted: &str) -> Reply {
    let (head, body) = proxy.open("GET", target, &format!("accept-encoding: {accepted}")).await.into_parts();
    let sent = &body.collect().await.unwrap().to_bytes()[..];
    let decoder: Box<dyn Read> = match head.headers.get("content-encoding").map(|coding| coding.as_bytes()) {
        Some(b"gzip") => Box::new(flate2::read::GzDecoder::new(sent)),
        Some(b"br") => Box::new(brotli::Decompressor::new(sent, 4096)),
        Some(b"zstd") => Box::new(zstd::Decoder::new(sent).unwrap()),
        _ => Box::new(sent),
    };
    Reply { status: head.status.as_u16(), body: std::io::read_to_string(decoder).unwrap(), headers: head.headers }
}

async fn compressed(proxy: Client, target: &str, coding: &str) -> Reply {
    eventually(coding, async || fetch(proxy, target, coding).await.header("content-encoding") == coding).await;
    fetch(proxy, target, coding).await
}

#[tokio::test]
async fn each_client_gets_a_coding_that_it_accepts_from_one_fetch() {
    let (origin, cache) = start(HTML, "").await;
    let page = fetch(cache.proxy, "/text", "gzip").await;
    assert_eq!(
        ["vary", "content-encoding", "etag"].map(|name| page.header(name)),
        ["x-v, Accept-Encoding", "", "\"v\""]
    );
    for coding in ["gzip", "br", "zstd"] {
        let reply = compressed(cache.proxy, "/text", coding).await;
        assert_eq!((&reply.body, reply.header("vary")), (&page.body, "x-v, Accept-Encoding"));
        assert_eq!(reply.header("etag"), format!("\"v-pannier-{coding}\""));
        let head = cache.proxy.send("HEAD", "/text", &format!("accept-encoding: {coding}")).await;
        assert_eq!(head.header("content-length"), reply.header("content-length"));
    }
    for (accepted, coding) in [("gzip, br, zstd", "br"), ("gzip, br;q=0.5", "gzip"), ("deflate", ""), ("gzip;q=0", "")]
    {
        assert_eq!(fetch(cache.proxy, "/text", accepted).await.header("content-encoding"), coding);
    }
    assert_eq!(
        cache.proxy.get("/text", "accept-encoding: br\ncache-control: no-transform").await,
        format!("hit {}", page.body)
    );
    assert_eq!(cache.proxy.get("/text", "accept-encoding: br\nrange: bytes=0-5").await, "hit render");
    assert_eq!(origin.requests(), 1);
    cache.proxy.purge("/text", "hard").await;
    assert!(compressed(cache.proxy, "/text", "br").await.body.starts_with("render 2"));
}

#[tokio::test]
async fn the_tag_of_a_compressed_page_works_in_every_condition() {
    let (origin, cache) = start(HTML, "").await;
    let etag = compressed(cache.proxy, "/text", "gzip").await.header("etag").to_owned();
    for held in [&etag, "\"v\""] {
        let reply = cache.proxy.send("GET", "/text", &format!("accept-encoding: gzip\nif-none-match: {held}")).await;
        assert_eq!((reply.status, reply.header("etag")), (304, held));
    }
    assert_eq!(cache.proxy.send("GET", "/text", &format!("range: bytes=0-5\nif-range: {etag}")).await.status, 200);
    cache.proxy.send("PUT", "/text", &format!("if-match: {etag}")).await;
    assert_eq!(origin.last_request().headers["if-match"], "\"v\"");
}

#[tokio::test]
async fn what_must_not_or_need_not_be_compressed_is_left_alone() {
    for script in ["content-type: text/html\ncache-control: no-transform", "content-type: image/png"] {
        let (origin, cache) = start(script, "").await;
        fetch(cache.proxy, "/text", "gzip").await;
        fetch(cache.proxy, "/text", "gzip").await;
        // Bodies are compressed in order.
        origin.respond_with(HTML);
        compressed(cache.proxy, "/text?later", "gzip").await;
        let reply = fetch(cache.proxy, "/text", "gzip").await;
        assert_eq!(["x-wait0", "content-encoding", "vary"].map(|name| reply.header(name)), ["hit", "", ""]);
    }
}

#[tokio::test]
async fn the_application_s_own_coding_reaches_only_clients_that_asked_alike() {
    for (script, first, alike, other) in [
        ("content-encoding: gzip\nvary: accept-encoding", "gzip, deflate, br", "br;q=0.9,GZIP", "br"),
        ("content-encoding: gzip", "gzip", "gzip, deflate", "identity"),
        ("content-encoding: deflate\nvary: accept-encoding", "gzip, deflate", "deflate,gzip", "gzip"),
    ] {
        let (_origin, cache) = start(script, "").await;
        for (accepted, expected) in [(first, "miss render 1"), (alike, "hit render 1"), (other, "miss render 2")] {
            assert_eq!(cache.proxy.get("/", &format!("accept-encoding: {accepted}")).await, expected, "{script}");
        }
    }
}

#[tokio::test]
async fn the_application_s_own_coding_answers_every_client_that_accepts_it() {
    let (_origin, mut cache) =
        start(&format!("{}\ncontent-encoding: gzip\nvary: accept-encoding", crate::FRESH), "").await;
    assert_eq!(cache.proxy.get("/", "accept-encoding: gzip, deflate, br").await, "miss render 1");
    for _ in ["from memory", "from disk"] {
        for accepted in ["gzip, deflate, br, zstd", "gzip"] {
            assert_eq!(cache.proxy.get("/", &format!("accept-encoding: {accepted}")).await, "hit render 1");
        }
        cache.settle().await;
        cache = cache.crash(|_| {}).await;
    }
    assert_eq!(cache.proxy.get("/", "accept-encoding: br").await, "miss render 2");
}
