//! Loads that would outgrow the default container, in a cgroup of that container's size.

use std::time::Duration;

use pannier_tests::origin::{Origin, distinct_tags};
use pannier_tests::overload::{Load, Trial, container_mib};
use pannier_tests::sidecar::{Sidecar, disk_use};

use crate::cgroup::Cgroup;

const MEMORY_MIB: u64 = 128;
/// The timeout of the probes that the operator gives a sidecar.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// What was waiting for memory when the load ended may keep that memory for 5 seconds.
const LONGEST_RECOVERY: Duration = Duration::from_secs(10);

async fn run_in_container(loads: &[Load], divisor: usize) {
    let cgroup = Cgroup::with_limit(container_mib(MEMORY_MIB));
    let trial = Trial::start(MEMORY_MIB, &["sh", "-c", &cgroup.script()]).await;
    let report = trial.run(loads, divisor).await;
    println!("{loads:?}: {report:.2?}");
    assert_eq!(cgroup.kills(), 0);
    assert!(report.slowest_health < PROBE_TIMEOUT && report.recovery < LONGEST_RECOVERY);
}

/// Makes a test of each load, so that a filter can pick one.
macro_rules! alone {
    ($($name:ident: $load:ident,)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            run_in_container(&[Load::$load], 1).await;
        }
    )*};
}

alone! {
    unread_streams: UnreadStreams,
    slow_readers: SlowReaders,
    slow_readers_of_a_passed_body: SlowReadersOfPassed,
    slow_fills: SlowFills,
    unfinished_heads_on_the_admin_port: AdminHeads,
    unfinished_heads_on_the_proxy_port: ProxyHeads,
    unread_uploads: UnreadUploads,
    unfinished_values: UnfinishedValues,
}

#[tokio::test(flavor = "multi_thread")]
async fn half_of_every_load_at_once() {
    run_in_container(&Load::ALL, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_with_many_tags() {
    for (pages, tags) in [(600, 1000), (250, 10_000)] {
        let origin = Origin::start("").await;
        let cache = Sidecar::start(&origin, "--memory 128Mi --disk 128Mi").await;
        let (mut held_mib, mut disk_mib) = (0, 0);
        for page in 0..pages {
            origin.respond_with(&distinct_tags(page, tags));
            cache.proxy.get(&format!("/{page}"), "").await;
            cache.settle().await;
            held_mib = held_mib.max(cache.held_mib());
            disk_mib = disk_mib.max(disk_use(&cache.data()) >> 20);
        }
        println!("{pages} pages with {tags} tags each: peak {held_mib} MiB in RAM, {disk_mib} MiB on disk");
        assert!(held_mib < MEMORY_MIB && disk_mib < 128);
    }
}
