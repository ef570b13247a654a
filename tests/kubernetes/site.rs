//! Replicas whose application is in the test's own process, for steps that run on the node and reach pods directly.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use futures_util::future::join_all;
use pannier_tests::client::{Client, Reply};
use pannier_tests::origin::Origin;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::tools::*;

pub const TOKEN: &str = "authorization: Bearer test-token";

#[derive(Clone, Debug)]
pub struct Pod {
    pub name: String,
    pub ip: IpAddr,
    /// The sidecar's.
    container: String,
}

impl Pod {
    pub fn proxy(&self) -> Client {
        Client(SocketAddr::new(self.ip, 6180))
    }

    pub fn admin(&self) -> Client {
        Client(SocketAddr::new(self.ip, 6190))
    }

    /// Sends its sidecar SIGKILL, if that runs.
    pub fn kill_sidecar(&self) {
        kill(&self.container);
    }

    /// From other pods, the operator among them, until the result is dropped. The node still reaches it.
    pub fn cut_off(&self) -> [Cut; 2] {
        ["-s", "-d"].map(|side| Cut::new(format!("{side} {}", self.ip)))
    }
}

/// Takes a container's ID as a pod's status gives it.
pub fn kill(container: &str) {
    let id = container.rsplit('/').next().unwrap();
    Command::new("ctr").args(["-n", "k8s.io", "tasks", "kill", "-s", "KILL", id]).output().unwrap();
}

/// Drops the packets between pods that iptables' options match, for as long as it lives.
pub struct Cut(String);

impl Cut {
    pub fn new(options: String) -> Self {
        let cut = Self(options);
        cut.iptables("-I");
        cut
    }

    fn iptables(&self, action: &str) {
        let line = format!("-w {action} FORWARD {} -j DROP", self.0);
        assert!(Command::new("iptables").args(line.split(' ')).status().unwrap().success());
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        self.iptables("-D");
    }
}

pub fn node_ip() -> IpAddr {
    field("nodes", ".items[0].status.addresses[?(@.type=='InternalIP')].address").parse().unwrap()
}

pub async fn origin() -> Origin {
    Origin::start_on(node_ip(), "cache-control: max-age=3600").await
}

/// The number of the origin's request that made the page.
pub fn version(reply: &Reply) -> u64 {
    reply.body.strip_prefix("render ").unwrap_or_else(|| panic!("{reply:?}")).parse().unwrap()
}

pub fn manifest(namespace: &str, name: &str, replicas: usize, upstream: SocketAddr, spec: &str) -> String {
    let manifest = include_str!("site.yaml")
        .replace("THE-NAMESPACE", namespace)
        .replace("THE-SITE", name)
        .replace("BUSYBOX", &busybox());
    manifest.replace("REPLICAS", &replicas.to_string()).replace("UPSTREAM", &upstream.to_string()).replace("SPEC", spec)
}

/// Adds the Deployment `keeper` to the site `name`: one pod at a time, with its cache on a persistent volume.
pub fn add_keeper(name: &str, upstream: SocketAddr) -> TempDir {
    add_keeper_as(name, upstream, json!({"fsGroup": 65532}))
}

/// The same, with this security context for the pod.
pub fn add_keeper_as(name: &str, upstream: SocketAddr, security_context: Value) -> TempDir {
    let disk = TempDir::new().unwrap();
    apply(&include_str!("volume.yaml").replace("THE-SITE", name).replace("THE-PATH", disk.path().to_str().unwrap()));
    let manifest = manifest(NAMESPACE, name, 1, upstream, "");
    let rendered = try_kubectl("create --dry-run=client -o json -f -", manifest.rsplit("---").next().unwrap());
    let mut keeper: Value = serde_json::from_str(&rendered.unwrap()).unwrap();
    keeper["metadata"]["name"] = "keeper".into();
    keeper["spec"]["strategy"] = json!({"type": "Recreate"});
    keeper["spec"]["selector"]["matchLabels"]["role"] = "keeper".into();
    let pod = &mut keeper["spec"]["template"];
    pod["metadata"]["labels"]["role"] = "keeper".into();
    pod["metadata"]["annotations"]["pannier.dev/volume"] = "cache".into();
    pod["spec"]["volumes"] = json!([{"name": "cache", "persistentVolumeClaim": {"claimName": name}}]);
    pod["spec"]["securityContext"] = security_context;
    apply(&keeper.to_string());
    kubectl("rollout status deploy/keeper --timeout=120s");
    disk
}

/// The keeper's pod, once the route of the site `name` runs on all of its `count` pods.
pub fn keeper(name: &str, count: usize) -> Pod {
    wait(&format!("croute/{name}"), &format!("jsonpath={{.status.pods}}={count}/{count}"));
    pods(NAMESPACE, name).into_iter().find(|pod| pod.name.starts_with("keeper")).unwrap()
}

/// `X-Wait0` of a GET of `path` at each of the `pods`, separated by spaces.
pub async fn outcomes(pods: &[Pod], path: &str) -> String {
    let replies = join_all(pods.iter().map(|pod| pod.proxy().send("GET", path, ""))).await;
    replies.iter().map(|reply| reply.header("x-wait0")).collect::<Vec<_>>().join(" ")
}

/// Ends the keeper's pod, and starts another after `meanwhile`.
pub async fn replace_keeper(meanwhile: impl Future) {
    kubectl("scale deploy/keeper --replicas 0");
    eventually("the keeper's end", || kubectl("get pods -l role=keeper -o name").is_empty());
    meanwhile.await;
    kubectl("scale deploy/keeper --replicas 1");
    kubectl("rollout status deploy/keeper --timeout=120s");
}

/// Applies `site.yaml` in `namespace`, with `spec` as the rest of its route, and waits until its pods run that.
pub fn deploy(namespace: &str, name: &str, replicas: usize, upstream: SocketAddr, spec: &str) -> Vec<Pod> {
    try_kubectl(&format!("-n {namespace} apply -f -"), &manifest(namespace, name, replicas, upstream, spec)).unwrap();
    settled(namespace, name, replicas)
}

pub fn settled(namespace: &str, name: &str, replicas: usize) -> Vec<Pod> {
    kubectl(&format!("-n {namespace} rollout status deploy/{name} --timeout=180s"));
    kubectl(&format!(
        "-n {namespace} wait croute/{name} --for=jsonpath={{.status.pods}}={replicas}/{replicas} --timeout=120s"
    ));
    eventually("the old pods' end", || {
        kubectl(&format!("-n {namespace} get pods -l app={name} -o name")).lines().count() == replicas
    });
    pods(namespace, name)
}

pub fn scale(name: &str, replicas: usize) -> Vec<Pod> {
    kubectl(&format!("scale deploy/{name} --replicas {replicas}"));
    settled(NAMESPACE, name, replicas)
}

/// Those whose sidecar has started.
pub fn pods(namespace: &str, name: &str) -> Vec<Pod> {
    let list: Value =
        serde_json::from_str(&kubectl(&format!("-n {namespace} get pods -l app={name} -o json"))).unwrap();
    let pod = |pod: &Value| {
        let container = pod["status"]["initContainerStatuses"][0]["containerID"].as_str()?.into();
        Some(Pod {
            name: pod["metadata"]["name"].as_str()?.into(),
            ip: pod["status"]["podIP"].as_str()?.parse().ok()?,
            container,
        })
    };
    list["items"].as_array().unwrap().iter().filter_map(pod).collect()
}

pub fn remove(name: &str) {
    kubectl(&format!(
        "delete deploy/{name} croute/{name} service/{name} secret/{name} deploy/keeper --ignore-not-found"
    ));
    kubectl("delete cachepurges --all");
    eventually("its pods' end", || pods(NAMESPACE, name).is_empty());
}
