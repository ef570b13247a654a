//! What a team does first, with kubectl alone, so that it runs on any cluster.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::tools::*;

pub fn run() {
    bad_resources_are_rejected();
    a_purge_with_nowhere_to_go_fails();
    the_example_is_cached();
    a_tag_purge_reaches_every_pod();
    an_edited_purge_is_a_new_one();
    a_purge_can_refresh();
    the_commands_work_through_kubectl_exec();
    a_new_pod_is_warm_and_takes_its_settings();
    a_broken_sitemap_does_not_keep_a_pod_unready();
    a_route_names_pods_without_a_sidecar();
    an_invalid_edit_keeps_the_last_good_route();
    a_token_for_another_audience_is_refused();
    an_operator_restart_loses_nothing();
    a_restarted_sidecar_keeps_its_pages();
}

/// `X-Wait0` and the body of a product's page at `address`, fetched from inside the cluster.
/// The timeout is outside wget because its own `-T` crashes in Debian's BusyBox.
fn product(address: &str, id: u32) -> (String, String) {
    let script = format!("timeout 10 wget -qSO- --header 'Host: shop' http://{address}/cgi-bin/product/{id} 2>&1");
    let text = try_kubectl("exec -i client -- sh", &script).unwrap();
    let line =
        |start: &str| text.lines().find_map(|line| line.trim().strip_prefix(start)).unwrap_or_default().to_owned();
    assert!(!line("Product").is_empty(), "{text}");
    (line("x-wait0: "), line("Product"))
}

/// The product's page at each of the three sidecars, which must all have the outcome `expected`.
#[track_caller]
fn at_each_pod(id: u32, expected: &str) -> Vec<String> {
    let addresses = field("pods -l app=shop", ".items[*].status.podIP");
    let (outcomes, pages): (Vec<_>, Vec<_>) = addresses.split(' ').map(|ip| product(&format!("{ip}:6180"), id)).unzip();
    assert_eq!(outcomes, [expected; 3], "product {id}");
    pages
}

fn bad_resources_are_rejected() {
    for (kind, spec, expected) in [
        ("CachePurge", "{}", "selects nothing"),
        ("CachePurge", "{routes: [shop], tags: [], all: false}", "selects nothing"),
        ("CachePurge", "{urls: [/p]}", "spec.urls[0]"),
        ("CachePurge", "{all: true, strategy: hard}", "spec.strategy"),
        ("CacheRoute", "{}", "needs a selector"),
        ("CacheRoute", "{selector: {matchExpressions: [{key: a, operator: In}]}}", "need values"),
        ("CacheRoute", "{selector: {}, hosts: ['https://a.test']}", "spec.hosts[0]"),
        ("CacheRoute", "{selector: {}, rules: [{tll: 1s}]}", "unknown field"),
        ("CacheRoute", "{selector: {}, rules: [{bypass: true, ttl: 1s}]}", "stores nothing"),
        ("CacheRoute", "{selector: {}, rules: [{match: {path: /a, pathPrefix: /b}}]}", "exactly one of path"),
        ("CacheRoute", "{selector: {}, rules: [{query: {}}]}", "exactly one of ignore"),
    ] {
        let refusal = try_kubectl("apply -f -", &resource(kind, "bad", spec)).unwrap_err();
        assert!(refusal.contains(expected), "{spec}: {refusal}");
    }
}

fn a_purge_with_nowhere_to_go_fails() {
    for (spec, reason) in [("{all: true}", "NoSidecars"), ("{all: true, routes: [shpo]}", "RouteNotFound")] {
        apply(&resource("CachePurge", "lost", spec));
        wait("cpurge/lost", "condition=Failed");
        assert_eq!(["status", "reason"].map(|part| condition("cpurge/lost", "Complete", part)), ["False", reason]);
        kubectl("delete cpurge/lost");
    }
}

fn the_example_is_applied() {
    apply(&example("shop/shop.yaml"));
    idle_pod("client", "{}");
    kubectl("rollout status deploy/shop --timeout=120s");
    wait("cacheroute/shop", "jsonpath={.status.pods}=3/3");
}

fn the_example_is_cached() {
    the_example_is_applied();
    let table = kubectl("get croute");
    assert!(table.contains("3/3") && table.contains("True"), "{table}");

    eventually("the Service", || try_kubectl("exec client -- timeout 2 wget -qO- http://shop/healthy", "").is_ok());
    let outcomes: Vec<_> = (0..12).map(|_| product("shop", 9).0).collect();
    assert!(outcomes.iter().filter(|outcome| *outcome == "hit").count() >= 9, "{outcomes:?}");
}

fn a_tag_purge_reaches_every_pod() {
    let [old, spared] = [1, 10].map(|id| at_each_pod(id, "miss"));
    assert_eq!(at_each_pod(1, "hit"), old);
    kubectl(&format!("apply -f {ROOT}/deploy/examples/shop/purge.yaml"));
    wait("cachepurge/product-1", "condition=Complete");
    let counts = ["podsAcknowledged", "podsTargeted", "entriesPurged"]
        .map(|name| field("cpurge/product-1", &format!(".status.{name}")));
    assert_eq!(counts, ["3", "3", "3"]);
    println!("{}\n{}", kubectl("get croute"), kubectl("get cpurge"));

    let new = at_each_pod(1, "miss");
    assert!(new.iter().all(|page| !old.contains(page)));
    assert_eq!(at_each_pod(1, "hit"), new);
    assert_eq!(at_each_pod(10, "hit"), spared);
}

fn an_edited_purge_is_a_new_one() {
    apply(&resource("CachePurge", "product-1", "{paths: [/cgi-bin/product/10], strategy: Soft}"));
    wait("cpurge/product-1", "condition=Complete");
    at_each_pod(10, "miss");
    at_each_pod(1, "hit");

    apply(&resource("CachePurge", "brief", "{urls: ['http://shop/cgi-bin/product/10'], ttlSecondsAfterFinished: 0}"));
    eventually("its deletion", || try_kubectl("get cpurge/brief", "").is_err());
    at_each_pod(10, "miss");
}

fn a_purge_can_refresh() {
    let old = at_each_pod(10, "hit");
    apply(&resource("CachePurge", "again", "{tags: ['product:10'], refresh: true}"));
    wait("cpurge/again", "condition=Complete");
    for address in field("pods -l app=shop", ".items[*].status.podIP").split(' ') {
        let stored = || {
            request(&format!("{address}:6180"), "GET /cgi-bin/product/10", "Host: shop\nCache-Control: only-if-cached")
        };
        eventually("the refresh", || stored().contains("x-wait0-revalidated-by: purge"));
    }
    assert!(at_each_pod(10, "hit").iter().all(|page| !old.contains(page)));
}

fn the_commands_work_through_kubectl_exec() {
    let pannier = |line: &str| kubectl(&format!("exec deploy/shop -c pannier -- pannier {line}"));
    at_each_pod(3, "miss");
    assert!(
        pannier("explain /cgi-bin/product/3").contains("tags: product:3") && pannier("stats").contains("Requests:")
    );
    assert!(pannier("purge --tag product:3 --wait").contains("Every replica"));
    at_each_pod(3, "miss");
}

/// The whole answer to a request with no body, made from inside the cluster.
fn request(address: &str, line: &str, headers: &str) -> String {
    let text = format!("{line} HTTP/1.1\n{headers}\nConnection: close\n\n").replace('\n', "\r\n");
    // nc ends with its input, so that stays open for the answer.
    let script = format!("(printf '%s' '{text}'; sleep 1) | timeout 10 nc {}", address.replace(':', " "));
    try_kubectl("exec -i client -- sh", &script).unwrap()
}

/// Starts the pod of `warm.yaml` under a route with this sitemap, and returns its address once it is Ready.
fn warm_pod(name: &str, sitemap: &str) -> String {
    let manifest = include_str!("warm.yaml").replace("THE-POD", name).replace("SITEMAP", sitemap);
    apply(&manifest.replace("BUSYBOX", &busybox()));
    wait(&format!("pod/{name}"), "condition=Ready");
    format!("{}:6180", field(&format!("pod/{name}"), ".status.podIP"))
}

fn a_new_pod_is_warm_and_takes_its_settings() {
    let address = warm_pod("warm", "/sitemap.xml");
    let browser = "Host: shop.example.com\nUser-Agent: Firefox\nAccept: text/html\nAccept-Encoding: gzip, deflate, br, zstd\n\
                   X-Forwarded-For: 192.0.2.7\nX-Forwarded-Host: shop.example.com\nX-Forwarded-Proto: https";

    assert!(request(&address, "GET /cgi-bin/slow/3", browser).contains("x-wait0: hit"));

    assert!(
        request(&address, "GET /wait0", "Host: a\nAuthorization: Bearer from-the-secret")
            .contains(r#""crawled_urls":3"#)
    );
    assert!(
        request(&address, "GET /wait0/dashboard", "Host: a\nAuthorization: Basic b3BzOnB3").starts_with("HTTP/1.1 200")
    );
    assert!(request(&address, "PURGE /cgi-bin/slow/3", "Host: shop.example.com").starts_with("HTTP/1.1 200"));
    let after =
        request(&address, "GET /cgi-bin/slow/3", &format!("{browser}\nCache-Control: only-if-cached, max-stale"));
    assert!(after.starts_with("HTTP/1.1 504"), "{after}");
    let unlisted = format!("{}:6180", field("pods -l app=shop", ".items[0].status.podIP"));
    assert!(request(&unlisted, "PURGE /", "Host: shop").starts_with("HTTP/1.1 403"));
}

fn a_broken_sitemap_does_not_keep_a_pod_unready() {
    let address = warm_pod("broken", "/missing.xml");
    let why = "the sitemap cannot be read: status 404";
    assert!(kubectl("logs pod/broken -c pannier").contains(why));
    assert!(request(&address, "GET /wait0", "Host: a\nAuthorization: Bearer from-the-secret").contains(why));
    kubectl("delete pod/warm pod/broken --wait=false");
}

fn a_route_names_pods_without_a_sidecar() {
    apply(&resource("CacheRoute", "bare", "{selector: {matchLabels: {app: bare}}}"));
    eventually("NoPods", || condition("croute/bare", "Ready", "reason") == "NoPods");
    idle_pod("unlabelled", "{app: bare}");
    idle_pod("portless", "{app: bare, pannier.dev/inject: 'true'}");
    wait("croute/bare", "jsonpath={.status.pods}=0/2");
    assert_eq!(condition("croute/bare", "Ready", "reason"), "SidecarMissing");
    for (pod, remedy) in [("unlabelled", "add the label pannier.dev/inject"), ("portless", "pannier.dev/port")] {
        let message = field("croute/bare", &format!(".status.pendingPods[?(@.name=='{pod}')].message"));
        assert!(message.contains(remedy), "{message}");
    }
}

fn an_invalid_edit_keeps_the_last_good_route() {
    let set_ttl = |ttl| {
        kubectl(&format!(
            r#"patch croute/shop --type=json -p [{{"op":"replace","path":"/spec/rules/0/ttl","value":"{ttl}"}}]"#
        ))
    };
    set_ttl("soon");
    wait("croute/shop", "condition=Accepted=False");
    assert!(condition("croute/shop", "Accepted", "message").contains("spec.rules[0].ttl"));
    wait("croute/shop", "jsonpath={.status.pendingPods[2].reason}=Rejected");
    at_each_pod(1, "hit");
    set_ttl("2h");
    wait("croute/shop", "condition=Ready");
    at_each_pod(1, "hit");
}

fn a_token_for_another_audience_is_refused() {
    let second_sidecar = "exec deploy/shop -c pannier -- pannier serve --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 --peer-listen 127.0.0.1:0 --disk 0 \
                          --operator-token-file /var/run/secrets/kubernetes.io/serviceaccount/token";
    let mut exec = kubectl_command(second_sidecar).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(exec.stderr.take().unwrap()).lines().map(Result::unwrap);
    let verdict = log.find(|line| !line.contains(" INFO ")).unwrap();
    exec.kill().unwrap();
    exec.wait().unwrap();
    assert!(verdict.contains("its token is not valid"), "{verdict}");
}

fn an_operator_restart_loses_nothing() {
    kubectl(&format!("-n {OPERATOR_NAMESPACE} delete pods --all --wait"));
    apply(&resource("CachePurge", "after", "{prefixes: [/cgi-bin/product/10]}"));
    wait("cpurge/after", "condition=Complete");
    at_each_pod(10, "miss");
    at_each_pod(1, "hit");
}

fn a_restarted_sidecar_keeps_its_pages() {
    let pod = format!("pod/{}", field("pods -l app=shop", ".items[0].metadata.name"));
    // The image has no shell, so the signal comes from a container beside it, under the same user.
    let same_user = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&same_user, r#"{"securityContext": {"runAsUser": 65532}}"#).unwrap();
    let (image, custom) = (busybox(), same_user.path().display());
    kubectl(&format!("debug {pod} --target pannier --image {image} --profile restricted --custom {custom} -- kill 1"));
    wait(&pod, "jsonpath={.status.initContainerStatuses[0].restartCount}=1");
    wait(&pod, "condition=Ready");
    wait("croute/shop", "condition=Ready");
    assert_eq!(product(&format!("{}:6180", field(&pod, ".status.podIP")), 1).0, "hit");
}

pub fn uninstall() {
    the_example_is_applied();
    field("pods -l app=shop", ".items[*].status.podIP")
        .split(' ')
        .for_each(|ip| drop(product(&format!("{ip}:6180"), 1)));
    helm("uninstall pannier-test --wait");
    eventually("the operator's end", || kubectl(&format!("-n {OPERATOR_NAMESPACE} get pods -o name")).is_empty());
    at_each_pod(1, "hit");
    product("shop", 2);

    kubectl("rollout restart deploy/shop");
    kubectl("rollout status deploy/shop --timeout=120s");
    eventually("the old pods' end", || kubectl("get pods -l app=shop -o name").lines().count() == 3);
    assert_eq!(product("shop", 2).0, "", "new pods serve uncached");
    kubectl(&format!("delete namespace {NAMESPACE} --timeout=120s"));
}
