//! Chunk files and disks that fail.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use pannier_tests::client::read_pattern;
use pannier_tests::eventually;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::{Sidecar, files};
use tokio::process::Command;

use crate::{FRESH, MIB, start};

const SIZE: usize = 6 * MIB;

/// Stores a body of two files, and returns the second.
async fn stored_chunk(cache: &Sidecar) -> PathBuf {
    cache.proxy.download(SIZE, "").await;
    cache.settle().await;
    files(&cache.data().join("chunks")).into_iter().find(|file| file.extension().unwrap() == "1").unwrap()
}

fn open(file: &Path) -> File {
    File::options().write(true).open(file).unwrap()
}

#[tokio::test]
async fn a_missing_or_truncated_chunk_is_a_miss() {
    let faults: [fn(&Path); 2] =
        [|file| fs::remove_file(file).unwrap(), |file| open(file).set_len(MIB as u64).unwrap()];
    for fault in faults {
        let (_origin, cache) = start(FRESH, "--memory 16Mi").await;
        fault(&stored_chunk(&cache).await);
        assert!(cache.proxy.download(SIZE, "").await.contains("miss"));
        assert!(cache.proxy.download(SIZE, "").await.contains("hit"));
    }
}

#[tokio::test]
async fn damage_in_mid_response_resumes_from_the_application_or_breaks_the_connection() {
    for (script, then, is_whole) in
        [("etag: \"1\"", "etag: \"1\"", true), ("etag: \"1\"", "etag: \"2\"\nx-shift: 1", false), ("", "", false)]
    {
        let (origin, cache) = start(script, "--memory 16Mi").await;
        let chunk = stored_chunk(&cache).await;
        assert!(cache.proxy.download(SIZE, "").await.contains("hit"));
        open(&chunk).write_all_at(b"rot", MIB as u64 + 1000).unwrap();
        origin.respond_with(then);
        let response = cache.proxy.open("GET", &format!("/bytes/{SIZE}"), "").await;
        assert_eq!(read_pattern(response.into_body(), 0).await.ok(), is_whole.then_some(SIZE));
        if is_whole {
            assert_eq!(origin.take_ranges(), [format!("bytes={}-{}", 5 * MIB, SIZE - 1)]);
        }
        origin.respond_with(script);
        eventually("the removal", async || !chunk.exists()).await;
        assert!(cache.proxy.download(SIZE, "").await.contains("miss"));
    }
}

/// A sidecar in a mount namespace of its own, whose data directory is a file system of 32 MiB.
async fn start_on_tmpfs(origin: &Origin, mount_options: &str) -> Sidecar {
    let mount = format!("mkdir data && mount -t tmpfs -o size=32m,{mount_options} tmpfs data && exec \"$@\"");
    let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", &mount, "sh"];
    Sidecar::launch(tempfile::tempdir().unwrap(), &wrapper, &format!("http://{}", origin.address), "--memory 4Mi").await
}

/// Runs `script` in the sidecar's namespace and data directory.
async fn inside(cache: &Sidecar, script: &str) {
    let (pid, script) = (cache.pid().to_string(), format!("cd {} && {script}", cache.data().display()));
    let line = ["--target", &pid, "--user", "--mount", "--preserve-credentials", "sh", "-c", &script];
    assert!(Command::new("nsenter").args(line).status().await.unwrap().success());
}

/// Large bodies pass whole and uncached, small ones are cached in memory, and a purge holds.
async fn works_without_a_disk(cache: &Sidecar) {
    for query in ["", "chunked", ""] {
        assert!(cache.proxy.download(3 * MIB, query).await.contains("miss"));
    }
    for _ in 0..2 {
        assert!(cache.proxy.get("/", "").await.starts_with("miss"));
        assert!(cache.proxy.get("/", "").await.starts_with("hit"));
        cache.proxy.purge("/", "hard").await;
    }
}

async fn caches_on_disk_again(cache: &Sidecar) {
    eventually("a hit on disk", async || cache.proxy.download(3 * MIB, "").await.contains("detail=disk")).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_costs_misses_until_it_has_room() {
    let origin = Origin::start(FRESH).await;
    let mut cache = start_on_tmpfs(&origin, "rw").await;
    inside(&cache, "! cat /dev/zero > filler 2> /dev/null").await;
    works_without_a_disk(&cache).await;
    cache.logged("No space left").await;
    inside(&cache, "rm filler").await;
    caches_on_disk_again(&cache).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_read_only_disk_costs_misses_until_it_is_writable() {
    let origin = Origin::start(FRESH).await;
    let mut cache = start_on_tmpfs(&origin, "ro").await;
    works_without_a_disk(&cache).await;
    cache.logged("Read-only").await;
    inside(&cache, "mount -o remount,rw .").await;
    caches_on_disk_again(&cache).await;

    // A file system with open files cannot turn read-only, but its folder of chunks can.
    inside(&cache, "mount --bind -o ro chunks chunks").await;
    cache.proxy.purge("/", "dir,hard").await;
    works_without_a_disk(&cache).await;
    inside(&cache, "umount chunks").await;
    caches_on_disk_again(&cache).await;
}
