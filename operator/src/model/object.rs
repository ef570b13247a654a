//! What the operator reads from the metadata of any Kubernetes object.

use kube::{Resource, ResourceExt};

/// The object's UID. Unlike the name, the UID tells an object from an earlier object of the same name.
pub fn uid(object: &impl Resource) -> &str {
    object.meta().uid.as_deref().unwrap_or_default()
}

/// The object's generation, which the API server raises at every change to the spec.
pub fn generation(object: &impl Resource) -> i64 {
    object.meta().generation.unwrap_or_default()
}

/// A sort key that puts older objects first. Names settle ties, so every replica of the operator finds the same order.
pub fn oldest_first<K: Resource>(object: &K) -> impl Ord + use<K> {
    (object.creation_timestamp(), object.name_any())
}
