//! A sparse upload across a crash, at whatever size a test can afford.

use std::sync::{Arc, Mutex};

use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::client::{Client, read_pattern};
use crate::origin::Origin;
use crate::sidecar::Sidecar;

const WRITERS: usize = 8;
/// On no boundary of a block or a chunk.
const PART: usize = 3_000_017;

/// Each writer takes parts until none is left or the sidecar is gone. A part that got a 202 is never sent again.
fn write(admin: Client, size: usize, left: &Arc<Mutex<Vec<usize>>>, done: &watch::Sender<usize>) -> JoinSet<()> {
    let writer = |_| {
        let (left, done) = (Arc::clone(left), done.clone());
        async move {
            while let Some(offset) = { left.lock().unwrap().pop() } {
                match admin
                    .upload("PATCH", &format!("/sparse/big?offset={offset}"), "", 0, offset..size.min(offset + PART))
                    .await
                {
                    Some(status) => assert_eq!(status, 202),
                    None => return left.lock().unwrap().push(offset),
                }
                done.send_modify(|done| *done += 1);
            }
        }
    };
    (0..WRITERS).map(writer).collect()
}

/// Checks every byte afterwards, and returns the peak RSS of either process in MiB.
pub async fn upload_across_a_crash(size: usize) -> u64 {
    let cache = Sidecar::start(&Origin::start("").await, &format!("--memory 64Mi --disk {}", size + size / 4)).await;
    assert_eq!(cache.admin.post("/sparse/big", &format!("x-elcache-size: {size}"), "").await.status, 201);
    let mut offsets: Vec<_> = (0..size).step_by(PART).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    let (half, left, done) = (offsets.len() / 2, Arc::new(Mutex::new(offsets)), watch::Sender::new(0));

    let (writers, mut progress) = (write(cache.admin, size, &left, &done), done.subscribe());
    tokio::time::timeout(10 * crate::DEADLINE, progress.wait_for(|done| *done >= half)).await.unwrap().unwrap();
    let peak = cache.peak_rss_mib();
    let cache = cache.crash(|_| {}).await;
    writers.join_all().await;
    assert_eq!(cache.admin.post("/sparse/big/finalize", "", "").await.status, 409);
    write(cache.admin, size, &left, &done).join_all().await;
    assert_eq!(cache.admin.post("/sparse/big/finalize", "", "").await.status, 201);
    assert_eq!(read_pattern(cache.admin.open("GET", "/cache/big", "").await.into_body(), 0).await, Ok(size));
    peak.max(cache.peak_rss_mib())
}
