use serde_json::{Value, json};

use super::{READER, WRITER};
use crate::{FRESH, start, start_with_tokens};

#[tokio::test]
async fn curl_purges_files_and_directories_softly_and_hard() {
    let (_origin, cache) = start(FRESH, "").await;
    let pages = ["/static/js/main.js", "/static/js/lib/a.js", "/static/json"];
    for (arguments, expected) in [
        ("http://example.com/static/js/main.js", ["stale", "hit", "hit"]),
        (r#"-H "Purge-Type: file,hard" http://example.com/static/js/main.js"#, ["miss", "hit", "hit"]),
        (r#"-H "Purge-Type: dir" http://example.com/static/js/"#, ["stale", "stale", "hit"]),
        (r#"-H "Purge-Type: dir,hard" http://example.com/static/js/"#, ["miss", "miss", "hit"]),
        (
            r#"-H "i-x-store-url: http://example.com/static/js/" -H "Purge-Type: dir,hard" http://example.com/anything"#,
            ["miss", "miss", "hit"],
        ),
        (
            r#"-H "Purge-Type: HARD , Dir" --request-target http://example.com/static/js/l http://elsewhere.test/"#,
            ["hit", "miss", "hit"],
        ),
    ] {
        for page in pages {
            cache.proxy.get(page, "Host: example.com").await;
        }
        let answer = cache.curl(&format!("--connect-to ::{} -X PURGE {arguments}", cache.proxy.0)).await;
        assert_eq!(answer, r#"{"message":"success"}"#);
        for (page, expected) in pages.iter().zip(expected) {
            assert!(
                cache.proxy.send("GET", page, "Host: example.com").await.header("cache-status").contains(expected),
                "{arguments} {page}"
            );
        }
    }
    for (target, headers, status) in [
        ("/other", "Host: example.com", 404),
        ("/", "purge-type: dir", 404),
        ("/", "purge-type: tree", 400),
        ("/", "i-x-store-url: /relative", 400),
    ] {
        assert_eq!(cache.proxy.send("PURGE", target, headers).await.status, status, "{headers}");
    }
}

#[tokio::test]
async fn a_purge_needs_a_listed_address_or_a_token() {
    for (allowed, is_listed) in [("10.0.0.0/8,::1", false), ("10.0.0.1,127.0.0.0/30", true)] {
        let (_origin, mut cache) = start_with_tokens(FRESH, "{}", &format!("--purge-allow {allowed}")).await;
        for method in ["PURGE", "BAN", "PURGEKEYS", "PURGETAGS"] {
            let status =
                async |headers: &str| cache.proxy.send(method, "/", &format!("xkey-purge: a\n{headers}")).await.status;
            assert_eq!(status("").await, if is_listed { 200 } else { 403 });
            assert_eq!(status(&format!("x-forwarded-for: 10.0.0.1\n{READER}")).await, 403);
            assert_eq!(status(&format!("x-forwarded-for: 10.0.0.1\n{WRITER}")).await, 200);
        }
        cache.logged("purge refused").await;
    }
}

#[tokio::test]
async fn the_header_can_be_renamed_and_each_purge_is_logged() {
    let (_origin, cache) = start(FRESH, "--purge-header X-How --purge-log logs/purge.log").await;
    cache.proxy.get("/a/b", "").await;
    assert_eq!(cache.proxy.purge("/a/", "dir,hard").await, 404);
    assert_eq!(cache.proxy.send("PURGE", "/a/", "x-how: dir,hard").await.status, 200);
    let log = std::fs::read_to_string(cache.dir.path().join("logs/purge.log")).unwrap();
    let last: Value = serde_json::from_str(log.lines().nth(1).unwrap()).unwrap();
    super::assert_is_time(last["at"].as_str().unwrap());
    let expected = json!({"at": last["at"], "via": "Tavern", "by": "127.0.0.1", "strategy": "Hard", "what": ["prefix shop.test/a/"], "entries": 1});
    assert_eq!(last, expected);
}
