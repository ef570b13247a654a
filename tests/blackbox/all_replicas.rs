//! `--all-replicas`, with real sidecars under a scripted operator.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use pannier_crds::sync::{AssignedRoute, Assignment, ListedPod, MAX_REPLICAS, Member, Roster, Sharing, View};
use pannier_crds::tls::provider;
use pannier_tests::operator::Operator;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::FRESH;
use crate::commands::remote;

/// Sidecars before one application. The pod with the UID `a` is named `pod-a`, and the route `shop` has the host `shop.test`.
pub struct Pods {
    operator: Operator,
    pub origin: Origin,
    pub caches: BTreeMap<&'static str, Sidecar>,
    /// The members of each route.
    groups: BTreeMap<String, Vec<Member>>,
    is_shared: bool,
}

/// A pod that is not Ready, and has a template of its own.
fn member(uid: &str, address: SocketAddr) -> Member {
    Member { uid: uid.into(), address, template: uid.into(), takes_pages: false, takes_objects: false }
}

impl Pods {
    /// Each route comes with the UIDs of its pods.
    pub async fn start(routes: &[(&str, &[&'static str])], is_shared: bool) -> Self {
        let (operator, origin) = (Operator::start().await, Origin::start(FRESH).await);
        let mut pods = Self { operator, origin, caches: BTreeMap::new(), groups: BTreeMap::new(), is_shared };
        for (route, uids) in routes {
            for uid in *uids {
                if !pods.caches.contains_key(uid) {
                    pods.caches.insert(uid, pods.operator.sidecar(uid, &pods.origin, "").await);
                }
                pods.join(route, uid, pods.caches[uid].peer_port());
            }
        }
        for uid in pods.caches.keys() {
            pods.operator.assign(uid, pods.assignment(uid)).await;
        }
        pods
    }

    fn join(&mut self, route: &str, uid: &str, address: SocketAddr) {
        self.groups.entry(route.into()).or_default().push(member(uid, address));
    }

    fn assignment(&self, uid: &str) -> Assignment {
        let mut groups = self.groups.clone();
        groups.retain(|_, members| members.iter().any(|member| member.uid == uid));
        let route = |name: &String| AssignedRoute {
            name: name.clone(),
            revision: name.clone(),
            spec: json!({"hosts": [format!("{name}.test")], "shared": self.is_shared}),
        };
        let listed = |pod: &Member| (pod.uid.clone(), ListedPod { name: format!("pod-{}", pod.uid), absence: None });
        let roster = |members: &[Member]| Roster { size: members.len(), pods: members.iter().map(listed).collect() };
        let mut assignment = Assignment {
            routes: groups.keys().map(route).collect(),
            rosters: groups.iter().map(|(name, members)| (name.clone(), roster(members))).collect(),
            identity: Some(self.operator.identity(uid)),
            cursor: Some(Default::default()),
            ..Assignment::default()
        };
        if self.is_shared {
            let view = View { route: assignment.routes[0].name.clone(), owners: String::new() };
            assignment.sharing = Some(Sharing { groups, view, is_settled: true });
        } else {
            assignment.replicas = groups;
        }
        assignment
    }

    pub async fn visit(&self, uid: &str, host: &str, path: &str, times: usize) {
        for _ in 0..times {
            self.caches[uid].proxy.get(path, &format!("Host: {host}")).await;
        }
    }

    /// What a command prints in the pod `uid`, with single spaces between its words.
    pub async fn text(&self, uid: &str, command: &str) -> String {
        let (text, succeeded) = remote(&self.caches[uid], &format!("{command} --all-replicas")).await;
        assert!(succeeded, "{text}");
        text.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
    }

    pub async fn json(&self, uid: &str, command: &str) -> Value {
        serde_json::from_str(&self.text(uid, &format!("{command} --json")).await).unwrap()
    }

    /// Adds a pod to `shop` that proves who it is, and then answers every request with the bytes of `response`.
    async fn join_scripted(&mut self, uid: &str, response: String) {
        let identity = self.operator.identity(uid);
        let certificate = CertificateDer::from_pem_slice(identity.certificate.as_bytes()).unwrap();
        let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).unwrap();
        let tls =
            rustls::ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let tls = tls.with_no_client_auth().with_single_cert(vec![certificate], key).unwrap();
        let tls = tokio_rustls::TlsAcceptor::from(Arc::new(tls));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        self.join("shop", uid, listener.local_addr().unwrap());
        tokio::spawn(async move {
            let mut stream = tls.accept(listener.accept().await.unwrap().0).await.unwrap();
            while stream.read(&mut [0; 4096]).await.is_ok_and(|count| count > 0) {
                let _ = stream.write_all(response.as_bytes()).await;
            }
        });
    }
}

/// One field of each row, by its JSON pointer.
fn column(all: &Value, pointer: &str) -> Value {
    all["replicas"].as_array().unwrap().iter().map(|row| row.pointer(pointer).cloned().unwrap_or_default()).collect()
}

#[tokio::test]
async fn stats_and_explain_have_a_row_for_each_pod_whether_or_not_the_route_is_shared() {
    for is_shared in [false, true] {
        let pods = Pods::start(&[("shop", &["a", "b", "c"])], is_shared).await;
        pods.visit("a", "shop.test", "/page", 4).await;
        pods.visit("c", "shop.test", "/page", 2).await;

        let stats = pods.json("b", "stats").await;
        assert_eq!(column(&stats, "/pod"), json!(["pod-a", "pod-b", "pod-c"]));
        assert_eq!(column(&stats, "/is_this_pod"), json!([false, true, false]));
        assert_eq!(column(&stats, "/answer/requests/hit"), json!([3, 0, 1]));
        assert_eq!(stats["requests"], json!({"hit": 4, "miss": 2, "pass": 0}));
        let text = pods.text("b", "stats").await;
        for line in ["pod-a 3 75% 1 0 1 ", "pod-b (this pod) 0 0% 0 0 0 ", "All 4 66% 2 0\n", "3 of 3 pods answered."] {
            assert!(text.contains(line), "{text}");
        }

        let explained = pods.json("b", "explain /page").await;
        assert_eq!(column(&explained, "/answer/variants/0/hits"), json!([3, null, 1]));
        let text = pods.text("b", "explain https://shop.test/page").await;
        assert!(text.contains("pod-c\n shop.test/page: It is stored."), "{text}");
        assert!(text.contains("pod-b (this pod)\n shop.test/page: It is not stored"), "{text}");
    }
}

#[tokio::test]
async fn a_pod_that_does_not_answer_is_named_with_the_cause() {
    let mut pods = Pods::start(&[("shop", &["a", "dead", "forgetful", "frozen"])], false).await;
    let mut forgetful = pods.assignment("forgetful");
    forgetful.replicas.get_mut("shop").unwrap().retain(|member| member.uid != "a");
    pods.operator.assign("forgetful", forgetful).await;
    pods.caches["frozen"].signal("STOP").await;
    let dead = pods.caches.get_mut("dead").unwrap();
    dead.signal("KILL").await;
    dead.exit_status().await;
    // Version 0.1.0 has no certificate on a route that is not shared, and answers 503 on a route that is.
    let uncertified = pods.operator.sidecar("uncertified", &pods.origin, "").await;
    pods.join("shop", "uncertified", uncertified.peer_port());
    pods.join_scripted("released", "HTTP/1.1 503 Service Unavailable\r\ncontent-length: 0\r\n\r\n".into()).await;
    let long = format!("HTTP/1.1 200 OK\r\ncontent-length: 2000000\r\n\r\n{}", " ".repeat(2_000_000));
    pods.join_scripted("wordy", long).await;
    pods.join_scripted("garbled", "HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n{".into()).await;
    let mut assignment = pods.assignment("a");
    let pending = ListedPod { name: "pod-pending".into(), absence: Some("its sidecar has not started".into()) };
    assignment.rosters.get_mut("shop").unwrap().pods.insert("pending".into(), pending);
    pods.operator.assign("a", assignment).await;

    let text = pods.text("a", "stats").await;
    for line in [
        "pod-dead No answer: it refuses connections",
        "pod-forgetful No answer: it does not know this sidecar as a member",
        "pod-frozen No answer: it did not answer in 3 s",
        "pod-garbled No answer: its answer cannot be read",
        "pod-pending No answer: its sidecar has not started",
        "pod-released No answer: its sidecar is an older version, which does not know this question",
        "pod-uncertified No answer: it closed the connection: its sidecar is an older version",
        "pod-wordy No answer: its answer is larger than 256 KiB",
        "1 of 9 pods answered.",
    ] {
        assert!(text.contains(line), "{line}: {text}");
    }
}

#[tokio::test]
async fn more_silent_pods_than_are_asked_at_once_do_not_keep_a_later_pod_from_answering() {
    let mut pods = Pods::start(&[("shop", &["a", "z"])], false).await;
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    for number in 0..60 {
        pods.join("shop", &format!("silent-{number}"), silent.local_addr().unwrap());
    }
    pods.operator.assign("a", pods.assignment("a")).await;
    let text = pods.text("a", "stats").await;
    assert_eq!(text.matches("No answer: it did not answer in 3 s").count(), 60, "{text}");
    assert!(text.contains("pod-z 0 0%") && text.contains("2 of 62 pods answered."), "{text}");
}

#[tokio::test]
async fn a_pod_on_two_routes_tells_an_asker_only_of_the_route_that_both_are_on() {
    let pods = Pods::start(&[("blog", &["both", "writer"]), ("shop", &["both", "seller"])], false).await;
    pods.visit("both", "shop.test", "/page", 2).await;
    pods.visit("both", "blog.test", "/draft", 5).await;
    assert_eq!(column(&pods.json("both", "stats").await, "/pod"), json!(["pod-both", "pod-seller", "pod-writer"]));

    // The asker claims that it is on both routes, which the other pod knows to be false.
    let mut boastful = pods.assignment("seller");
    let of_blog = pods.assignment("writer");
    boastful.routes.extend(of_blog.routes);
    boastful.rosters.insert("blog".into(), boastful.rosters["shop"].clone());
    for assignment in [pods.assignment("seller"), boastful] {
        pods.operator.assign("seller", assignment).await;
        let stats = pods.json("seller", "stats").await;
        assert_eq!(column(&stats, "/pod"), json!(["pod-both", "pod-seller"]));
        let answer = &stats["replicas"][0]["answer"];
        assert_eq!(answer["requests"], json!({"hit": 1, "miss": 1, "pass": 0}));
        assert!(answer["cache"].is_null() && answer["warmup"].is_null(), "{answer}");

        let about = async |page| pods.json("seller", &format!("explain {page}")).await["replicas"][0]["answer"].take();
        assert_eq!(about("shop.test/page").await["summary"], "It is stored.");
        let (stored, unrouted) = (about("blog.test/draft").await, about("none.test/draft").await);
        assert_eq!(stored.to_string(), unrouted.to_string().replace("none.test", "blog.test"));
        // The asker has not seen this path, so the other pod looks for its host.
        let bare = about("/draft").await;
        assert!(bare["variants"] == json!([]) && !bare.to_string().contains("blog"), "{bare}");
    }
}

#[tokio::test]
async fn pods_go_by_their_uids_without_a_roster_and_a_route_that_is_too_large_says_so() {
    let pods = Pods::start(&[("shop", &["a", "b"])], true).await;
    pods.operator.assign("a", Assignment { rosters: BTreeMap::new(), ..pods.assignment("a") }).await;
    let stats = pods.json("a", "stats").await;
    assert_eq!((column(&stats, "/pod"), column(&stats, "/error")), (json!(["a", "b"]), json!([null, null])));

    let rosters = [("shop".into(), Roster { size: MAX_REPLICAS + 1, ..Roster::default() })].into();
    pods.operator.assign("a", Assignment { rosters, sharing: None, ..pods.assignment("a") }).await;
    let text = pods.text("a", "stats").await;
    assert!(text.contains("The route shop has 129 pods. They were not asked"), "{text}");
}

#[tokio::test]
async fn a_sidecar_that_runs_alone_is_the_only_replica() {
    let (_origin, cache) = crate::start(FRESH, "").await;
    cache.proxy.get("/page", "").await;
    for (command, expected) in [("stats", "pannier (this pod)"), ("explain /page", "It is stored.")] {
        let (text, succeeded) = remote(&cache, &format!("{command} --all-replicas")).await;
        assert!(succeeded && text.contains(expected) && text.ends_with("knows of no other replica.\n"), "{text}");
    }
    let (text, succeeded) = remote(&cache, "explain ftp://a/b --all-replicas").await;
    assert!(!succeeded && text.contains("ftp://a/b"), "{text}");
}
