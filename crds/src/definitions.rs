//! The CustomResourceDefinitions, as YAML.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::purge::CachePurge;
use crate::route::CacheRoute;
use crate::yaml;

/// Both definitions, one document each.
pub fn render() -> Result<String, Box<dyn std::error::Error + Send + Sync>> {
    let mut text = String::new();
    for definition in [CacheRoute::crd(), CachePurge::crd()] {
        let mut definition = serde_json::to_value(definition)?;
        // Deleting a definition deletes every object of its kind, which an uninstall must not do.
        definition["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        make_structural(&mut definition);
        text += "---\n";
        text += &yaml::render(&definition)?;
    }
    Ok(text)
}

/// Kubernetes refuses `additionalProperties: false`; it rejects unknown fields by itself.
fn make_structural(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|name, value| name != "additionalProperties" || *value != false);
            fields.values_mut().for_each(make_structural);
        }
        Value::Array(items) => items.iter_mut().for_each(make_structural),
        _ => {}
    }
}
