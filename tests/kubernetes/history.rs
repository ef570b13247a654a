//! Promise 1 under faults: clients read every pod while purges complete, and no read may be older than one that had.
//!
//! `PANNIER_TEST_SEED` chooses the faults, and `PANNIER_TEST_SECONDS` how long they go on. Each kind comes at least once.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use kube::api::DeleteParams;
use pannier_tests::origin::Origin;
use serde_json::json;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::sleep;

use crate::api::Purges;
use crate::site::{self, Pod};
use crate::tools::*;

const SITE: &str = "history";
const SECTIONS: usize = 6;
const PAGES: usize = 8;

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillSidecar,
    CutOff,
    KillLeader,
    DeleteLeader,
    Scale,
    Roll,
    ReplaceKeeper,
    /// The purges that it misses are gone by the time that it is back.
    ReplaceKeeperAndForget,
}

struct History {
    origin: Origin,
    purges: Purges,
    pods: Mutex<Vec<Pod>>,
    /// By section: the versions up to this one were fetched before a purge that is Complete.
    purged: [AtomicU64; SECTIONS],
    deletes_purges: AtomicBool,
    is_over: AtomicBool,
    /// Reads, the hits among them, and purges.
    counts: [AtomicU64; 3],
}

impl History {
    fn any_pod(&self, random: &mut Rng) -> Pod {
        random.choice(self.pods.lock().unwrap().iter()).unwrap().clone()
    }

    async fn read(self: Arc<Self>, mut random: Rng) {
        while !self.is_over.load(SeqCst) {
            let (pod, section) = (self.any_pod(&mut random), random.usize(..SECTIONS));
            let (path, purged) = (format!("/{section}/{}", random.usize(..PAGES)), self.purged[section].load(SeqCst));
            let reply = tokio::time::timeout(Duration::from_secs(1), pod.proxy().try_send("GET", &path, "", "")).await;
            // A pod that has no route yet sends it to its own application, which has no such page.
            if let Some(reply) = reply.ok().flatten().filter(|reply| reply.status == 200) {
                assert!(site::version(&reply) > purged, "{path} at {}, purged up to {purged}: {reply:?}", pod.name);
                self.counts[0].fetch_add(1, SeqCst);
                self.counts[1].fetch_add((reply.header("x-wait0") == "hit").into(), SeqCst);
            }
            sleep(Duration::from_millis(20)).await;
        }
    }

    async fn purge(self: Arc<Self>, mut random: Rng) {
        while !self.is_over.load(SeqCst) {
            let (name, section) = (format!("p{}", self.counts[2].fetch_add(1, SeqCst)), random.usize(..SECTIONS));
            let (fetched, routes) = (self.origin.requests() as u64, &[SITE][..random.usize(..2)]);
            self.purges.complete(&name, json!({"routes": routes, "prefixes": [format!("/{section}/")]})).await;
            self.purged[section].fetch_max(fetched, SeqCst);
            if self.deletes_purges.load(SeqCst) {
                self.purges.api.delete(&name, &DeleteParams::default()).await.unwrap();
            }
            sleep(Duration::from_millis(random.u64(..2500))).await;
        }
    }

    async fn find_pods(self: Arc<Self>) {
        while !self.is_over.load(SeqCst) {
            let pods = spawn_blocking(|| site::pods(NAMESPACE, SITE)).await.unwrap();
            *self.pods.lock().unwrap() = pods;
            sleep(Duration::from_millis(700)).await;
        }
    }

    async fn cause(&self, fault: Fault, random: &mut Rng) {
        let pod = self.any_pod(random);
        self.deletes_purges.store(matches!(fault, Fault::ReplaceKeeperAndForget), SeqCst);
        match fault {
            Fault::KillSidecar => pod.kill_sidecar(),
            Fault::CutOff => {
                let _cut = pod.cut_off();
                sleep(Duration::from_secs(random.u64(2..6))).await;
            }
            Fault::KillLeader | Fault::DeleteLeader => {
                eventually("a leader", || !leader().is_empty());
                let leader = format!("-n {OPERATOR_NAMESPACE} pod/{}", leader());
                let container = try_kubectl(&format!("get {leader} -o jsonpath={{..containerID}}"), "");
                container.unwrap_or_default().split(' ').for_each(site::kill);
                // It leaves its lease to run out.
                if matches!(fault, Fault::DeleteLeader) {
                    kubectl(&format!("delete {leader} --force --ignore-not-found"));
                }
            }
            Fault::Scale => drop(kubectl(&format!("scale deploy/{SITE} --replicas {}", random.u8(2..6)))),
            Fault::Roll => drop(kubectl(&format!("rollout restart deploy/{SITE}"))),
            Fault::ReplaceKeeper | Fault::ReplaceKeeperAndForget => {
                let purged = || self.purged.iter().map(|version| version.load(SeqCst)).sum::<u64>();
                let missed = async {
                    for _ in 0..3 {
                        let before = purged();
                        pannier_tests::eventually("a purge's end", async || purged() > before).await;
                    }
                };
                site::replace_keeper(missed).await;
            }
        }
        sleep(Duration::from_secs(random.u64(3..7))).await;
    }
}

pub async fn run() {
    let (seed, span) = (number("PANNIER_TEST_SEED", 1), Duration::from_secs(number("PANNIER_TEST_SECONDS", 100)));
    let (origin, mut random) = (site::origin().await, Rng::with_seed(seed));
    let pods = site::deploy(NAMESPACE, SITE, 3, origin.address, "shared: true").into();
    let _disk = site::add_keeper(SITE, origin.address);
    let (purged, deletes_purges, is_over, counts) = Default::default();
    let history =
        Arc::new(History { origin, purges: Purges::watch().await, pods, purged, deletes_purges, is_over, counts });
    let mut clients = JoinSet::new();
    clients.spawn(Arc::clone(&history).find_pods());
    for _ in 0..4 {
        clients.spawn(Arc::clone(&history).read(random.fork()));
        clients.spawn(Arc::clone(&history).purge(random.fork()));
    }

    use Fault::*;
    let mut faults =
        [KillSidecar, CutOff, KillLeader, DeleteLeader, Scale, Roll, ReplaceKeeper, ReplaceKeeperAndForget];
    let began = Instant::now();
    for turn in (0..).take_while(|turn| *turn < 8 || began.elapsed() < span) {
        if turn % faults.len() == 0 {
            random.shuffle(&mut faults);
        }
        println!("{:4} s: {:?}", began.elapsed().as_secs(), faults[turn % faults.len()]);
        history.cause(faults[turn % faults.len()], &mut random).await;
        clients.try_join_next().transpose().unwrap();
    }
    history.is_over.store(true, SeqCst);
    clients.join_all().await;
    let [reads, hits, purges] = history.counts.each_ref().map(|count| count.load(SeqCst));
    println!("seed {seed}: {reads} reads, {hits} of them hits, across {purges} purges");
    assert!(hits > 500 && purges > 20, "too little happened to prove anything");
    site::remove(SITE);
    kubectl(&format!("-n {OPERATOR_NAMESPACE} rollout restart deploy/pannier"));
    kubectl(&format!("-n {OPERATOR_NAMESPACE} rollout status deploy/pannier --timeout=120s"));
}
