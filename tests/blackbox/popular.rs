//! `warmup.popular`, with real sidecars under a scripted operator.

use std::collections::BTreeMap;

use pannier_crds::sync::{AssignedRoute, Assignment, ListedPod, Member, Roster, Sharing, View};
use pannier_tests::eventually;
use pannier_tests::operator::Operator;
use pannier_tests::origin::{MIRROR, Origin};
use pannier_tests::sidecar::Sidecar;
use serde_json::{Value, json};

use crate::FRESH;
use crate::commands::remote;
use crate::warmup::{BROWSER, is_ready, ready};

struct Pod {
    origin: Origin,
    cache: Sidecar,
    /// The names of its routes.
    routes: Vec<&'static str>,
    /// Whether the operator knows its address.
    has_address: bool,
}

/// Pods that each have an application of their own. They all have the same template, so a shared route shares pages.
struct Rollout {
    operator: Operator,
    pods: BTreeMap<&'static str, Pod>,
    specs: BTreeMap<&'static str, Value>,
}

impl Rollout {
    /// The route `shop` has this `spec`. The pods in `running` are Ready when this returns.
    async fn start(spec: Value, running: &[&'static str]) -> Self {
        let mut rollout =
            Self { operator: Operator::start().await, pods: BTreeMap::new(), specs: [("shop", spec)].into() };
        for name in running {
            rollout.add(name, "").await;
            rollout.warm(name).await;
        }
        rollout
    }

    /// Starts a pod, of which no sidecar is told yet.
    async fn add(&mut self, name: &'static str, flags: &str) -> &mut Pod {
        let origin = Origin::start(FRESH).await;
        let cache = self.operator.sidecar(name, &origin, &format!("--pod-ips 10.0.0.1 {flags}")).await;
        self.pods.entry(name).or_insert(Pod { origin, cache, routes: vec!["shop"], has_address: true })
    }

    /// Sends one pod its routes, and the pods of those routes as they are now.
    async fn tell(&self, name: &str) {
        let mut assignment = Assignment {
            identity: Some(self.operator.identity(name)),
            cursor: Some(Default::default()),
            ..Assignment::default()
        };
        for route in self.pods[name].routes.iter().copied() {
            let spec = &self.specs[route];
            let pods = || self.pods.iter().filter(|(_, pod)| pod.routes.contains(&route));
            let member = |(uid, pod): (&&str, &Pod)| Member {
                uid: uid.to_string(),
                address: pod.cache.peer_port(),
                template: "v1".into(),
                takes_pages: true,
                takes_objects: false,
            };
            let members: Vec<_> = pods().filter(|(_, pod)| pod.has_address).map(member).collect();
            let listed = pods().map(|(uid, _)| (uid.to_string(), ListedPod { name: uid.to_string(), absence: None }));
            assignment.rosters.insert(route.into(), Roster { size: pods().count(), pods: listed.collect() });
            assignment.routes.push(AssignedRoute { name: route.into(), revision: route.into(), spec: spec.clone() });
            if spec["shared"] == true {
                let view = View { route: route.into(), owners: String::new() };
                assignment.sharing = Some(Sharing { groups: [(route.into(), members)].into(), view, is_settled: true });
            } else if members.len() > 1 {
                assignment.replicas.insert(route.into(), members);
            }
        }
        assert!(self.operator.assign(name, assignment).await.knows_popular);
    }

    /// Tells the other pods of the new pod `name`, and then that pod itself.
    async fn introduce(&self, name: &str) {
        for other in self.pods.keys().filter(|other| **other != name).chain([&name]) {
            self.tell(other).await;
        }
    }

    async fn warm(&self, name: &str) {
        self.introduce(name).await;
        ready(&self.pods[name].cache).await;
    }

    async fn visit(&self, name: &str, path: &str, headers: &str, times: usize) {
        for _ in 0..times {
            self.pods[name].cache.proxy.send("GET", path, headers).await;
        }
    }

    /// Those of `paths` that the pod's application has been asked for, with a space between them.
    fn fetched(&self, name: &str, paths: &str) -> String {
        let is_fetched = |path: &&str| self.pods[name].origin.requests_for(path) > 0;
        paths.split(' ').filter(is_fetched).collect::<Vec<_>>().join(" ")
    }

    async fn progress(&self, name: &str) -> Value {
        let (stats, _) = remote(&self.pods[name].cache, "stats --json").await;
        serde_json::from_str::<Value>(&stats).unwrap()["warmup"][0].take()
    }
}

fn popular(count: usize) -> Value {
    json!({"warmup": {"popular": count, "concurrency": 1, "readyTimeout": "1h"}})
}

#[tokio::test]
async fn a_new_pod_fetches_the_most_served_pages_first_from_its_own_application_before_it_is_ready() {
    for is_shared in [false, true] {
        let mut spec = popular(3);
        spec["shared"] = is_shared.into();
        let mut rollout = Rollout::start(spec, &["a", "b"]).await;
        for (path, at_a, at_b) in [("/rare", 2, 0), ("/third", 0, 5), ("/second", 4, 4), ("/first?id=1", 100, 0)] {
            rollout.visit("a", path, BROWSER, at_a).await;
            rollout.visit("b", path, BROWSER, at_b).await;
        }
        let new = rollout.add("new", "").await;
        ["/first", "/second", "/third"].iter().for_each(|path| new.origin.serve(path, FRESH, "new version"));
        let gate = new.origin.gate();
        rollout.introduce("new").await;

        let new = &rollout.pods["new"];
        for (index, expected) in ["/first?id=1", "/second", "/third"].into_iter().enumerate() {
            eventually("the next fetch", async || new.origin.requests() > index).await;
            assert_eq!(new.origin.last_request().uri, expected);
            assert!(!is_ready(&new.cache).await);
            gate.add_permits(1);
        }
        ready(&new.cache).await;
        for path in ["/first?id=1", "/second", "/third"] {
            assert_eq!(new.cache.proxy.get(path, BROWSER).await, "hit new version");
        }
        assert_eq!(new.origin.requests(), 3);
        let (text, _) = remote(&new.cache, "stats").await;
        assert!(text.contains("finished, 3 of 3 pages, 0 failed; 3 popular pages, from 2 other pods"), "{text}");
    }
}

#[tokio::test]
async fn only_pages_that_were_stored_and_shared_on_the_same_route_are_told() {
    let mut spec = popular(100);
    spec["rules"] = json!([{"match": {"path": "/bypassed"}, "bypass": true}]);
    let mut rollout = Rollout::start(spec, &[]).await;
    rollout.specs.insert("blog", json!({"hosts": ["blog.test"], "warmup": {"popular": 100}}));
    let old = rollout.add("old", "").await;
    old.routes.push("blog");
    old.origin.serve("/private", "cache-control: private", "");
    old.origin.serve("/missing", &format!("{FRESH}\nstatus: 404"), "");
    old.origin.serve("/never-fresh", "cache-control: no-cache\netag: \"v\"", "");
    old.origin.serve("/by-cookie", &format!("{FRESH}\nvary: cookie"), "");
    old.origin.serve("/by-header", &format!("{FRESH}\nvary: x-member"), "");
    old.origin.serve("/authorized", "cache-control: public, max-age=600", "");
    rollout.warm("old").await;
    let visits = [
        ("/shared", ""),
        ("/shared-in-spite-of-cookie", "cookie: id=ann"),
        ("/private", ""),
        ("/bypassed", ""),
        ("/missing", ""),
        ("/never-fresh", ""),
        ("/by-cookie", "cookie: id=ann"),
        ("/by-header", "x-member: ann"),
        ("/authorized", "authorization: Basic ann"),
        ("/of-the-pod", "Host: 10.0.0.1:6180"),
        ("/of-another-route", "Host: blog.test"),
    ];
    for (path, headers) in visits {
        rollout.visit("old", path, headers, 3).await;
    }
    // The new pod's route covers any host, so only the old pod can keep the other route's page back.
    rollout.add("new", "").await.origin.serve("/shared-in-spite-of-cookie", FRESH, MIRROR);
    rollout.warm("new").await;
    assert_eq!(rollout.fetched("new", &visits.map(|(path, _)| path).join(" ")), "/shared /shared-in-spite-of-cookie");
    let page = rollout.pods["new"].cache.proxy.get("/shared-in-spite-of-cookie", "").await;
    assert!(page.starts_with("hit") && !page.contains("id=ann"), "{page}");
}

#[tokio::test]
async fn each_shared_variant_is_fetched_once_and_no_visitor_s_own_value_is_told() {
    let mut spec = popular(100);
    spec["defaults"] = json!({"languages": ["en", "de"], "cookies": {"key": ["currency", "user"]}});
    spec["dimensions"] = json!([{"id": 1, "userAgents": ["*Mobile*"]}]);
    let mut rollout = Rollout::start(spec, &["old"]).await;
    let variants = [
        ("accept-language: en", 1, true),
        ("accept-language: de", 1, true),
        ("accept-language: en\nuser-agent: Ann's Mobile", 1, true),
        ("accept-language: en\ncookie: currency=EUR", 3, true),
        ("accept-language: en\ncookie: user=ann", 2, false),
        ("accept-language: en\ncookie: user=0123456789abcdef0123456789", 3, false),
    ];
    for (headers, clients, _) in variants {
        for client in 0..clients {
            rollout.visit("old", "/page", &format!("{headers}\nx-forwarded-for: 192.0.2.{client}"), 3).await;
        }
    }
    rollout.add("new", "").await.origin.serve("/page", FRESH, MIRROR);
    rollout.warm("new").await;
    assert_eq!(rollout.pods["new"].origin.requests(), 4);
    for (headers, _, is_told) in variants {
        let page = rollout.pods["new"].cache.proxy.get("/page", headers).await;
        assert!(page.starts_with("hit") == is_told && !page.contains("Ann's"), "{headers}: {page}");
    }
}

#[tokio::test]
async fn a_page_stays_popular_through_a_refresh_a_purge_and_an_eviction() {
    let mut rollout = Rollout::start(popular(4), &[]).await;
    rollout.add("old", "--memory 4Mi").await.origin.respond_with(&format!("{FRESH}\netag: \"v\""));
    rollout.warm("old").await;
    let paths = "/refreshed /revalidated /purged /evicted /rival";
    for path in paths.split(' ') {
        rollout.visit("old", path, "", if path == "/rival" { 1 } else { 10 }).await;
    }
    let old = &rollout.pods["old"];
    old.cache.proxy.get("/refreshed", "cache-control: no-cache").await;
    old.origin.serve("/revalidated", "status: 304", "");
    old.cache.proxy.get("/revalidated", "cache-control: no-cache").await;
    old.cache.proxy.purge("/purged", "hard").await;
    for filler in 0..100 {
        old.cache.proxy.download(60_000, &filler.to_string()).await;
    }
    old.cache.settle().await;
    assert!(old.cache.proxy.send("GET", "/evicted", "").await.header("cache-status").contains("disk"));
    rollout.visit("old", "/rival", "", 6).await;

    rollout.add("new", "").await;
    rollout.warm("new").await;
    assert_eq!(rollout.fetched("new", paths), "/refreshed /revalidated /purged /evicted");
}

#[tokio::test]
async fn the_ranking_is_handed_on_by_pods_that_have_served_little_and_loses_a_page_that_is_gone() {
    let mut rollout = Rollout::start(popular(3), &["0"]).await;
    for (path, times) in [("/a", 30), ("/b", 20), ("/gone", 10), ("/c", 5)] {
        rollout.visit("0", path, "", times).await;
    }
    for (old, new, expected) in [("0", "1", "/a /b /gone"), ("1", "2", "/a /b /y"), ("2", "3", "/a /b /y")] {
        rollout.add(new, "").await.origin.serve("/gone", "status: 404", "");
        rollout.warm(new).await;
        assert_eq!(rollout.fetched(new, "/a /b /c /gone /x /y"), expected, "{new}");
        rollout.pods.remove(old);
        rollout.visit(new, "/x", "", 1).await;
        rollout.visit(new, "/y", "", 2).await;
    }
}

#[tokio::test]
async fn a_new_pod_waits_until_the_operator_has_told_both_sides_of_each_other() {
    // A route's only pod has no certificate. Of two pods, each refuses a third that it has not heard of.
    for running in [&["a"][..], &["a", "b"]] {
        let mut rollout = Rollout::start(popular(5), running).await;
        rollout.visit("a", "/page", "", 2).await;
        rollout.add("new", "").await.has_address = false;
        rollout.tell("new").await;
        eventually("the warm-up", async || rollout.progress("new").await["state"] == "waiting").await;
        rollout.pods.get_mut("new").unwrap().has_address = true;
        rollout.tell("new").await;
        // This is longer than a pod waits for news before it refuses.
        tokio::time::sleep(std::time::Duration::from_millis(700)).await;
        rollout.warm("new").await;
        assert_eq!(rollout.fetched("new", "/page"), "/page", "{running:?}");
    }
}

#[tokio::test]
async fn neither_being_the_first_pod_nor_pods_that_are_dead_or_frozen_keep_a_pod_unready() {
    let mut rollout = Rollout::start(popular(5), &[]).await;
    // With nothing to fetch, the first pod does not even wait for its application.
    let first = rollout.add("first", "").await;
    std::mem::replace(&mut first.origin, Origin::start(FRESH).await).stop().await;
    rollout.warm("first").await;
    assert_eq!(rollout.progress("first").await["popular"], json!({"pages": 0, "pods": 0}));

    for name in ["alive", "frozen"] {
        rollout.add(name, "").await;
        rollout.warm(name).await;
    }
    rollout.visit("alive", "/page", "", 1).await;
    rollout.add("new", "").await;
    rollout.tell("alive").await;
    rollout.pods["first"].cache.signal("KILL").await;
    rollout.pods["frozen"].cache.signal("STOP").await;
    rollout.tell("new").await;
    ready(&rollout.pods["new"].cache).await;
    let progress = rollout.progress("new").await;
    let mut named: Vec<_> =
        progress["failures"].as_array().unwrap().iter().map(|it| it["url"].as_str().unwrap()).collect();
    named.sort_unstable();
    assert_eq!((named, &*rollout.fetched("new", "/page")), (vec!["pod first", "pod frozen"], "/page"));
}

#[tokio::test]
async fn the_pages_are_learned_before_the_application_works_and_fetched_once_it_does() {
    let mut rollout = Rollout::start(popular(5), &["old"]).await;
    rollout.visit("old", "/page", "", 1).await;
    rollout.add("new", "").await.origin.respond_with("status: 502");
    rollout.introduce("new").await;
    let new = &rollout.pods["new"];
    eventually("two attempts", async || new.origin.requests() >= 2).await;
    rollout.pods["old"].cache.signal("KILL").await;
    assert!(!is_ready(&new.cache).await);
    new.origin.respond_with(FRESH);
    ready(&new.cache).await;
    assert!(new.cache.proxy.get("/page", "").await.starts_with("hit"));
}

#[tokio::test]
async fn popular_pages_come_before_a_sitemap_s_and_ready_timeout_ends_the_wait_for_both() {
    let mut spec = popular(5);
    spec["warmup"]["paths"] = json!(["http://other.test/listed"]);
    let mut rollout = Rollout::start(spec, &["old"]).await;
    rollout.visit("old", "/page", "", 1).await;
    rollout.specs.get_mut("shop").unwrap()["warmup"]["readyTimeout"] = "300ms".into();
    let gate = rollout.add("new", "").await.origin.gate();
    rollout.warm("new").await;
    eventually("the first fetch", async || rollout.pods["new"].origin.requests() == 1).await;
    assert_eq!(rollout.fetched("new", "/page /listed"), "/page");
    gate.close();
    eventually("the rest", async || rollout.fetched("new", "/page /listed") == "/page /listed").await;
}

#[tokio::test]
async fn a_sidecar_that_runs_alone_says_so_and_a_later_run_fetches_what_it_has_served_most() {
    let (origin, mut cache) = crate::start_with_route(FRESH, "{warmup: {popular: 1}}").await;
    cache.logged("a sidecar that runs alone has no other pods to learn from").await;
    ready(&cache).await;
    for path in ["/a", "/b", "/b"] {
        cache.proxy.get(path, "").await;
    }
    cache.set_route("{warmup: {popular: 1, every: 100ms}}");
    eventually("two more runs", async || origin.requests_for("/b") >= 3).await;
    assert_eq!(origin.requests_for("/a"), 1);
}
