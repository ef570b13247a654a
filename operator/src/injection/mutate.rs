//! Adds the sidecar to a pod. Pure.
//!
//! The application's port name moves to the sidecar, so a Service that targets the name reaches the cache. Probes and
//! hooks that used the name get the number, so they still reach the application.

use std::collections::BTreeMap;

use k8s_openapi::api::networking::v1::NetworkPolicy;
use pannier_crds::{flags, sync, units};
use serde_json::{Value, json};

use super::{CONTAINER, INJECTED, PROXY_PORT, Template};
use crate::reach::Port;

const ADMIN_PORT: u16 = 6190;
const DATA_VOLUME: &str = "pannier-data";
const TOKEN_VOLUME: &str = "pannier-token";
const API_TOKENS_VOLUME: &str = "pannier-api-tokens";
const VOLUMES: [&str; 3] = [DATA_VOLUME, TOKEN_VOLUME, API_TOKENS_VOLUME];
/// What the process needs besides its cache: code, connections and buffers.
const MEMORY_OVERHEAD: u64 = 64 << 20;
const HANDLERS: [&str; 5] =
    ["/livenessProbe", "/readinessProbe", "/startupProbe", "/lifecycle/postStart", "/lifecycle/preStop"];

/// The pod with its sidecar, or why it cannot have one.
pub fn inject(pod: &Value, policies: &[NetworkPolicy], template: &Template) -> Result<Value, String> {
    let mut spec = pod["spec"].clone();
    if items(&spec["initContainers"]).any(|container| container["name"] == CONTAINER) {
        return Ok(pod.clone());
    }
    check(&spec)?;
    let annotation = |name: &str| pod["metadata"]["annotations"][name].as_str();
    let budget = |name, parse: fn(&str) -> Result<u64, String>, default| {
        annotation(name).map_or(Ok(default), parse).map_err(|why| format!("annotation {name}: {why}"))
    };
    let memory = budget("pannier.dev/memory", units::memory_budget, template.settings.sidecar_memory)?;
    let disk = budget("pannier.dev/disk", units::disk_budget, template.settings.sidecar_disk)?;
    let cpu = budget("pannier.dev/cpu", super::millicores, template.settings.sidecar_cpu)?;
    let port_name = annotation("pannier.dev/port").unwrap_or("http");
    let port = take_port(&mut spec, port_name)?;
    let labels = &serde_json::from_value(pod["metadata"]["labels"].clone()).unwrap_or_default();
    if let Some(why) = (Port { labels, name: port_name, number: port as i32 }).blocked_by(policies) {
        return Err(why);
    }
    let others = annotation("pannier.dev/allow-upstreams").unwrap_or_default();
    flags::Upstreams::parse(others).map_err(|why| format!("annotation pannier.dev/allow-upstreams: {why}"))?;

    let token = json!({"audience": sync::AUDIENCE, "expirationSeconds": 3600, "path": "token"});
    // The kubelet evicts a pod whose volume outgrows its limit, so the limit is well above the budget.
    let size_limit = quantity(disk.saturating_add(disk / 4).saturating_add(16 << 20));
    let mut sidecar = container(template, port_name, port, [cpu, memory, disk]);
    let upstreams =
        format!("localhost:{port},127.0.0.1:{port},[::1]:{port},$(POD_IP):{port},{}", others.replace('$', "$$"));
    push(&mut sidecar["env"], json!({"name": "PANNIER_ALLOW_UPSTREAMS", "value": upstreams}));
    let mut variables: BTreeMap<_, _> = template.settings.sidecar_env.iter().cloned().collect();
    for (flag, check) in flags::PER_POD {
        if let Some(value) = annotation(&format!("pannier.dev/{flag}")) {
            check(value).map_err(|why| format!("annotation pannier.dev/{flag}: {why}"))?;
            variables.insert(format!("PANNIER_{}", flag.replace('-', "_").to_uppercase()), value.into());
        }
    }
    variables.iter().for_each(|(name, value)| push(&mut sidecar["env"], json!({"name": name, "value": value})));
    if let Some(secret) = annotation("pannier.dev/tokens-secret") {
        add_secret(&mut spec, &mut sidecar, secret)?;
    }
    match annotation("pannier.dev/volume") {
        None => push(&mut spec["volumes"], json!({"name": DATA_VOLUME, "emptyDir": {"sizeLimit": size_limit}})),
        Some(name) if items(&spec["volumes"]).any(|volume| volume["name"] == name) => {
            sidecar["volumeMounts"][0]["name"] = name.into()
        }
        Some(name) => return Err(format!("annotation pannier.dev/volume: the pod has no volume named {name:?}")),
    }
    push(&mut spec["initContainers"], sidecar);
    push(
        &mut spec["volumes"],
        json!({"name": TOKEN_VOLUME, "projected": {"sources": [{"serviceAccountToken": token}]}}),
    );
    for name in &template.settings.sidecar_pull_secrets {
        if !items(&spec["imagePullSecrets"]).any(|secret| secret["name"] == **name) {
            push(&mut spec["imagePullSecrets"], json!({"name": name}));
        }
    }
    let mut pod = pod.clone();
    pod["spec"] = spec;
    json_patch::merge(
        &mut pod,
        &json!({"metadata": {"annotations": {super::SKIPPED: null, INJECTED: format!("{port_name}={port}")}}}),
    );
    Ok(pod)
}

/// The Secret's `tokens.yaml` is the tokens file, and its keys are variables too. It is optional, so that the pod starts
/// without it.
fn add_secret(spec: &mut Value, sidecar: &mut Value, name: &str) -> Result<(), String> {
    let is_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
        !label.is_empty() && label.bytes().all(is_allowed) && label.trim_matches('-') == label
    };
    if name.len() > 253 || !name.split('.').all(is_label) {
        return Err(format!("annotation pannier.dev/tokens-secret: {name:?} is not the name of a Secret"));
    }
    push(&mut spec["volumes"], json!({"name": API_TOKENS_VOLUME, "secret": {"secretName": name, "optional": true}}));
    push(
        &mut sidecar["volumeMounts"],
        json!({"name": API_TOKENS_VOLUME, "mountPath": "/etc/pannier", "readOnly": true}),
    );
    push(&mut sidecar["env"], json!({"name": "PANNIER_TOKENS", "value": "/etc/pannier/tokens.yaml"}));
    push(&mut sidecar["envFrom"], json!({"secretRef": {"name": name, "optional": true}}));
    Ok(())
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn items_mut(list: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
    list.and_then(Value::as_array_mut).into_iter().flatten()
}

fn push(list: &mut Value, item: Value) {
    *list = items(list).cloned().chain([item]).collect();
}

fn quantity(bytes: u64) -> String {
    format!("{}Mi", bytes.div_ceil(1 << 20))
}

fn check(spec: &Value) -> Result<(), String> {
    let containers = || items(&spec["containers"]).chain(items(&spec["initContainers"]));
    let mut ports = containers().flat_map(|container| items(&container["ports"])).map(|port| &port["containerPort"]);
    if spec["hostNetwork"] == true {
        Err("it uses hostNetwork, where the sidecar's ports would be the node's".into())
    } else if let Some(port) =
        ports.find(|port| [PROXY_PORT, ADMIN_PORT, sync::PEER_PORT].iter().any(|ours| **port == *ours))
    {
        Err(format!("it uses port {port}, which the sidecar needs; move the application to another"))
    } else if containers().any(|container| container["name"] == CONTAINER) {
        Err(format!("it has a container named {CONTAINER}; rename that"))
    } else if let Some(name) =
        VOLUMES.iter().find(|name| items(&spec["volumes"]).any(|volume| volume["name"] == **name))
    {
        Err(format!("it has a volume named {name}; rename that"))
    } else {
        Ok(())
    }
}

/// Takes `name` off the application's port and returns its number. A Service would pick the first of that name.
fn take_port(spec: &mut Value, name: &str) -> Result<u64, String> {
    let mut taken = None;
    // A native sidecar serves ports like any other container.
    let lists = spec
        .as_object_mut()
        .into_iter()
        .flatten()
        .filter(|(field, _)| ["containers", "initContainers"].contains(&field.as_str()));
    let containers = lists.flat_map(|(field, list)| {
        items_mut(Some(list)).filter(move |it| field == "containers" || it["restartPolicy"] == "Always")
    });
    for container in containers {
        let is_named = |port: &&mut Value| port["name"] == name && port["protocol"].as_str().is_none_or(|p| p == "TCP");
        let Some(port) = items_mut(container.get_mut("ports")).find(is_named).and_then(Value::as_object_mut) else {
            continue;
        };
        port.remove("name");
        let number = port.get("containerPort").cloned().unwrap_or_default();
        for pointer in
            HANDLERS.iter().flat_map(|handler| ["httpGet", "tcpSocket"].map(|kind| format!("{handler}/{kind}/port")))
        {
            if let Some(port) = container.pointer_mut(&pointer).filter(|port| **port == name) {
                port.clone_from(&number);
            }
        }
        taken = taken.or(number.as_u64());
    }
    taken.ok_or_else(|| {
        format!("no container has a TCP port named {name:?}; name the application's port so, or put its name in the annotation pannier.dev/port")
    })
}

fn container(template: &Template, port_name: &str, port: u64, [cpu, memory, disk]: [u64; 3]) -> Value {
    let variable = |name: &str, value: String| json!({"name": name, "value": value});
    let field = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let probe = |path: &str, period: u32, failures: u32| json!({"httpGet": {"path": path, "port": ADMIN_PORT}, "periodSeconds": period, "timeoutSeconds": 3, "failureThreshold": failures});
    json!({
        "name": CONTAINER,
        "image": template.settings.sidecar_image,
        "imagePullPolicy": template.settings.sidecar_pull_policy,
        "restartPolicy": "Always",
        "command": ["pannier", "serve"],
        "env": [
            field("POD_IP", "status.podIP"),
            field("PANNIER_POD_UID", "metadata.uid"),
            variable("PANNIER_UPSTREAM", format!("http://$(POD_IP):{port}")),
            variable("PANNIER_LISTEN", format!("[::]:{PROXY_PORT}")),
            variable("PANNIER_ADMIN_LISTEN", format!("[::]:{ADMIN_PORT}")),
            variable("PANNIER_PEER_LISTEN", format!("[::]:{}", sync::PEER_PORT)),
            variable("PANNIER_DATA_DIR", "/var/lib/pannier".into()),
            variable("PANNIER_MEMORY", memory.to_string()),
            variable("PANNIER_DISK", disk.to_string()),
            variable("PANNIER_OPERATOR", template.operator.clone()),
            variable("PANNIER_OPERATOR_CA", template.ca.clone()),
            variable("PANNIER_OPERATOR_TOKEN_FILE", "/run/pannier/token".into()),
            field("K8S_POD_NAME", "metadata.name"),
            field("K8S_NAMESPACE_NAME", "metadata.namespace"),
            field("K8S_NODE_NAME", "spec.nodeName"),
        ],
        "ports": [
            {"name": port_name, "containerPort": PROXY_PORT},
            {"name": "pannier-admin", "containerPort": ADMIN_PORT},
            {"name": "pannier-peer", "containerPort": sync::PEER_PORT},
        ],
        "resources": {
            "requests": {"cpu": format!("{cpu}m"), "memory": quantity(memory)},
            "limits": {"memory": quantity(memory.saturating_add(memory / 2).saturating_add(MEMORY_OVERHEAD))},
        },
        "lifecycle": {"preStop": {"exec": {"command": ["pannier", "drain"]}}},
        "startupProbe": probe("/health", 1, 60),
        "readinessProbe": probe("/ready", 2, 3),
        "livenessProbe": probe("/health", 10, 6),
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": 65532,
            "runAsGroup": 65532,
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "volumeMounts": [
            {"name": DATA_VOLUME, "mountPath": "/var/lib/pannier"},
            {"name": TOKEN_VOLUME, "mountPath": "/run/pannier", "readOnly": true},
        ],
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::injection::Settings;

    fn injected(changes: Value) -> Result<Value, String> {
        let settings = Settings {
            sidecar_image: "pannier".into(),
            sidecar_pull_policy: "Never".into(),
            sidecar_pull_secrets: vec!["registry".into()],
            sidecar_memory: 128 << 20,
            sidecar_disk: 1 << 30,
            sidecar_cpu: 50,
            sidecar_env: Vec::new(),
        };
        let mut pod = json!({"spec": {"fromTheFuture": 1, "containers": [{
            "name": "app",
            "ports": [{"name": "metrics", "containerPort": 9000}, {"name": "http", "containerPort": 3000}],
            "readinessProbe": {"httpGet": {"port": "http"}},
            "livenessProbe": {"tcpSocket": {"port": "metrics"}},
            "lifecycle": {"preStop": {"httpGet": {"port": "http"}}},
        }]}});
        json_patch::merge(&mut pod, &changes);
        inject(&pod, &[], &Template { settings, operator: "operator:1".into(), ca: String::new() })
    }

    #[test]
    fn the_port_name_moves_and_probes_and_hooks_stay_with_the_application() {
        let pod = injected(json!({})).unwrap();
        for (pointer, expected) in [
            ("containers/0/ports/1", json!({"containerPort": 3000})),
            ("containers/0/readinessProbe/httpGet/port", json!(3000)),
            ("containers/0/lifecycle/preStop/httpGet/port", json!(3000)),
            ("containers/0/livenessProbe/tcpSocket/port", json!("metrics")),
            ("initContainers/0/ports/0", json!({"name": "http", "containerPort": 6180})),
            ("imagePullSecrets", json!([{"name": "registry"}])),
            ("fromTheFuture", json!(1)),
        ] {
            assert_eq!(pod.pointer(&format!("/spec/{pointer}")), Some(&expected), "{pointer}");
        }
        assert_eq!(injected(pod.clone()), Ok(pod));
    }

    #[test]
    fn every_container_and_every_kind_of_probe_and_hook_is_seen_to() {
        let (by_name, by_number) = (json!({"port": "http"}), json!({"port": 4000}));
        let container = |name: &str, port: &Value, is_named: bool| {
            let ports = if is_named {
                json!([{"name": "http", "containerPort": 4000}])
            } else {
                json!([{"containerPort": 4000}])
            };
            json!({
                "name": name, "restartPolicy": "Always", "ports": ports,
                "startupProbe": {"tcpSocket": port}, "livenessProbe": {"httpGet": port}, "readinessProbe": {"grpc": {"port": 4000}},
                "lifecycle": {"postStart": {"httpGet": port}, "preStop": {"exec": {"command": ["http"]}}},
            })
        };
        let mesh =
            json!({"name": "mesh", "restartPolicy": "Always", "ports": [{"name": "mesh", "containerPort": 15001}]});
        let spec = json!({"containers": [{"name": "worker"}], "initContainers": [mesh, container("app", &by_name, true)], "volumes": [{"name": "own"}]});
        let pod = injected(json!({"metadata": {"annotations": {"pannier.dev/volume": "own"}}, "spec": spec})).unwrap();
        let containers = &pod["spec"]["initContainers"];
        assert_eq!([&containers[0], &containers[1]], [&mesh, &container("app", &by_number, false)]);
        assert_eq!(
            [&containers[2]["volumeMounts"][0]["name"], &pod["metadata"]["annotations"][INJECTED]],
            ["own", "http=4000"]
        );
    }

    #[test]
    fn annotations_choose_the_port_and_the_budgets() {
        let annotations = json!({"pannier.dev/port": "metrics", "pannier.dev/memory": "1Gi", "pannier.dev/disk": "4Gi", "pannier.dev/cpu": "0.25"});
        let spec = &injected(json!({"metadata": {"annotations": annotations}})).unwrap()["spec"];
        assert_eq!(spec["initContainers"][0]["env"][2]["value"], "http://$(POD_IP):9000");
        assert_eq!(spec["initContainers"][0]["resources"]["limits"]["memory"], "1600Mi");
        assert_eq!(spec["initContainers"][0]["resources"]["requests"]["cpu"], "250m");
        assert_eq!(spec["volumes"][0]["emptyDir"]["sizeLimit"], "5136Mi");
    }

    #[test]
    fn a_pod_that_cannot_be_served_is_told_why() {
        for (changes, expected) in [
            (json!({"spec": {"hostNetwork": true}}), "hostNetwork"),
            (json!({"spec": {"initContainers": [{"ports": [{"containerPort": 6190}]}]}}), "port 6190"),
            (json!({"metadata": {"annotations": {"pannier.dev/port": "web"}}}), "named \"web\""),
            (json!({"metadata": {"annotations": {"pannier.dev/memory": "lots"}}}), "pannier.dev/memory"),
            (json!({"metadata": {"annotations": {"pannier.dev/purge-allow": "10/8"}}}), "pannier.dev/purge-allow"),
            (json!({"metadata": {"annotations": {"pannier.dev/volume": "cache"}}}), "no volume named \"cache\""),
            (json!({"metadata": {"annotations": {"pannier.dev/tokens-secret": "A b"}}}), "pannier.dev/tokens-secret"),
        ] {
            assert!(injected(changes).unwrap_err().contains(expected), "{expected}");
        }
    }
}
