//! Helpers for the lists in a pod's JSON. Kubernetes leaves an empty list out, so a missing list counts as empty.

use serde::Serialize;
use serde_json::{Value, json};

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn items_mut(list: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
    list.and_then(Value::as_array_mut).into_iter().flatten()
}

/// Whether `list` has an item with this `name`.
pub fn has_named(list: &Value, name: &str) -> bool {
    items(list).any(|item| item["name"] == name)
}

/// Adds `item` at the end of `list`, and creates the list if it is missing.
pub fn push(list: &mut Value, item: impl Serialize) {
    match list {
        Value::Array(items) => items.push(json!(item)),
        _ => *list = json!([item]),
    }
}
