//! A routes file: the `CacheRoute` documents that a cluster would take.

use pannier_crds::invalid::Invalid;
use pannier_crds::route::{CacheRouteSpec, Route};
use pannier_crds::{API_VERSION, yaml};
use serde_json::Value;

/// The routes, in the order of the file. Resources of other API groups, and purges, are passed over.
pub fn parse(file: &[u8]) -> Result<Vec<Route>, String> {
    let documents = yaml::documents(file).map_err(|error| format!("invalid YAML: {error}"))?;
    let mut routes = Vec::new();
    for (index, document) in documents.iter().enumerate().filter(|(_, document)| !document.is_null()) {
        let is_list = document["kind"].as_str().is_some_and(|kind| kind.ends_with("List"));
        let items = document["items"].as_array().filter(|_| is_list);
        for resource in items.map_or(std::slice::from_ref(document), Vec::as_slice) {
            let place = match resource["metadata"]["name"].as_str() {
                Some(name) => format!("route {name:?}"),
                None => format!("document {}", index + 1),
            };
            routes.extend(route(resource).map_err(|invalid| format!("{place}: {invalid}"))?);
        }
    }
    if routes.is_empty() {
        return Err("holds no CacheRoute; add a document with `kind: CacheRoute` and a `spec`".into());
    }
    Ok(routes)
}

fn route(resource: &Value) -> Result<Option<Route>, Invalid> {
    let api_version = resource["apiVersion"].as_str().unwrap_or(API_VERSION);
    match resource["kind"].as_str() {
        Some("CacheRoute") => {}
        Some(kind) if kind == "CachePurge" || !api_version.starts_with("pannier.dev") => return Ok(None),
        Some(kind) => return Err(Invalid::new("kind", format!("{kind:?} is unknown; write `kind: CacheRoute`"))),
        None => return Err(Invalid::new("kind", "is missing; start the document with `kind: CacheRoute`")),
    }
    if api_version != API_VERSION {
        return Err(Invalid::new("apiVersion", format!("{api_version:?} is unknown; write {API_VERSION}")));
    }
    let known = ["apiVersion", "kind", "metadata", "spec", "status"];
    let mut fields = resource.as_object().into_iter().flat_map(|fields| fields.keys());
    if let Some(unknown) = fields.find(|field| !known.contains(&field.as_str())) {
        return Err(Invalid::new(unknown, "unknown field; a route's settings go under `spec`"));
    }
    if resource["spec"].is_null() {
        return Err(Invalid::new("spec", "is missing; `spec: {}` caches every host with the defaults"));
    }
    let name = resource["metadata"]["name"].as_str().unwrap_or_default().into();
    Ok(Some(Route { name, ..yaml::typed::<CacheRouteSpec>("spec", &resource["spec"])?.validate()? }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_routes_among_other_documents_and_in_lists() {
        let file = "---\n---\napiVersion: v1\nkind: Service\n---\nkind: CacheRoute\nspec: {}\n---\napiVersion: v1\n\
                    kind: List\nitems: [{kind: CacheRoute, spec: {hosts: [a.test]}, status: {pods: 1/1}}]";
        let hosts: Vec<_> = parse(file.as_bytes()).unwrap().iter().map(|route| route.hosts.len()).collect();
        assert_eq!(hosts, [0, 1]);
    }

    #[test]
    fn a_fault_names_its_place_and_its_fix() {
        for (file, expected) in [
            ("", "holds no CacheRoute"),
            ("a: [", "invalid YAML"),
            ("rules: []", "document 1: kind: is missing"),
            ("kind: Cacheroute", "write `kind: CacheRoute`"),
            ("kind: CacheRoute\nrules: []", "rules: unknown field"),
            ("kind: CacheRoute\nspec: {rules: [{tll: 1s}]}", "spec.rules[0].tll: unknown field `tll`, expected one of"),
            ("kind: CacheRoute\nspec: {rules: [{ttl: 60}]}", "give a duration its unit"),
            ("kind: CacheRoute\nspec: {hosts: a.test}", "expected a list"),
            ("kind: CacheRoute\nmetadata: {name: a}\nspec: {rules: [{ttl: x}]}", "route \"a\": spec.rules[0].ttl: "),
        ] {
            let problem = parse(file.as_bytes()).unwrap_err();
            assert!(problem.contains(expected), "{problem}");
        }
    }
}
