//! Takes the name off the application's port, so that the sidecar's port can have that name.
//!
//! A Service that targets the name then reaches the cache. Probes and hooks that used the name get the port's number,
//! so they still reach the application.

use serde_json::Value;

use super::json::items_mut;
use crate::model::reach::is_tcp;

/// The places in a container, as JSON pointers, where a probe or a hook may be.
const HANDLERS: [&str; 5] =
    ["/livenessProbe", "/readinessProbe", "/startupProbe", "/lifecycle/postStart", "/lifecycle/preStop"];

/// Takes `name` off the TCP ports in a pod's `spec`. Returns the number of the first port that had the name, because
/// that is the port that a Service would have picked.
pub fn take_name(spec: &mut Value, name: &str) -> Result<u64, String> {
    let mut first = None;
    for container in items_mut(spec.get_mut("containers")) {
        first = first.or(take_from_container(container, name));
    }
    // An init container that keeps running is a native sidecar, and serves ports like any other container.
    for container in items_mut(spec.get_mut("initContainers")).filter(|init| init["restartPolicy"] == "Always") {
        first = first.or(take_from_container(container, name));
    }
    first.ok_or_else(|| {
        format!("no container has a TCP port named {name:?}; name the application's port so, or put its name in the annotation pannier.dev/port")
    })
}

/// Takes `name` off the container's TCP port of that name, if there is one, and returns the port's number.
fn take_from_container(container: &mut Value, name: &str) -> Option<u64> {
    let has_name = |port: &&mut Value| port["name"] == name && is_tcp(port["protocol"].as_str());
    let port = items_mut(container.get_mut("ports")).find(has_name)?.as_object_mut()?;
    port.remove("name");
    let number = port.get("containerPort").cloned().unwrap_or_default();
    for handler in HANDLERS {
        for action in ["httpGet", "tcpSocket"] {
            let target = container.pointer_mut(&format!("{handler}/{action}/port"));
            if let Some(target) = target.filter(|target| **target == name) {
                target.clone_from(&number);
            }
        }
    }
    number.as_u64()
}
