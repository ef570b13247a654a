//! How long a purge takes, and what it costs the operator and the API server.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use k8s_openapi::api::authentication::v1::TokenRequest;
use k8s_openapi::api::core::v1::{ConfigMap, Pod, ServiceAccount};
use kube::api::PostParams;
use kube::{Api, Client, ResourceExt};
use pannier_crds::sync::{self, FromOperator, Report};
use serde_json::{from_value, json};

use crate::api::{self, Purges};
use crate::impostor::{Stream, ca};
use crate::site;
use crate::tools::*;

const SITE: &str = "timed";
const SIMULATED: usize = 1000;

pub async fn run() {
    let (origin, client) = (site::origin().await, api::client().await);
    println!("| Sidecars | Purge p50 | p99 | ConfigMap write p50 | p99 | Operator's writes per purge | Its peak RSS |");
    for replicas in [3, 50] {
        site::deploy(NAMESPACE, SITE, replicas, origin.address, "");
        measure(&client, &replicas.to_string(), 200).await;
    }
    site::scale(SITE, 0);

    let ca = ca();
    let simulate = async |number| {
        let (mut stream, mut assignment) = loop {
            // The operator may not have seen the pod yet.
            match Stream::connect(&ca, &gated_pod(&client, number).await).await {
                Ok(connected) => break connected,
                Err(_) => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        };
        tokio::spawn(async move {
            let mut report = Report::default();
            loop {
                report.purges.retain(|revision, _| assignment.remembered.contains(revision));
                report.purges.extend(assignment.purges.into_iter().map(|purge| (purge.revision, Ok(1))));
                report.routes = assignment.routes.into_iter().map(|route| (route.revision, Ok(()))).collect();
                (report.cursor, report.answered) = (assignment.cursor.or(report.cursor), report.answered + 1);
                sync::send(&mut stream.writer, &report).await.ok()?;
                let FromOperator::Assigned(next) = stream.receiver.receive().await.ok()? else { return Some(()) };
                assignment = *next;
            }
        });
    };
    stream::iter(0..SIMULATED).for_each_concurrent(8, simulate).await;
    wait(&format!("croute/{SITE}"), &format!("jsonpath={{.status.pods}}={SIMULATED}/{SIMULATED}"));
    measure(&client, &format!("{SIMULATED}, simulated"), 50).await;
}

/// The token of a pod that is injected and never scheduled.
async fn gated_pod(client: &Client, number: usize) -> String {
    let (name, pods) = (format!("simulated-{number}"), Api::<Pod>::namespaced(client.clone(), NAMESPACE));
    let pod = json!({
        "metadata": {"name": name, "labels": {"app": SITE, "pannier.dev/inject": "true"}},
        "spec": {
            "schedulingGates": [{"name": "pannier.dev/never"}],
            "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
            "containers": [{
                "name": "site", "image": busybox(), "ports": [{"name": "http", "containerPort": 8080}],
                "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
            }],
        },
    });
    let pod = match pods.get_opt(&name).await.unwrap() {
        Some(pod) => pod,
        None => pods.create(&PostParams::default(), &from_value(pod).unwrap()).await.unwrap(),
    };
    let bound = json!({"apiVersion": "v1", "kind": "Pod", "name": name, "uid": pod.uid()});
    let request: TokenRequest =
        from_value(json!({"spec": {"audiences": [sync::AUDIENCE], "boundObjectRef": bound}})).unwrap();
    let accounts = Api::<ServiceAccount>::namespaced(client.clone(), NAMESPACE);
    let granted = accounts.create_token_request("default", &PostParams::default(), &request).await.unwrap();
    json!(granted)["status"]["token"].as_str().unwrap().into()
}

/// The status patches, ledger updates and Events that the API server has taken.
fn writes() -> f64 {
    let is_ours = |line: &&str| {
        let has = |words: [&str; 2]| words.iter().all(|word| line.contains(word));
        let kinds =
            [["pannier.dev", "verb=\"PATCH\""], ["\"configmaps\"", "verb=\"PUT\""], ["events.k8s.io", "verb=\"POST\""]];
        line.starts_with("apiserver_request_total") && kinds.into_iter().any(has)
    };
    kubectl("get --raw /metrics")
        .lines()
        .filter(is_ours)
        .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
        .sum()
}

fn operator_rss_mib() -> u64 {
    let statuses = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| std::fs::read_to_string(entry.ok()?.path().join("status")).ok());
    statuses
        .filter(|status| status.starts_with("Name:\tpannier-operato"))
        .map(|status| pannier_tests::sidecar::peak_rss_mib(&status))
        .max()
        .unwrap()
}

/// Purges and ConfigMap writes take turns, so that both meet the same noise.
async fn measure(client: &Client, sidecars: &str, count: usize) {
    let (purges, maps) = (Purges::watch().await, Api::<ConfigMap>::namespaced(client.clone(), NAMESPACE));
    let (before, mut times) = (writes(), [Vec::new(), Vec::new()]);
    for _ in 0..count {
        let (name, began) = (format!("timed-{}", fastrand::u64(..)), Instant::now());
        purges.complete(&name, json!({"routes": [SITE], "tags": [name]})).await;
        times[0].push(began.elapsed());
        tokio::time::sleep(Duration::from_millis(100)).await;
        let (map, began) =
            (from_value(json!({"metadata": {"name": name}, "data": {"tag": name}})).unwrap(), Instant::now());
        maps.create(&PostParams::default(), &map).await.unwrap();
        times[1].push(began.elapsed());
    }
    let writes = (writes() - before) / count as f64;
    let [purge, map] = times.map(|mut times| {
        times.sort_unstable();
        [50, 99]
            .map(|rank| format!("{:.0} ms", times[(count * rank).div_ceil(100) - 1].as_secs_f64() * 1e3))
            .join(" | ")
    });
    println!("| {sidecars} | {purge} | {map} | {writes:.1} | {} MiB |", operator_rss_mib());
    assert!(writes < 10.0);
    kubectl("delete --raw /apis/pannier.dev/v1alpha1/namespaces/pannier-test/cachepurges");
}
