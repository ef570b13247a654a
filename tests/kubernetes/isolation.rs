//! What keeps pods and namespaces apart, and what the operator says when traffic cannot reach a sidecar.

use pannier_crds::sync::{self, Relay, Report};
use serde_json::json;

use crate::api::Purges;
use crate::impostor::{Stream, ca, token};
use crate::site::{self, Pod, TOKEN};
use crate::tools::*;

const SITE: &str = "apart";

pub async fn run() {
    let origin = site::origin().await;
    let ours = site::deploy(NAMESPACE, SITE, 2, origin.address, "");
    let theirs = site::deploy(OTHER_NAMESPACE, SITE, 1, origin.address, "");
    a_purge_stays_in_its_namespace(&ours[0], &theirs[0]).await;
    a_pod_speaks_only_for_itself(&ours).await;
    only_a_live_pod_s_token_is_taken().await;
    a_service_or_a_policy_in_the_way_is_named();
    the_operator_can_be_limited_to_some_namespaces(&theirs[0]).await;
    kubectl(&format!("-n {OTHER_NAMESPACE} delete deploy/{SITE} croute/{SITE}"));
    site::remove(SITE);
}

async fn a_purge_stays_in_its_namespace(ours: &Pod, theirs: &Pod) {
    let outcome = async |pod: &Pod| pod.proxy().send("GET", "/", "").await.header("x-wait0").to_owned();
    assert_eq!([outcome(ours).await, outcome(theirs).await], ["miss"; 2]);
    Purges::watch().await.complete("ours", json!({"all": true})).await;
    assert_eq!([outcome(ours).await, outcome(theirs).await], ["miss", "hit"]);
    assert_eq!(
        theirs.proxy().send("PURGE", "/", &format!("{TOKEN}\npurge-type: hard\npannier-wait: all")).await.status,
        200
    );
    assert_eq!([outcome(ours).await, outcome(theirs).await], ["hit", "miss"]);
}

async fn a_pod_speaks_only_for_itself(pods: &[Pod]) {
    let cut = pods[1].cut_off();
    apply(&resource("CachePurge", "held", &format!("{{routes: [{SITE}], all: true}}")));
    wait("cpurge/held", "jsonpath={.status.pods}=1/2");
    let (mut stream, assignment) = Stream::connect(&ca(), &token(NAMESPACE, &pods[0].name)).await.unwrap();
    let name = format!("{}{:032}", sync::RELAY_PREFIX, 1);
    let report = Report {
        answered: 1,
        purges: assignment.purges.iter().map(|purge| (purge.revision.clone(), Ok(777))).collect(),
        relay: Some(Relay { name: name.clone(), spec: json!({"routes": ["shop"], "all": true}), ..Relay::default() }),
        ..Report::default()
    };
    sync::send(&mut stream.writer, &report).await.unwrap();
    eventually("its relay", || try_kubectl(&format!("get cpurge/{name}"), "").is_ok());
    assert_eq!(field(&format!("cpurge/{name}"), ".spec.routes[*]"), SITE);
    assert_eq!(field("cpurge/held", ".status.pendingPods[*].name"), pods[1].name);
    drop((cut, stream));
    wait("cpurge/held", "condition=Complete");
}

async fn only_a_live_pod_s_token_is_taken() {
    idle_pod("plain", "{}");
    let (of_plain, of_gone) = (token(NAMESPACE, "plain"), {
        idle_pod("gone", "{}");
        token(NAMESPACE, "gone")
    });
    kubectl("delete pod/gone");
    for (token, why) in [
        ("nonsense".into(), "not valid"),
        (kubectl("create token default"), "not valid"),
        (kubectl(&format!("create token default --audience {}", sync::AUDIENCE)), "not bound to a pod"),
        (expired(&of_plain), "not valid"),
        (of_gone, "not valid"),
        (of_plain, "no such pod has a sidecar"),
    ] {
        let refusal = Stream::connect(&ca(), &token).await.err().unwrap();
        assert!(refusal.contains(why), "{refusal}");
    }
}

/// The API server gives no token for less than ten minutes, so this one is signed anew with the test cluster's key.
fn expired(token: &str) -> String {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
    let parts: Vec<_> = token.split('.').collect();
    let mut claims: serde_json::Value = serde_json::from_slice(&BASE64.decode(parts[1]).unwrap()).unwrap();
    let issued = claims["iat"].as_u64().unwrap();
    (claims["iat"], claims["nbf"], claims["exp"]) = (json!(issued - 7200), json!(issued - 7200), json!(issued - 3600));
    let signed = format!("{}.{}", parts[0], BASE64.encode(claims.to_string()));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &signed).unwrap();
    let mut openssl = std::process::Command::new("openssl");
    let signature =
        openssl.args(["dgst", "-sha256", "-sign", "/run/cluster/tls.key"]).arg(file.path()).output().unwrap();
    assert!(signature.status.success());
    format!("{signed}.{}", BASE64.encode(signature.stdout))
}

fn a_service_or_a_policy_in_the_way_is_named() {
    let route = format!("croute/{SITE}");
    kubectl(&format!("expose deploy/{SITE} --name numeric --port 80 --target-port 8080"));
    eventually("the Event", || events(SITE).contains("the Service numeric goes round the cache"));
    assert_eq!(condition(&route, "InPath", "reason"), "ServiceBypassesSidecar");
    kubectl("delete service/numeric");
    wait(&route, "condition=InPath");

    apply(&format!(
        "---\n{{apiVersion: networking.k8s.io/v1, kind: NetworkPolicy, metadata: {{name: strict}}, \
         spec: {{podSelector: {{matchLabels: {{app: {SITE}}}}}, ingress: [{{ports: [{{port: 8080}}]}}]}}}}"
    ));
    eventually("its status", || condition(&route, "InPath", "reason") == "NetworkPolicyBlocksSidecar");
    kubectl(&format!("scale deploy/{SITE} --replicas 3"));
    kubectl(&format!("rollout status deploy/{SITE} --timeout=120s"));
    wait(&route, "jsonpath={.status.pendingPods[0].reason}=NotInjected");
    let (pod, why) = (field(&route, ".status.pendingPods[0].name"), "the NetworkPolicy strict allows port 8080");
    assert!(condition(&route, "Ready", "message").contains(why));
    eventually("the pod's Event", || events(&pod).contains(why));
    kubectl("delete networkpolicy/strict");
}

async fn the_operator_can_be_limited_to_some_namespaces(theirs: &Pod) {
    upgrade(&format!("--set operator.namespaces={{{NAMESPACE}}} --set networkPolicy.enabled=true"));
    Purges::watch().await.complete("limited", json!({"routes": [SITE], "all": true})).await;
    let refusal = Stream::connect(&ca(), &token(OTHER_NAMESPACE, &theirs.name)).await.err().unwrap();
    assert!(refusal.contains("in a namespace that this operator serves"), "{refusal}");
    let as_operator = format!("auth can-i list pods --as system:serviceaccount:{OPERATOR_NAMESPACE}:pannier");
    assert_eq!(
        [NAMESPACE, OTHER_NAMESPACE].map(|it| try_kubectl(&format!("-n {it} {as_operator}"), "").is_ok()),
        [true, false]
    );
}
