//! Whether traffic reaches a pod's sidecar. Pure.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::networking::v1::{NetworkPolicy, NetworkPolicyIngressRule};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::ResourceExt;
use kube::core::{Selector, SelectorExt};

use crate::injection::PROXY_PORT;

/// The application's port in a pod with these labels.
pub struct Port<'a> {
    pub labels: &'a BTreeMap<String, String>,
    pub name: &'a str,
    pub number: i32,
}

impl Port<'_> {
    /// Why this Service goes round the sidecar, if it does.
    pub fn bypassed_by(&self, service: &Service) -> Option<String> {
        let spec = service.spec.as_ref()?;
        spec.selector
            .as_ref()
            .filter(|all| !all.is_empty() && all.iter().all(|(name, value)| self.labels.get(name) == Some(value)))?;
        let mut tcp = spec
            .ports
            .iter()
            .flatten()
            .filter(|port| port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP"));
        tcp.find(|port| {
            port.target_port.clone().unwrap_or(IntOrString::Int(port.port)) == IntOrString::Int(self.number)
        })?;
        Some(format!(
            "the Service {} goes round the cache, to port {} by number; give it targetPort: {}",
            service.name_any(),
            self.number,
            self.name
        ))
    }

    /// Why clients that may reach the application could not reach the sidecar, if there are any.
    pub fn blocked_by<'a>(&self, policies: impl IntoIterator<Item = &'a NetworkPolicy>) -> Option<String> {
        let rules_of = |policy: &'a NetworkPolicy| {
            let spec = policy.spec.as_ref()?;
            let selects = Selector::try_from(spec.pod_selector.clone().unwrap_or_default()).ok()?.matches(self.labels);
            let is_ingress = spec.policy_types.as_ref().is_none_or(|types| types.iter().any(|kind| kind == "Ingress"));
            (selects && is_ingress).then(|| spec.ingress.iter().flatten().map(move |rule| (policy, rule)))
        };
        let rules: Vec<_> = policies.into_iter().filter_map(rules_of).flatten().collect();
        let is_also_let_in = |rule: &NetworkPolicyIngressRule| {
            let covers = |other: &NetworkPolicyIngressRule| {
                other.from.as_ref().is_none_or(Vec::is_empty) || other.from == rule.from
            };
            rules.iter().any(|(_, other)| covers(other) && self.admits(other, PROXY_PORT.into()))
        };
        let (policy, _) = rules.iter().find(|(_, rule)| self.admits(rule, self.number) && !is_also_let_in(rule))?;
        Some(format!(
            "the NetworkPolicy {} allows port {} but not the sidecar's; add port {PROXY_PORT}, or allow it by its name, {}",
            policy.name_any(),
            self.number,
            self.name
        ))
    }

    /// The port's name goes with the traffic, so it admits either number.
    fn admits(&self, rule: &NetworkPolicyIngressRule, number: i32) -> bool {
        let ports = rule.ports.as_deref().unwrap_or_default();
        let mut tcp = ports.iter().filter(|port| port.protocol.as_deref().is_none_or(|protocol| protocol == "TCP"));
        ports.is_empty()
            || tcp.any(|port| match &port.port {
                None => true,
                Some(IntOrString::String(name)) => name == self.name,
                Some(IntOrString::Int(first)) => (*first..=port.end_port.unwrap_or(*first)).contains(&number),
            })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    fn with_port<T>(test: impl Fn(Port) -> T) -> T {
        test(Port { labels: &[("app".into(), "shop".into())].into(), name: "http", number: 3000 })
    }

    #[test]
    fn only_a_service_of_this_pod_with_the_application_s_number_goes_round() {
        for (app, port, expected) in [
            ("shop", json!({"port": 80, "targetPort": 3000}), true),
            ("shop", json!({"port": 3000}), true),
            ("shop", json!({"port": 3000, "targetPort": "http"}), false),
            ("shop", json!({"port": 80, "targetPort": 6180}), false),
            ("blog", json!({"port": 3000}), false),
        ] {
            let service = from_value(json!({"spec": {"selector": {"app": app}, "ports": [port]}})).unwrap();
            assert_eq!(with_port(|port| port.bypassed_by(&service)).is_some(), expected, "{port}");
        }
    }

    #[test]
    fn a_policy_blocks_if_some_client_may_reach_the_application_alone() {
        let (web, other) =
            (json!([{"podSelector": {"matchLabels": {"a": "web"}}}]), json!([{"namespaceSelector": {}}]));
        for (ingress, expected) in [
            (json!([{"ports": [{"port": 3000}]}]), true),
            (json!([{"ports": [{"port": 2000, "endPort": 4000}]}]), true),
            (json!([{"from": web, "ports": [{"port": 3000}]}, {"from": other, "ports": [{"port": 6180}]}]), true),
            (json!([{"from": web, "ports": [{"port": 3000}]}, {"ports": [{"port": 6180}]}]), false),
            (json!([{"ports": [{"port": "http"}]}]), false),
            (json!([{"from": web}]), false),
            (json!([]), false),
        ] {
            let policy = |app: &str| {
                from_value(json!({"spec": {"podSelector": {"matchLabels": {"app": app}}, "ingress": ingress}})).unwrap()
            };
            assert_eq!(with_port(|port| port.blocked_by([&policy("shop")])).is_some(), expected, "{ingress}");
            assert_eq!(with_port(|port| port.blocked_by([&policy("blog")])), None);
        }
    }
}
