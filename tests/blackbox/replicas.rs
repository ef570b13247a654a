//! Replicas as one cache, under a scripted operator.

use pannier_crds::sync::{AssignedPurge, AssignedRoute, Assignment, MAX_REPLICAS, Member, Sharing, View};
use pannier_tests::client::read_pattern;
use pannier_tests::operator::{Operator, ping};
use pannier_tests::origin::{MIRROR, Origin, Stage};
use pannier_tests::sidecar::Sidecar;
use serde_json::{Value, json};

use crate::{FRESH, MIB, until_stored};

/// Pods named by their index, each with an application of its own. The last does not take pages, so it always asks.
pub struct Replicas {
    operator: Operator,
    pub origins: Vec<Origin>,
    pub caches: Vec<Sidecar>,
    pub members: Vec<Member>,
    /// The spec of their route.
    pub spec: Value,
}

impl Replicas {
    pub async fn start(count: usize, script: &str) -> Self {
        let mut all = Self {
            operator: Operator::start().await,
            origins: Vec::new(),
            caches: Vec::new(),
            members: Vec::new(),
            spec: json!({"shared": true}),
        };
        for pod in 0..count {
            all.origins.push(Origin::start(script).await);
            let flags = format!("--pod-ips 10.0.0.{pod}");
            all.caches.push(all.operator.sidecar(&pod.to_string(), &all.origins[pod], &flags).await);
            let (uid, address) = (pod.to_string(), all.caches[pod].peer_port());
            all.members.push(Member {
                uid,
                address,
                template: "v1".into(),
                takes_pages: pod < count - 1,
                takes_objects: true,
            });
        }
        all.settle().await;
        all
    }

    fn assignment(&self, pod: usize, is_settled: bool) -> Assignment {
        let route = AssignedRoute { name: "shop".into(), revision: "1".into(), spec: self.spec.clone() };
        let view = View { route: "shop".into(), owners: String::new() };
        let sharing = Sharing { groups: [("shop".into(), self.members.clone())].into(), view, is_settled };
        let identity = Some(self.operator.identity(&pod.to_string()));
        Assignment {
            routes: vec![route],
            sharing: Some(sharing),
            identity,
            cursor: Some(Default::default()),
            ..Assignment::default()
        }
    }

    async fn tell(&self, pod: usize, is_settled: bool) {
        self.operator.assign(&pod.to_string(), self.assignment(pod, is_settled)).await;
    }

    pub async fn settle(&self) {
        for is_settled in [false, true] {
            for pod in 0..self.caches.len() {
                self.tell(pod, is_settled).await;
            }
        }
    }

    pub fn fetches(&self) -> Vec<usize> {
        self.origins.iter().map(Origin::requests).collect()
    }

    async fn put(&self, pod: usize, key: &str, headers: &str, value: &str) -> u16 {
        self.caches[pod].admin.post(&format!("/cache/{key}"), headers, value).await.status
    }

    async fn value(&self, pod: usize, key: &str) -> Option<String> {
        let reply = self.caches[pod].admin.send("GET", &format!("/cache/{key}"), "").await;
        (reply.status != 404).then_some(reply.body)
    }
}

#[tokio::test]
async fn each_page_is_fetched_once_and_its_copies_have_their_true_age_and_tags() {
    let all = Replicas::start(3, &format!("{FRESH}\nage: 100\nx-wait0-tag: t\nset-cookie: a=1")).await;
    for page in (0..20).map(|page| format!("/{page}")) {
        let replies =
            futures_util::future::join_all(all.caches.iter().map(|cache| cache.proxy.send("GET", &page, ""))).await;
        assert!(replies.iter().all(|reply| reply.body == replies[0].body && reply.header("pannier-copy").is_empty()));
        assert_eq!(replies.iter().filter(|reply| reply.header("set-cookie") == "a=1").count(), 1);
    }
    assert!(matches!(all.fetches()[..], [a, b, 0] if a + b == 20 && a * b > 0), "{:?}", all.fetches());

    all.caches[0].proxy.get("/old", "").await;
    let has_aged =
        async || all.caches[0].proxy.send("GET", "/old", "").await.header("age").parse::<u32>().unwrap() > 100;
    pannier_tests::eventually("a second in the cache", has_aged).await;
    let copy = all.caches[2].proxy.send("GET", "/old", "").await;
    let statuses: Vec<_> = copy.headers.get_all("cache-status").iter().map(|status| status.to_str().unwrap()).collect();
    assert!(statuses[0].starts_with("pannier-peer; hit") && statuses[1] == "pannier; fwd=miss; stored", "{statuses:?}");
    let kept = all.caches[2].proxy.send("GET", "/old", "").await;
    assert!(
        [&copy, &kept].iter().all(|reply| (101..160).contains(&reply.header("age").parse().unwrap()))
            && kept.header("x-wait0") == "hit"
    );
    all.caches[2].proxy.send("PURGEKEYS", "/", "xkey-purge: t").await;
    assert_eq!(all.caches[2].proxy.get("/old", "").await, "miss render 1");
}

#[tokio::test]
async fn replicas_share_a_page_with_its_esi_tags_and_each_assembles_it_for_its_own_visitors() {
    let mut all = Replicas::start(3, FRESH).await;
    all.spec["defaults"] = json!({"esi": true});
    all.settle().await;
    for (pod, origin) in all.origins.iter().enumerate() {
        let page = "<esi:include src='/menu'/> at <esi:include src='/own'/>";
        origin.serve("/page", &format!("{FRESH}\nsurrogate-control: content=\"ESI/1.0\""), page);
        origin.serve("/menu", FRESH, "menu");
        origin.serve("/own", "cache-control: private", pod.to_string());
    }
    for (pod, cache) in all.caches.iter().enumerate() {
        assert_eq!(cache.proxy.send("GET", "/page", "").await.body, format!("menu at {pod}"));
    }
    let fetches = |path| all.origins.iter().map(|origin| origin.requests_for(path)).sum::<usize>();
    assert_eq!([fetches("/page"), fetches("/menu")], [1, 1]);

    all.origins[2].serve("/menu", FRESH, "new menu");
    all.caches[2].proxy.purge("/menu", "hard").await;
    assert_eq!(all.caches[2].proxy.get("/page", "").await, "hit new menu at 2");
}

#[tokio::test]
async fn replicas_share_each_keyed_copy_and_only_the_first_visitor_of_all_costs_a_second_fetch() {
    let mut all = Replicas::start(3, "").await;
    all.spec["defaults"] =
        json!({"ttl": "1h", "cookies": {"key": ["currency"], "ignore": ["_ga"]}, "languages": ["en", "de"]});
    all.settle().await;
    all.origins.iter().for_each(|origin| origin.serve("/p", "", MIRROR));
    let visitor =
        |currency: &str, pod: usize| format!("cookie: _ga=visitor{pod}; currency={currency}\naccept-language: de-AT");
    assert!(all.caches[2].proxy.get("/p", &visitor("EUR", 2)).await.contains("visitor2"));
    until_stored(&all.caches[2], "/p", &visitor("EUR", 2)).await;
    for (currency, pods, fetches) in [("EUR", [0, 1, 2], 2), ("USD", [2, 1, 0], 3)] {
        for pod in pods {
            let page = all.caches[pod].proxy.get("/p", &visitor(currency, pod)).await;
            assert!(page.contains(&format!("cookie: currency={currency}\n")), "{page}");
            assert!(page.contains("accept-language: de\n") && !page.contains("visitor"), "{page}");
        }
        assert_eq!(all.fetches().iter().sum::<usize>(), fetches);
    }
}

#[tokio::test]
async fn only_what_could_be_stored_goes_to_a_peer_and_only_to_one_of_the_same_version() {
    let mut all = Replicas::start(2, FRESH).await;
    for (method, headers) in
        [("POST", ""), ("GET", "cookie: a=1"), ("GET", "authorization: a"), ("GET", "cache-control: no-store")]
    {
        all.caches[1].proxy.send(method, &format!("/{}", headers.len()), headers).await;
    }
    assert_eq!(all.fetches(), [0, 4]);
    all.origins.iter().for_each(|origin| origin.respond_with("cache-control: private"));
    for expected in ["bypass render 5", "bypass render 6"] {
        assert_eq!(all.caches[1].proxy.get("/private", "").await, expected);
    }
    all.members[1].template = "v2".into();
    all.tell(1, true).await;
    all.caches[1].proxy.get("/new", "").await;
    assert_eq!(all.fetches(), [1, 7]);
}

#[tokio::test]
async fn a_copy_from_before_a_purge_that_its_owner_has_not_heard_of_is_refused() {
    let mut all = Replicas::start(2, &format!("{FRESH}\netag: \"v\"")).await;
    // On a route with this many pods, the owner is not told of a write either.
    let idle = Member { takes_pages: false, takes_objects: false, ..all.members[0].clone() };
    all.members.extend((0..MAX_REPLICAS).map(|pod| Member { uid: format!("idle-{pod}"), ..idle.clone() }));
    for path in ["/resource", "/http", "/written", "/renewed", "/spared", "/restarted"] {
        all.caches[0].proxy.get(path, "").await;
    }
    let purge = AssignedPurge {
        name: "p".into(),
        revision: "1".into(),
        hosts: Vec::new(),
        traceparent: None,
        spec: json!({"paths": ["/resource", "/renewed"]}),
    };
    all.operator.assign("1", Assignment { purges: vec![purge], ..all.assignment(1, true) }).await;
    all.caches[1].proxy.purge("/http", "soft").await;
    all.caches[1].proxy.send("POST", "/written", "").await;
    all.origins[0].respond_with("status: 304");
    all.caches[0].proxy.get("/renewed", "cache-control: no-cache").await;
    for (path, expected) in [
        ("/resource", "miss render 2"),
        ("/http", "miss render 3"),
        ("/written", "miss render 4"),
        ("/renewed", "miss render 5"),
    ] {
        assert_eq!(all.caches[1].proxy.get(path, "").await, expected, "{path}");
    }
    assert_eq!((&*all.caches[1].proxy.get("/spared", "").await, all.fetches()), ("miss render 5", vec![7, 5]));

    let restarted = all.caches.pop().unwrap().crash(|_| {}).await;
    all.tell(1, true).await;
    restarted.proxy.get("/restarted", "").await;
    assert_eq!(all.fetches(), [7, 6]);
}

#[tokio::test]
async fn an_owner_that_is_frozen_or_dies_in_mid_body_costs_a_fetch_and_no_failure() {
    let all = Replicas::start(2, "etag: \"v\"").await;
    all.caches[1].proxy.get("/warm", "").await;
    all.caches[0].signal("STOP").await;
    assert_eq!((&*all.caches[1].proxy.get("/a", "").await, all.fetches()), ("miss render 1", vec![1, 1]));

    let all = Replicas::start(2, "etag: \"v\"").await;
    let _hold = all.origins[0].hold(Stage::Body);
    let response = all.caches[1].proxy.open("GET", &format!("/bytes/{MIB}"), "").await;
    all.caches[0].signal("KILL").await;
    assert_eq!(read_pattern(response.into_body(), 0).await, Ok(MIB));
    assert_eq!(all.fetches(), [1, 1]);
}

#[tokio::test]
async fn values_and_uploads_are_reached_through_any_replica_unless_kept_local() {
    let all = Replicas::start(3, "").await;
    for n in 0..12 {
        assert_eq!(all.put(n % 3, &n.to_string(), "x-elcache-flags: 7", "value").await, 201);
        let read = all.caches[(n + 1) % 3].admin.send("GET", &format!("/cache/{n}?range=1-2"), "").await;
        assert_eq!((read.status, &*read.body, read.header("x-elcache-flags")), (206, "al", "7"));
        assert_eq!(
            all.caches[(n + 2) % 3].admin.send("HEAD", &format!("/cache/{n}"), "").await.header("content-length"),
            "5"
        );
    }
    let mut counts = Vec::new();
    for cache in &all.caches {
        counts.push(cache.admin.send("GET", "/stats", "").await.json()["entry_count"].as_u64().unwrap());
    }
    assert!(counts.iter().sum::<u64>() == 12 && !counts.contains(&12), "{counts:?}");

    let through = |pod: usize| all.caches[pod].admin;
    assert_eq!(through(0).post("/sparse/file", "x-elcache-size: 4", "").await.status, 201);
    through(1).with_body("PATCH", "/sparse/file?offset=2", "", "cd").await;
    through(2).with_body("PATCH", "/sparse/file?offset=0", "", "ab").await;
    assert_eq!(
        (through(1).post("/sparse/file/finalize", "", "").await.status, all.value(0, "file").await),
        (201, Some("abcd".into()))
    );

    all.put(0, "mine", "x-elcache-no-cluster: true", "local").await;
    assert_eq!(
        [all.value(0, "mine").await, all.value(1, "mine").await, all.value(2, "mine").await],
        [Some("local".into()), None, None]
    );
    all.put(0, "mine", "", "shared").await;
    assert_eq!(through(1).send("DELETE", "/cache/mine", "").await.status, 204);
    assert_eq!(all.value(0, "mine").await, None);

    let cluster = through(0).send("GET", "/cluster", "").await.json();
    assert_eq!(
        json!([cluster["mode"], cluster["total_nodes"], cluster["active_nodes"], cluster["total_memory_capacity"]]),
        json!(["cluster", 3, 3, 48 * MIB])
    );
    assert!(
        ["total_disk_capacity", "total_memory_used", "total_disk_used"]
            .iter()
            .all(|name| cluster[name].as_u64() > Some(0))
    );
}

/// A key that the pod `owner` has, of two.
async fn key_of(all: &Replicas, owner: usize) -> String {
    for key in (0..).map(|n| format!("key{n}")) {
        all.put(0, &key, "", "first").await;
        if all.caches[owner].admin.send("GET", "/stats", "").await.json()["entry_count"] == 1 {
            return key;
        }
    }
    unreachable!()
}

#[tokio::test]
async fn a_key_changes_owner_only_once_the_old_one_has_let_go_and_arrives_empty() {
    let mut all = Replicas::start(2, "").await;
    let key = key_of(&all, 1).await;
    all.members[1].takes_objects = false;
    all.tell(0, false).await;
    assert_eq!(all.put(0, &key, "", "early").await, 503);
    all.settle().await;
    assert_eq!((all.value(0, &key).await, all.put(1, &key, "", "second").await), (None, 201));

    for takes_objects in [true, false] {
        all.members[1].takes_objects = takes_objects;
        all.settle().await;
        assert_eq!([all.value(0, &key).await, all.value(1, &key).await], [None, None]);
    }
}

#[tokio::test]
async fn while_its_owner_is_down_a_write_is_503_and_afterwards_its_value_is_still_there() {
    let mut all = Replicas::start(2, "").await;
    let key = key_of(&all, 1).await;
    all.caches[1].signal("KILL").await;
    assert_eq!((all.put(0, &key, "", "second").await, all.value(0, &key).await), (503, None));
    assert_eq!(all.caches[0].admin.send("DELETE", &format!("/cache/{key}"), "").await.status, 503);
    assert_eq!(all.caches[0].admin.send("GET", "/cluster", "").await.json()["active_nodes"], 1);
    let restarted = all.caches.pop().unwrap().crash(|_| {}).await;
    all.members[1].address = restarted.peer_port();
    all.caches.push(restarted);
    all.settle().await;
    assert_eq!(all.value(0, &key).await.unwrap(), "first");
}

#[tokio::test]
async fn only_a_member_with_its_own_certificate_can_use_the_peer_port() {
    let all = Replicas::start(2, "").await;
    let (ours, other) = (|pod| Some(all.operator.identity(pod)), Operator::start().await);
    for (identity, claim, expected) in [
        (ours("1"), "1", "HTTP/1.1 204"),
        (ours("stranger"), "stranger", "HTTP/1.1 403"),
        (ours("stranger"), "1", "HTTP/1.1 403"),
        (Some(other.identity("1")), "1", "no answer"),
        (None, "1", "no answer"),
    ] {
        assert_eq!(
            ping(all.members[0].address, "0", all.operator.ca(), identity, "shop", claim).await,
            expected,
            "{claim}"
        );
    }
}

#[tokio::test]
async fn a_request_for_the_pod_itself_never_gets_a_peer_s_copy() {
    let all = Replicas::start(2, FRESH).await;
    all.caches[1].proxy.get("/metrics", "Host: 10.0.0.1:6180").await;
    assert_eq!(all.fetches(), [0, 1]);
}
