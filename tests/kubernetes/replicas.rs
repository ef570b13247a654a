//! Five replicas as one cache.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use pannier_tests::client::{Reply, read_pattern};
use pannier_tests::origin::Origin;
use tokio::task::JoinSet;

use crate::site::{self, Pod, TOKEN};
use crate::tools::*;

const SITE: &str = "shared";

pub async fn run() {
    let origin = site::origin().await;
    let pods = site::deploy(NAMESPACE, SITE, 5, origin.address, "shared: true");
    each_page_is_fetched_once(&origin, &pods).await;
    values_are_reached_through_any_pod(&pods).await;
    no_old_page_outlives_a_purge_that_raced_peer_fetches(&origin, &pods).await;
    a_pod_of_another_namespace_is_refused(&origin, &pods).await;
    a_lost_owner_fails_no_page_request(&pods).await;
    scaling_under_writes_brings_no_old_value_back().await;
    site::remove(SITE);
}

/// Returns once each pod has heard that all are Ready. That is so when a few pages cost a fetch each.
pub async fn until_one_view(origin: &Origin, pods: &[Pod]) {
    let mut round = 0;
    pannier_tests::eventually("one view", async || {
        round += 1;
        fetches_for(origin, pods, &format!("/probe/{round}"), 20).await == 20
    })
    .await;
}

async fn each_page_is_fetched_once(origin: &Origin, pods: &[Pod]) {
    until_one_view(origin, pods).await;
    let fetches = fetches_for(origin, pods, "/page", 100).await;
    println!("100 cold pages at 5 pods: {fetches} origin fetches");
    assert_eq!(fetches, 100);
}

async fn fetches_for(origin: &Origin, pods: &[Pod], prefix: &str, count: usize) -> usize {
    let before = origin.requests();
    for page in (0..count).map(|page| format!("{prefix}/{page}")) {
        let replies = join_all(pods.iter().map(|pod| pod.proxy().send("GET", &page, ""))).await;
        assert!(replies.iter().all(|reply| reply.status == 200));
    }
    origin.requests() - before
}

async fn values_are_reached_through_any_pod(pods: &[Pod]) {
    for (index, writer) in pods.iter().enumerate() {
        assert_eq!(writer.admin().post(&format!("/cache/{index}"), TOKEN, &writer.name).await.status, 201);
        for reader in pods {
            assert_eq!(reader.admin().send("GET", &format!("/cache/{index}"), TOKEN).await.body, writer.name);
        }
    }
    let part = 2_000_003;
    assert_eq!(
        pods[0]
            .admin()
            .post("/sparse/file", &format!("{TOKEN}\nx-elcache-size: {}", pods.len() * part), "")
            .await
            .status,
        201
    );
    let write = async |(index, pod): (usize, &Pod)| {
        pod.admin()
            .upload(
                "PATCH",
                &format!("/sparse/file?offset={}", index * part),
                TOKEN,
                0,
                index * part..(index + 1) * part,
            )
            .await
    };
    assert_eq!(join_all(pods.iter().enumerate().map(write)).await, vec![Some(202); pods.len()]);
    assert_eq!(pods[1].admin().post("/sparse/file/finalize", TOKEN, "").await.status, 201);
    assert_eq!(
        read_pattern(pods[2].admin().open("GET", "/cache/file", TOKEN).await.into_body(), 0).await,
        Ok(pods.len() * part)
    );
    let cluster = pods[3].admin().send("GET", "/cluster", TOKEN).await.json();
    assert_eq!([&cluster["total_nodes"], &cluster["active_nodes"]], [pods.len(); 2]);
}

async fn no_old_page_outlives_a_purge_that_raced_peer_fetches(origin: &Origin, pods: &[Pod]) {
    let (floor, stop, mut readers) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)), JoinSet::new());
    for proxy in pods.iter().map(Pod::proxy) {
        let (floor, stop) = (Arc::clone(&floor), Arc::clone(&stop));
        readers.spawn(async move {
            while !stop.load(Ordering::SeqCst) {
                let least = floor.load(Ordering::SeqCst);
                let reply = proxy.send("GET", &format!("/raced/{}", fastrand::u8(..40)), "").await;
                assert!(site::version(&reply) > least, "{reply:?}");
            }
        });
    }
    for round in 0..15 {
        let fetched = origin.requests() as u64;
        apply(&resource(
            "CachePurge",
            "race",
            &format!("{{routes: [{SITE}], prefixes: [/raced/], tags: [round-{round}]}}"),
        ));
        wait("cpurge/race", "condition=Complete");
        floor.store(fetched, Ordering::SeqCst);
    }
    stop.store(true, Ordering::SeqCst);
    readers.join_all().await;
    kubectl("delete cpurge/race");
}

/// It has a certificate from the same operator, and a route of the same name.
async fn a_pod_of_another_namespace_is_refused(origin: &Origin, ours: &[Pod]) {
    let other = site::deploy(OTHER_NAMESPACE, SITE, 1, origin.address, "shared: true");
    let identity = crate::impostor::identity(OTHER_NAMESPACE, &other[0].name).await;
    let member = field(&format!("pod/{}", ours[1].name), ".metadata.uid");
    let target = field(&format!("pod/{}", ours[0].name), ".metadata.uid");
    for claim in [&identity.uid, &member] {
        let answer = pannier_tests::operator::ping(
            (ours[0].ip, 6191).into(),
            &target,
            crate::impostor::ca(),
            Some(identity.clone()),
            SITE,
            claim,
        );
        assert_eq!(answer.await, "HTTP/1.1 403");
    }
    kubectl(&format!("-n {OTHER_NAMESPACE} delete deploy/{SITE} croute/{SITE}"));
}

async fn a_lost_owner_fails_no_page_request(pods: &[Pod]) {
    let ask = async |prefix: &str, pods: &[Pod]| {
        for page in (0..30).map(|page| format!("/{prefix}/{page}")) {
            let replies = join_all(pods.iter().map(|pod| pod.proxy().send("GET", &page, ""))).await;
            assert!(replies.iter().all(|reply| reply.status == 200 && reply.body.starts_with("render")), "{replies:?}");
        }
    };
    let cut = pods[0].cut_off();
    ask("cut", pods).await;
    drop(cut);
    pods[1].kill_sidecar();
    ask("killed", &pods[2..]).await;
    wait(&format!("pod/{}", pods[1].name), "jsonpath={.status.initContainerStatuses[0].restartCount}=1");
    site::settled(NAMESPACE, SITE, 5);
}

/// Each key has one writer, which counts up. A read may miss, but never gives less than was acknowledged before it.
async fn scaling_under_writes_brings_no_old_value_back() {
    let (pods, stop) = (Arc::new(Mutex::new(site::pods(NAMESPACE, SITE))), Arc::new(AtomicBool::new(false)));
    let mut workers = JoinSet::new();
    for worker in 0..4 {
        let (pods, stop, mut random) = (Arc::clone(&pods), Arc::clone(&stop), fastrand::Rng::with_seed(worker));
        workers.spawn(async move {
            let (mut acknowledged, mut hits) = ([0; 16], 0);
            for count in (1..).take_while(|_| !stop.load(Ordering::SeqCst)) {
                let (key, admin) =
                    (random.usize(..16), random.choice(pods.lock().unwrap().iter().map(Pod::admin)).unwrap());
                let (method, target) = (["PUT", "GET", "GET"][random.usize(..3)], format!("/cache/{worker}/{key}"));
                let value = if method == "PUT" { count.to_string() } else { String::new() };
                match admin.try_send(method, &target, TOKEN, &value).await {
                    Some(Reply { status: 201, .. }) => acknowledged[key] = count,
                    Some(Reply { status: 200, body, .. }) => {
                        assert!(
                            body.parse::<u64>().unwrap() >= acknowledged[key],
                            "{target}: {body} after {}",
                            acknowledged[key]
                        );
                        hits += 1;
                    }
                    other => {
                        assert!(other.as_ref().is_none_or(|reply| [404, 503].contains(&reply.status)), "{other:?}")
                    }
                }
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
            hits
        });
    }
    for replicas in [5, 3, 6] {
        let scaled = site::scale(SITE, replicas);
        *pods.lock().unwrap() = scaled;
        tokio::time::sleep(std::time::Duration::from_secs(4)).await;
    }
    stop.store(true, Ordering::SeqCst);
    let hits: u64 = workers.join_all().await.iter().sum();
    println!("scaling 5, 3, 6 under writes: {hits} hits, none of them old");
    assert!(hits > 100);
    let all = pods.lock().unwrap().clone();
    values_are_reached_through_any_pod(&all).await;
}
