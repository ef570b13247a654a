//! The disks of a shared route's pods add up.

use crate::site;
use crate::tools::*;

const SITE: &str = "spacious";
const DISK_MIB: usize = 32;
const PAGE_BYTES: usize = 64 << 10;

pub async fn run() {
    let origin = site::origin().await;
    let manifest = site::manifest(NAMESPACE, SITE, 5, origin.address, "shared: true");
    apply(&manifest.replace("pannier.dev/disk: 64Mi", &format!("pannier.dev/disk: {DISK_MIB}Mi")));
    let pods = site::settled(NAMESPACE, SITE, 5);
    crate::replicas::until_one_view(&origin, &pods).await;

    let (pages, before) = (3 * (DISK_MIB << 20) / PAGE_BYTES, origin.requests());
    // The second round asks each page of another pod.
    for round in 0..2 {
        for page in 0..pages {
            pods[(page + round) % pods.len()].proxy().download(PAGE_BYTES, &page.to_string()).await;
        }
    }
    let fetches = origin.requests() - before;
    println!("{pages} pages of three times one pod's disk, twice at 5 pods: {fetches} origin fetches");
    assert_eq!(fetches, pages);
    site::remove(SITE);
}
