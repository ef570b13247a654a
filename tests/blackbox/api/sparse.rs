use pannier_tests::client::{Client, Reply, read_pattern};
use pannier_tests::eventually;
use pannier_tests::sidecar::{disk_use, files};
use pannier_tests::uploads::upload_across_a_crash;
use serde_json::json;

use crate::{FRESH, MIB, start};

async fn create(admin: Client, key: &str, headers: &str) -> u16 {
    admin.post(&format!("/sparse/{key}"), headers, "").await.status
}

async fn write(admin: Client, key: &str, offset: u64, data: &str) -> Reply {
    admin.with_body("PATCH", &format!("/sparse/{key}?offset={offset}"), "", data).await
}

#[tokio::test]
async fn ranges_come_in_any_order_and_overlap_and_each_fault_has_its_status() {
    let (_origin, cache) = start(FRESH, "").await;
    let admin = cache.admin;
    for headers in ["", "x-elcache-size: 0", "x-elcache-size: ten", "x-elcache-size: 8\nx-elcache-no-disk: true"] {
        assert_eq!(create(admin, "a/b", headers).await, 400);
    }
    for (method, target) in [("GET", "a/b"), ("PATCH", "a/b?offset=0"), ("POST", "a/b/finalize")] {
        assert_eq!(admin.send(method, &format!("/sparse/{target}"), "").await.status, 404);
    }
    admin.post("/cache/a/b", "", "old").await;
    assert_eq!(
        [
            create(admin, "a/b", "x-elcache-size: 8\ncontent-type: text/x").await,
            create(admin, "a/b", "x-elcache-size: 8").await
        ],
        [201, 409]
    );
    for (method, query, headers, data, status, completion) in [
        ("PATCH", "", "content-range: bytes 6-7/8", "gh", 202, "25%"),
        ("PUT", "?offset=3", "", "XXfg", 202, "62%"),
        ("PATCH", "?offset=7", "", "!!", 400, ""),
        ("PATCH", "?offset=18446744073709551615", "", "!", 400, ""),
        ("PATCH", "", "content-range: bytes 6-7/9", "!!", 400, ""),
        ("PATCH", "", "content-range: bytes 5-7/8", "!!", 400, ""),
        ("PATCH", "", "", "!", 400, ""),
        ("PATCH", "?offset=1", "", "bcde", 202, "87%"),
    ] {
        let reply = admin.with_body(method, &format!("/sparse/a/b{query}"), headers, data).await;
        assert_eq!((reply.status, reply.header("x-elcache-completion")), (status, completion), "{query} {headers}");
    }
    assert_eq!(
        admin.send("GET", "/sparse/a/b", "").await.json(),
        json!({"key": "a/b", "total_size": 8, "completion_percent": 87.5, "complete": false})
    );
    assert_eq!(
        (create(admin, "a/b/finalize", "").await, &*admin.send("GET", "/cache/a/b", "").await.body),
        (409, "old")
    );
    write(admin, "a/b", 0, "a").await;
    assert_eq!([create(admin, "a/b/finalize", "").await, create(admin, "a/b/finalize", "").await], [201, 404]);
    let value = admin.send("GET", "/cache/a/b", "").await;
    assert_eq!((&*value.body, value.header("content-type")), ("abcdefgh", "text/x"));
}

#[tokio::test]
async fn the_ttl_from_the_creation_applies_unless_finalizing_gives_one() {
    let (_origin, cache) = start(FRESH, "").await;
    for (key, created, finalized) in
        [("long", 1, "x-elcache-ttl: 3600"), ("short", 3600, "x-elcache-ttl: 1"), ("created", 1, "")]
    {
        create(cache.admin, key, &format!("x-elcache-size: 1\nx-elcache-ttl: {created}")).await;
        write(cache.admin, key, 0, "a").await;
        assert_eq!(create(cache.admin, &format!("{key}/finalize"), finalized).await, 201);
    }
    let status = async |key| cache.admin.send("GET", &format!("/cache/{key}"), "").await.status;
    eventually("the expiry", async || status("created").await == 404).await;
    assert_eq!([status("short").await, status("long").await], [404, 200]);
}

#[tokio::test]
async fn twenty_terabytes_cost_only_what_is_written_and_go_when_deleted_or_abandoned() {
    let size = 20_u64 << 40;
    let (_origin, small) = start(FRESH, "").await;
    assert_eq!(create(small.admin, "k", &format!("x-elcache-size: {size}")).await, 507);
    for (flags, deletes) in [("", true), ("--upload-timeout 3s", false)] {
        let (_origin, cache) = start(FRESH, &format!("--disk 22Ti {flags}")).await;
        assert_eq!(create(cache.admin, "k", &format!("x-elcache-size: {size}")).await, 201);
        for offset in [0, 1 << 32, size - 4] {
            assert_eq!(write(cache.admin, "k", offset, "data").await.status, 202);
        }
        assert!(disk_use(&cache.data()) < 2 * MIB as u64);
        let cache = cache.crash(|_| {}).await;
        assert_eq!(cache.admin.send("GET", "/sparse/k", "").await.json()["completion_percent"], 1200.0 / size as f64);
        for _ in (0..2).filter(|_| deletes) {
            assert_eq!(cache.admin.send("DELETE", "/sparse/k", "").await.status, 204);
        }
        eventually("its removal", async || files(&cache.data().join("chunks")).is_empty()).await;
        assert_eq!(cache.admin.send("GET", "/sparse/k", "").await.status, 404);
    }
}

#[tokio::test]
async fn finalizing_moves_no_file_and_mends_a_rewrite_that_a_crash_cut_short() {
    use std::os::unix::fs::{FileExt, MetadataExt};
    let (_origin, cache) = start(FRESH, "").await;
    create(cache.admin, "k", &format!("x-elcache-size: {}", 5 * MIB)).await;
    for range in [0..5 * MIB, 100..200] {
        cache.admin.upload("PATCH", &format!("/sparse/k?offset={}", range.start), "", 0, range).await.unwrap();
    }
    let mut chunks = files(&cache.data().join("chunks"));
    chunks.sort();
    // As if the data had been written, and its checksum not yet.
    let cache = cache
        .crash(|_| std::fs::File::options().write(true).open(&chunks[0]).unwrap().write_all_at(b"torn", 0).unwrap())
        .await;
    let inodes = || chunks.iter().map(|file| file.metadata().unwrap().ino()).collect::<Vec<_>>();
    let before = inodes();
    assert_eq!(create(cache.admin, "k/finalize", "").await, 201);
    assert_eq!((inodes(), files(&cache.data().join("chunks")).len()), (before, 2));
    assert_eq!(read_pattern(cache.admin.open("GET", "/cache/k", "").await.into_body(), 0).await, Ok(5 * MIB));
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn an_upload_from_eight_writers_is_resumed_after_sigkill() {
    assert!(upload_across_a_crash(200 * MIB).await < 128);
}
