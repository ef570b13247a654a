use http_body_util::BodyExt;
use pannier_tests::client::{Client, read_pattern};
use pannier_tests::eventually;
use pannier_tests::origin::pattern;

use crate::{FRESH, MIB, STALE, start};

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

const V1: &str = "etag: \"1\"";
const V2: &str = "etag: \"2\"\nx-shift: 7";
const HUGE: usize = 1 << 40;

/// Checks that the range is of the version with `shift`, and returns the `X-Wait0`.
async fn fetch_range(proxy: Client, first: usize, len: usize, shift: usize) -> String {
    let range = format!("{first}-{}", first + len - 1);
    let (head, body) =
        proxy.open("GET", &format!("/bytes/{HUGE}"), &format!("range: bytes={range}")).await.into_parts();
    assert_eq!(
        (head.status.as_u16(), &head.headers["content-range"]),
        (206, &format!("bytes {range}/{HUGE}").parse().unwrap())
    );
    assert_eq!(read_pattern(body, first + shift).await, Ok(len));
    head.headers["x-wait0"].to_str().unwrap().into()
}

fn slices(indexes: &[usize]) -> Vec<String> {
    indexes.iter().map(|index| format!("bytes={}-{}", index * MIB, (index + 1) * MIB - 1)).collect()
}

#[tokio::test]
async fn a_cold_range_fetches_only_its_slices_which_are_stored_and_purged_with_the_page() {
    let (origin, cache) = start(V1, "--memory 8Mi").await;
    assert_eq!(fetch_range(cache.proxy, 5000 * MIB + 9, 100, 0).await, "miss");
    assert_eq!(fetch_range(cache.proxy, 5001 * MIB - 1, 2 * MIB, 0).await, "miss");
    assert_eq!(origin.take_ranges(), slices(&[5000, 5001, 5002]));
    cache.settle().await;
    let cache = cache.crash(|_| {}).await;
    assert_eq!(fetch_range(cache.proxy, 5000 * MIB, 3 * MIB, 0).await, "hit");

    let path = format!("/bytes/{HUGE}");
    let several = cache.proxy.send("GET", &path, &format!("range: bytes={}-{0},-2", 5001 * MIB)).await;
    assert!(several.body.contains(&format!("bytes {}-{}/{HUGE}", HUGE - 2, HUGE - 1)), "{several:?}");
    assert_eq!(origin.take_ranges(), slices(&[HUGE / MIB - 1]));
    assert_eq!(cache.proxy.send("GET", &path, "range: bytes=0-1\nif-none-match: \"1\"").await.status, 304);
    assert_eq!(cache.proxy.purge(&path, "hard").await, 200);
    assert_eq!(fetch_range(cache.proxy, 5001 * MIB, 1, 0).await, "miss");
}

#[tokio::test]
async fn slices_of_different_versions_are_never_mixed() {
    let (origin, cache) = start(V1, "").await;
    fetch_range(cache.proxy, 0, 1, 0).await;
    fetch_range(cache.proxy, 51 * MIB, 1, 0).await;
    origin.respond_with(V2);
    // The old slice comes second, and then first.
    fetch_range(cache.proxy, 51 * MIB - 5, 10, 7).await;
    fetch_range(cache.proxy, MIB - 5, 10, 7).await;

    let under_way = cache.proxy.open("GET", &format!("/bytes/{HUGE}"), &format!("range: bytes=0-{}", 500 * MIB)).await;
    origin.respond_with(V1);
    assert!(read_pattern(under_way.into_body(), 7).await.is_err());
    assert_eq!(fetch_range(cache.proxy, 0, 1, 0).await, "miss");
}

#[tokio::test]
async fn ranges_that_cannot_be_stored_pass_through_as_they_are() {
    for script in ["", "etag: W/\"1\"", "etag: \"1\"\ncache-control: private"] {
        let (origin, cache) = start(script, "").await;
        assert_eq!(fetch_range(cache.proxy, MIB - 1, 2, 0).await, "bypass");
        origin.take_ranges();
        assert_eq!(fetch_range(cache.proxy, 3, 2, 0).await, "bypass");
        assert_eq!(origin.take_ranges(), ["bytes=3-4"]);
    }
}

#[tokio::test]
async fn an_application_without_ranges_gives_the_same_part_on_a_miss_as_on_a_hit() {
    let (origin, cache) = start("", "").await;
    for (path, script) in [("/sized", V1), ("/unsized", "transfer-encoding: chunked"), ("/no-validator", FRESH)] {
        origin.serve(path, script, "0123456789");
        for (range, status, body) in [("0-1", 206, "01"), ("-3", 206, "789"), ("10-", 416, "pannier: no such range\n")]
        {
            cache.proxy.purge(path, "hard").await;
            for outcome in ["miss", "hit"] {
                let reply = cache.proxy.send("GET", path, &format!("range: bytes={range}")).await;
                assert_eq!((reply.status, reply.brief()), (status, format!("{outcome} {body}")), "{path} {range}");
            }
        }
        assert_eq!(origin.requests_for(path), 3);
    }
}

#[tokio::test]
async fn a_file_whose_slices_are_all_stored_answers_get_and_head() {
    let (origin, cache) = start(V1, "").await;
    let size = 2 * MIB + 5;
    let path = format!("/bytes/{size}");
    let response = cache.proxy.open("GET", &path, "range: bytes=0-").await;
    assert_eq!(read_pattern(response.into_body(), 0).await, Ok(size));
    cache.settle().await;
    assert_eq!(origin.requests(), 3);

    let (head, body) = cache.proxy.open("GET", &path, "").await.into_parts();
    assert_eq!((head.status.as_u16(), read_pattern(body, 0).await), (200, Ok(size)));
    let reply = cache.proxy.send("HEAD", &path, "").await;
    assert_eq!(
        (reply.status, reply.header("content-length"), reply.header("x-wait0")),
        (200, &*size.to_string(), "hit")
    );
    assert_eq!(cache.proxy.send("GET", &path, "if-none-match: \"1\"").await.status, 304);
    assert_eq!(origin.requests(), 3);
}

#[tokio::test]
async fn one_part_that_cannot_be_stored_does_not_keep_later_parts_out() {
    for is_purged in [false, true] {
        let (origin, cache) = start("etag: \"1\"\ncache-control: no-store", "").await;
        assert_eq!(fetch_range(cache.proxy, 0, 1, 0).await, "bypass");
        origin.respond_with(V1);
        if is_purged {
            cache.proxy.purge(&format!("/bytes/{HUGE}"), "hard").await;
        } else {
            assert_eq!(fetch_range(cache.proxy, 0, 1, 0).await, "bypass");
        }
        assert_eq!(fetch_range(cache.proxy, 0, 1, 0).await, "miss");
        // The client has its one byte before the rest of the slice has come.
        eventually("the slice in the cache", async || fetch_range(cache.proxy, 0, 1, 0).await == "hit").await;
    }
}

#[tokio::test]
async fn a_personal_download_is_asked_for_once() {
    let (origin, cache) = start("etag: \"1\"\ncache-control: private", "").await;
    let response = cache.proxy.open("GET", &format!("/bytes/{}", 3 * MIB), "range: bytes=0-\ncookie: id=1").await;
    assert_eq!(
        (read_pattern(response.into_body(), 0).await, origin.take_ranges()),
        (Ok(3 * MIB), vec!["bytes=0-".into()])
    );
}

#[tokio::test]
async fn a_part_that_is_shorter_than_it_says_is_not_cut_from() {
    let (origin, cache) = start("", "").await;
    origin.serve("/odd", &format!("{FRESH}\nstatus: 206\ncontent-range: bytes 4-9/10"), "01234");
    let reply = cache.proxy.send("GET", "/odd", "range: bytes=-5").await;
    assert_eq!((&*reply.body, reply.header("content-range")), ("01234", "bytes 4-9/10"));

    // Nor from one that follows a stored slice.
    origin.respond_with(V1);
    fetch_range(cache.proxy, 0, 1, 0).await;
    let (path, second) = (format!("/bytes/{HUGE}"), format!("bytes {MIB}-{}/{HUGE}", 2 * MIB - 1));
    origin.serve(&path, &format!("{V1}\nstatus: 206\ncontent-range: {second}"), "short");
    let reply = cache.proxy.send("GET", &path, &format!("range: bytes={}-{}", MIB - 1, MIB + 9)).await;
    assert_eq!((&*reply.body, reply.header("content-range")), ("short", &*second));
}
