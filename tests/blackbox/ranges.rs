use http_body_util::BodyExt;
use pannier_tests::origin::pattern;

use crate::{STALE, start};

#[tokio::test]
async fn ranges_of_a_stored_page_are_served_from_the_cache() {
    let (_origin, cache) = start("etag: \"v\"\ncontent-type: text/plain", "").await;
    cache.proxy.get("/", "").await;
    for (request, status, content_range, body) in [
        ("range: bytes=1-3", 206, "bytes 1-3/8", "hit end"),
        ("range: bytes=-1\nif-range: \"v\"", 206, "bytes 7-7/8", "hit 1"),
        ("range: bytes=-1\nif-range: \"w\"", 200, "", "hit render 1"),
        ("range: bytes=8-", 416, "bytes */8", "hit pannier: no such range\n"),
    ] {
        let reply = cache.proxy.send("GET", "/", request).await;
        assert_eq!((reply.status, reply.header("content-range"), &*reply.brief()), (status, content_range, body));
    }
    let reply = cache.proxy.send("GET", "/", "range: bytes=7-, 0-1").await;
    let boundary = reply.header("content-type").strip_prefix("multipart/byteranges; boundary=").unwrap();
    let part =
        |range, data| format!("\r\n--B\r\nContent-Type: text/plain\r\nContent-Range: bytes {range}/8\r\n\r\n{data}");
    assert_eq!(reply.body.replace(boundary, "B"), part("7-7", "1") + &part("0-1", "re") + "\r\n--B--\r\n");
}

#[tokio::test]
async fn a_range_of_a_body_on_disk_can_span_blocks_and_chunks() {
    let (_origin, cache) = start("", "--memory 4Mi").await;
    let size = 5 << 20;
    cache.proxy.download(size, "").await;
    for (first, len) in [(0, 1), (65_535, 2), (100, 300_000), ((4 << 20) - 70_000, 200_000), (size - 1, 1)] {
        let range = format!("range: bytes={first}-{}", first + len - 1);
        let (head, body) = cache.proxy.open("GET", &format!("/bytes/{size}?"), &range).await.into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        assert!(head.status == 206 && head.headers["x-wait0"] == "hit" && body.len() == len, "{range}: {head:?}");
        assert!(body.chunks(1000).zip((first..).step_by(1000)).all(|(piece, at)| piece == pattern(at, piece.len())));
    }
}

#[tokio::test]
async fn the_application_s_206_neither_replaces_nor_evicts_the_page() {
    let (origin, cache) = start(STALE, "").await;
    cache.proxy.get("/", "").await;
    origin.respond_with("status: 206\ncache-control: max-age=600\ncontent-range: bytes 0-7/100");
    assert_eq!(cache.proxy.get("/", "range: bytes=0-7").await, "bypass render 2");
    origin.respond_with("status: 304");
    assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
}
