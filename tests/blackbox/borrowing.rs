//! On a shared route only a page's owner keeps the page on disk. The other replicas borrow it, and keep it in RAM.

use pannier_tests::eventually;
use pannier_tests::sidecar::{Sidecar, files};

use crate::replicas::Replicas;
use crate::{FRESH, MIB};

/// Restarts the last pod, which owns no page, and asks it what its disk has for each of `paths`.
async fn on_askers_disk(all: &mut Replicas, paths: &[&str]) -> Vec<Option<String>> {
    let asker = all.caches.pop().unwrap();
    asker.settle().await;
    all.caches.push(asker.crash(|_| {}).await);
    all.spec["shared"] = false.into();
    all.settle().await;
    let mut bodies = Vec::new();
    for path in paths {
        let reply = all.caches.last().unwrap().proxy.send("GET", path, "cache-control: only-if-cached").await;
        bodies.push((reply.status == 200).then_some(reply.body));
    }
    bodies
}

fn has_chunk_files(cache: &Sidecar) -> bool {
    files(&cache.data().join("chunks")).iter().any(|file| file.is_file())
}

#[tokio::test]
async fn a_borrowed_copy_is_a_hit_and_is_purged_and_counted_but_never_reaches_the_disk() {
    let mut all = Replicas::start(2, FRESH).await;
    for path in ["/kept", "/purged"] {
        all.caches[1].proxy.get(path, "").await;
        assert!(all.caches[1].proxy.get(path, "").await.starts_with("hit"));
    }
    assert_eq!(
        [all.caches[1].proxy.purge("/purged", "hard").await, all.caches[1].proxy.purge("/purged", "hard").await],
        [200, 404]
    );
    // The owner's copy is older than the purge, so this comes from the pod's own application.
    assert_eq!(all.caches[1].proxy.get("/purged", "").await, "miss render 1");
    assert_eq!(on_askers_disk(&mut all, &["/kept", "/purged"]).await, [None, Some("render 1".into())]);
}

#[tokio::test]
async fn a_body_too_large_for_ram_passes_through_the_asker_and_leaves_no_file() {
    let all = Replicas::start(2, FRESH).await;
    for query in ["", "chunked"].repeat(2) {
        all.caches[1].proxy.download(3 * MIB, query).await;
    }
    assert_eq!(all.fetches(), [2, 0]);
    eventually("no file at the asker", async || !has_chunk_files(&all.caches[1])).await;
    assert!(has_chunk_files(&all.caches[0]));
}

#[tokio::test]
async fn a_borrowed_copy_ends_the_older_version_on_the_asker_s_disk() {
    let mut all = Replicas::start(2, FRESH).await;
    let (small, large) = ("x".repeat(10), "x".repeat(2 * MIB));
    let cases = [("/a", &small, &small), ("/b", &large, &small), ("/c", &small, &large), ("/d", &large, &large)];
    for (path, old, new) in cases {
        all.origins[1].serve(path, FRESH, format!("old {old}"));
        assert!(all.caches[1].proxy.get(path, "cache-control: no-cache").await.starts_with("miss old"));
        all.caches[1].settle().await;
        // The old version is too stale for this request alone, so it would be served again if it were still there.
        let picky = "cache-control: min-fresh=700";
        all.origins[0].serve(path, "cache-control: max-age=6000", format!("new {new}"));
        assert!(all.caches[1].proxy.send("GET", path, picky).await.body.starts_with("new"), "{path}");
    }
    let kept = on_askers_disk(&mut all, &cases.map(|(path, ..)| path)).await;
    assert_eq!(kept.iter().map(Option::is_some).collect::<Vec<_>>(), [false; 4]);
}

#[tokio::test]
async fn a_routine_refresh_leaves_a_copy_borrowed_until_its_pod_becomes_the_owner() {
    for (becomes_owner, answer) in [(false, FRESH), (false, "status: 304"), (true, "status: 304")] {
        let mut all = Replicas::start(2, &format!("{FRESH}\netag: \"v\"")).await;
        all.caches[1].proxy.get("/page", "").await;
        all.origins[1].respond_with(answer);
        if becomes_owner {
            (all.members[0].takes_pages, all.members[1].takes_pages) = (false, true);
            all.settle().await;
        }
        all.spec["rules"] = serde_json::json!([{"keepWarm": {"every": "100ms"}}]);
        all.settle().await;
        eventually("two refreshes", async || all.origins[1].requests() >= 2).await;
        // A restarted pod must not refresh the page before the test has looked.
        all.origins[1].gate();
        assert_eq!(on_askers_disk(&mut all, &["/page"]).await[0].is_some(), becomes_owner, "{answer}");
    }
}

#[tokio::test]
async fn what_a_reload_or_a_range_brings_goes_to_the_asker_s_own_disk() {
    let mut all = Replicas::start(2, &format!("{FRESH}\netag: \"v\"")).await;
    all.caches[1].proxy.get("/page", "").await;
    all.origins[1].serve("/page", FRESH, "newer than the owner's");
    all.caches[1].proxy.get("/page", "cache-control: no-cache").await;
    let (file, range) = (format!("/bytes/{}", 8 * MIB), "range: bytes=0-9");
    eventually("a slice", async || all.caches[1].proxy.get(&file, range).await.starts_with("hit")).await;

    assert_eq!(on_askers_disk(&mut all, &["/page"]).await, [Some("newer than the owner's".into())]);
    assert_eq!(all.caches[1].proxy.open("GET", &file, range).await.headers()["x-wait0"], "hit");
}
