//! Rolling restarts under load, with `warmup.popular` and without it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, ResourceExt};
use kube_runtime::{WatchStreamExt, watcher};
use pannier_tests::client::Client;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::tools::*;
use crate::{api, site};

const SITE: &str = "versioned";
const REPLICAS: usize = 3;
const PAGES: usize = 400;
const WINDOW: Duration = Duration::from_secs(5);
/// On a slow machine a window is made longer until it has this many requests, so that chance decides nothing.
const MIN_REQUESTS: usize = 200;
/// The share of the earlier hit rate that every window must keep.
const KEPT: f64 = 0.9;

pub async fn run() {
    let manifest = include_str!("warm_rollouts.yaml").replace("BUSYBOX", &busybox());
    apply(&manifest.replace("PAGES", &PAGES.to_string()));
    let pods = site::settled(NAMESPACE, SITE, REPLICAS);
    let (balancer, _watch) = Balancer::follow().await;
    balancer.hit_rate(4000).await;
    every_replica_of_the_route_and_no_other_pod_is_listed(&pods).await;
    the_advised_route_can_be_applied(&pods[0]);

    for (version, change, is_warm) in [
        ("v2", json!({"shared": false}), true),
        ("v3", json!({"shared": true}), true),
        ("v4", json!({"shared": false, "warmup": null}), false),
    ] {
        kubectl(&format!("patch croute/{SITE} --type merge -p {}", json!({"spec": change})));
        let earlier = balancer.hit_rate(1000).await;
        let (worst, requests) = worst_window_of_rollout(&balancer, version).await;
        println!("a rollout with {change}: {earlier:.3} before, {worst:.3} in the worst window, {requests} requests");
        assert!(earlier > 0.8, "the pods were not warm before");
        assert_eq!(worst >= KEPT * earlier, is_warm);
    }
    site::remove(SITE);
}

async fn every_replica_of_the_route_and_no_other_pod_is_listed(pods: &[site::Pod]) {
    let origin = site::origin().await;
    site::deploy(NAMESPACE, "neighbour", 1, origin.address, "");
    site::deploy(OTHER_NAMESPACE, SITE, 1, origin.address, "");
    for command in ["stats", "explain http://shop.test/1"] {
        let all = kubectl(&format!("exec {} -c pannier -- pannier {command} --all-replicas --json", pods[0].name));
        let all: Value = serde_json::from_str(&all).unwrap();
        let rows = all["replicas"].as_array().unwrap();
        let mut names: Vec<_> = rows.iter().map(|row| row["pod"].as_str().unwrap()).collect();
        names.sort_unstable();
        assert_eq!(names, Vec::from_iter(pods.iter().map(|pod| &pod.name)), "{all}");
        assert!(rows.iter().all(|row| row["error"].is_null() && row["answer"].is_object()), "{all}");
    }
    kubectl(&format!("-n {OTHER_NAMESPACE} delete deploy/{SITE} croute/{SITE} service/{SITE} secret/{SITE}"));
    kubectl("delete deploy/neighbour croute/neighbour service/neighbour secret/neighbour");
}

fn the_advised_route_can_be_applied(pod: &site::Pod) {
    let advice = kubectl(&format!("exec {} -c pannier -- pannier advise --all-replicas --json", pod.name));
    let advice: Value = serde_json::from_str(&advice).unwrap();
    let pods = advice["replicas"].as_array().unwrap();
    assert!(pods.len() == REPLICAS && pods.iter().all(|pod| pod["error"].is_null()), "{advice}");
    assert_eq!(advice["route"]["spec"]["selector"], json!({"matchLabels": {"app": SITE}}));
    try_kubectl("apply --dry-run=server -f -", advice["route_yaml"].as_str().unwrap()).unwrap();
}

/// Rolls out `version` under up to 100 requests a second. Returns the lowest hit rate of any window, and the requests made.
async fn worst_window_of_rollout(balancer: &Balancer, version: &str) -> (f64, usize) {
    let (stop, mut visitors) = (CancellationToken::new(), JoinSet::new());
    for _ in 0..4 {
        let (balancer, stop) = (balancer.clone(), stop.clone());
        visitors.spawn(async move {
            let mut requests = Vec::new();
            while !stop.is_cancelled() {
                requests.push((Instant::now(), balancer.is_hit().await));
                tokio::time::sleep(Duration::from_millis(40)).await;
            }
            requests
        });
    }
    kubectl(&format!("set env deploy/{SITE} VERSION={version}"));
    site::settled(NAMESPACE, SITE, REPLICAS);
    tokio::time::sleep(WINDOW).await;
    stop.cancel();
    let mut requests = visitors.join_all().await.concat();
    requests.sort_unstable();
    assert!(balancer.ready.lock().unwrap().values().all(|backend| backend.version == version));

    // A window begins at every request.
    let hit_rate = |start: usize| {
        let end = requests.partition_point(|(at, _)| *at < requests[start].0 + WINDOW).max(start + MIN_REQUESTS);
        let window = requests.get(start..end)?;
        Some(window.iter().filter(|(_, is_hit)| *is_hit).count() as f64 / window.len() as f64)
    };
    ((0..requests.len()).filter_map(hit_rate).reduce(f64::min).unwrap(), requests.len())
}

#[derive(Clone)]
struct Backend {
    proxy: Client,
    version: String,
}

/// Sends each request to one of the Ready pods, as a Service does. Unlike a Service's client, it knows that pod's version.
#[derive(Clone)]
struct Balancer {
    ready: Arc<Mutex<HashMap<String, Backend>>>,
    random: Arc<Mutex<fastrand::Rng>>,
    /// For each page, the sum of the weights up to that page. By Zipf's law, page N has the weight 1/N.
    weights: Arc<[f64]>,
}

impl Balancer {
    async fn follow() -> (Self, AbortOnDropHandle<()>) {
        let weights = (1..=PAGES).scan(0.0, |sum, page| {
            *sum += 1.0 / page as f64;
            Some(*sum)
        });
        let random = Arc::new(Mutex::new(fastrand::Rng::with_seed(1)));
        let balancer = Self { ready: Arc::default(), random, weights: weights.collect() };
        let ready = Arc::clone(&balancer.ready);
        let config = watcher::Config::default().labels(&format!("app={SITE}"));
        let pods = watcher(Api::<Pod>::namespaced(api::client().await, NAMESPACE), config);
        let watch = tokio::spawn(pods.default_backoff().touched_objects().for_each(move |pod| {
            if let Ok(pod) = pod {
                match backend(&pod) {
                    Some(backend) => ready.lock().unwrap().insert(pod.name_any(), backend),
                    None => ready.lock().unwrap().remove(&pod.name_any()),
                };
            }
            async {}
        }));
        pannier_tests::eventually("the pods", async || balancer.ready.lock().unwrap().len() == REPLICAS).await;
        (balancer, AbortOnDropHandle::new(watch))
    }

    /// Makes one request, and checks that the page is of its pod's version. A request that fails is no hit.
    async fn is_hit(&self) -> bool {
        let (backend, point) = {
            let mut random = self.random.lock().unwrap();
            (random.choice(self.ready.lock().unwrap().values()).cloned(), random.f64() * self.weights[PAGES - 1])
        };
        let Some(backend) = backend else { return false };
        let page = 1 + self.weights.partition_point(|sum| *sum < point);
        let Some(reply) = backend.proxy.try_send("GET", &format!("/{page}"), "", "").await else { return false };
        assert!(reply.status != 200 || reply.body == backend.version, "{reply:?} from {}", backend.version);
        reply.status == 200 && reply.header("x-wait0") == "hit"
    }

    async fn hit_rate(&self, requests: usize) -> f64 {
        let outcomes = futures_util::stream::iter(0..requests).map(|_| self.is_hit()).buffer_unordered(4);
        outcomes.collect::<Vec<_>>().await.into_iter().filter(|is_hit| *is_hit).count() as f64 / requests as f64
    }
}

/// The pod as a Service would use it, unless it is not Ready or is being deleted.
fn backend(pod: &Pod) -> Option<Backend> {
    let status = pod.status.as_ref().filter(|_| pod.metadata.deletion_timestamp.is_none())?;
    status.conditions.as_ref()?.iter().find(|condition| condition.type_ == "Ready" && condition.status == "True")?;
    let variables = pod.spec.as_ref()?.containers[0].env.as_ref()?;
    Some(Backend {
        proxy: Client(SocketAddr::new(status.pod_ip.as_ref()?.parse().ok()?, 6180)),
        version: variables.iter().find(|variable| variable.name == "VERSION")?.value.clone()?,
    })
}
