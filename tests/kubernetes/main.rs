//! The real chart and image on a real cluster. A cluster has one operator, so the groups run in turn, between one
//! install and one uninstall. Arguments choose groups by name.

mod admission;
mod api;
mod basics;
mod benchmark;
mod cdn;
mod examples;
mod faults;
mod history;
mod impostor;
mod installs;
mod isolation;
mod observed;
mod outages;
mod platform;
mod pods;
mod replicas;
mod rollouts;
mod site;
mod space;
mod stand_in_cdn;
mod tools;
mod upgrade;
mod warm_rollouts;

use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tools::*;

fn main() {
    // None is polled unless it is chosen.
    let groups: Vec<(&str, LocalBoxFuture<()>)> = vec![
        ("manifests", async { installs::manifests() }.boxed_local()),
        ("upgrade", upgrade::run().boxed_local()),
        ("examples", examples::run().boxed_local()),
        ("basics", async { basics::run() }.boxed_local()),
        ("admission", admission::run().boxed_local()),
        ("pods", pods::run().boxed_local()),
        ("faults", faults::run().boxed_local()),
        ("platform", async { platform::run() }.boxed_local()),
        ("replicas", replicas::run().boxed_local()),
        ("space", space::run().boxed_local()),
        ("outages", outages::run().boxed_local()),
        ("history", history::run().boxed_local()),
        ("rollouts", rollouts::run().boxed_local()),
        ("warm-rollouts", warm_rollouts::run().boxed_local()),
        ("observed", observed::run().boxed_local()),
        ("cdn", cdn::run().boxed_local()),
        ("isolation", isolation::run().boxed_local()),
        ("uninstall", async { basics::uninstall() }.boxed_local()),
        ("benchmark", benchmark::run().boxed_local()),
    ];
    let named: Vec<_> = std::env::args().skip(1).collect();
    for name in &named {
        assert!(groups.iter().any(|(group, _)| group == name), "there is no group {name:?}");
    }
    // The others reach pods from the node, and cut them off there.
    let is_own_cluster = setting("PANNIER_TEST_CONTEXT") == "test";
    let is_usual = |name| match is_own_cluster {
        true => !["benchmark", "upgrade"].contains(&name),
        false => ["basics", "uninstall"].contains(&name),
    };

    // Fails if they exist, before there is a clean-up that would remove them.
    for namespace in [NAMESPACE, OTHER_NAMESPACE, OPERATOR_NAMESPACE] {
        kubectl(&format!("create namespace {namespace}"));
        kubectl(&format!("label namespace {namespace} pod-security.kubernetes.io/enforce=restricted"));
    }
    let (_cleanup, runtime) = (Cleanup, tokio::runtime::Runtime::new().unwrap());
    for (index, (name, group)) in groups.into_iter().enumerate() {
        // The first two groups bring their own operator.
        if index == 2 {
            installs::chart();
        }
        if named.iter().any(|named| named == name) || (named.is_empty() && is_usual(name)) {
            let began = Instant::now();
            runtime.block_on(group);
            println!("{name}: passed in {} s", began.elapsed().as_secs());
        }
    }
}
