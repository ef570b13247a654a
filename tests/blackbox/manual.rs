//! The manual against the code. The cluster tier also gives each sample of a resource to the API server.

use std::collections::BTreeSet;

use pannier_crds::purge::CachePurgeSpec;
use pannier_crds::yaml;
use pannier_tests::manual::{ROOT, pages, read, yaml_samples};
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::{Sidecar, files, pannier};
use serde_json::Value;

/// The runs of letters, digits and hyphens that follow `prefix`.
fn names_after(prefix: &str, text: &str) -> BTreeSet<String> {
    let name = |rest: &str| rest.chars().take_while(|c| c.is_ascii_alphanumeric() || *c == '-').collect::<String>();
    text.split(prefix).skip(1).map(name).filter(|name| name.starts_with(char::is_alphabetic)).collect()
}

fn section(page: &str, heading: &str) -> String {
    read(page).split_once(&format!("# {heading}\n")).unwrap().1.split("\n## ").next().unwrap().into()
}

async fn help(command: &str) -> String {
    let output = pannier().args(command.split_whitespace()).arg("--help").output().await.unwrap();
    String::from_utf8(output.stdout).unwrap()
}

/// The paths of all properties in a schema, but not within those that are `opaque`.
fn properties(schema: &Value, opaque: &[&str]) -> BTreeSet<Vec<String>> {
    let schema = schema.get("items").unwrap_or(schema);
    let mut paths = BTreeSet::new();
    for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
        let below = if opaque.contains(&&**name) { BTreeSet::new() } else { properties(inner, opaque) };
        paths.extend(below.into_iter().chain([Vec::new()]).map(|path| [vec![name.clone()], path].concat()));
    }
    paths
}

#[tokio::test]
async fn every_yaml_sample_and_example_is_valid() {
    let origin = Origin::start("").await;
    let examples = files(format!("{ROOT}/deploy/examples").as_ref()).into_iter();
    let examples = examples.filter(|path| path.extension().unwrap() == "yaml");
    let (samples, mut routes) = (yaml_samples(), 0);
    for sample in samples.into_iter().chain(examples.map(|path| std::fs::read_to_string(path).unwrap())) {
        for document in yaml::documents(sample.as_bytes()).unwrap() {
            match document["kind"].as_str() {
                Some("CacheRoute") => {
                    let file = tempfile::NamedTempFile::new().unwrap();
                    std::fs::write(&file, document.to_string()).unwrap();
                    let checked = pannier().arg("check").arg(file.path()).output().await.unwrap();
                    assert!(checked.status.success(), "{sample}: {checked:?}");
                    routes += 1;
                }
                Some("CachePurge") => {
                    drop(yaml::typed::<CachePurgeSpec>("spec", &document["spec"]).unwrap().validate().unwrap())
                }
                Some(_) => assert!(document["apiVersion"].is_string(), "{sample}"),
                // The only other kind of sample. A sidecar does not start on a bad one.
                None => drop(Sidecar::with(&origin, "CMS_TOKEN=a", &[("tokens", &sample)], "--tokens tokens").await),
            }
        }
    }
    assert!(routes > 5, "the samples were not found");
}

/// Whether `value` has a field at `path`. A list has the fields of any of its items.
fn has_field(value: &Value, path: &[String]) -> bool {
    match (value, path) {
        (_, []) => true,
        (Value::Array(items), _) => items.iter().any(|item| has_field(item, path)),
        (_, [name, rest @ ..]) => value.get(name).is_some_and(|field| has_field(field, rest)),
    }
}

#[test]
fn every_field_of_both_resources_is_in_a_sample() {
    let samples: Vec<_> = yaml_samples().iter().flat_map(|text| yaml::documents(text.as_bytes()).unwrap()).collect();
    for definition in yaml::documents(read("crds/crds.yaml").as_bytes()).unwrap().iter().filter(|it| !it.is_null()) {
        let kind = &definition["spec"]["names"]["kind"];
        let fields = properties(
            &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"],
            // The fields of `defaults` are those of a rule.
            &["selector", "matching", "defaults"],
        );
        assert!(fields.len() > 10);
        let is_shown =
            |path: &[String]| samples.iter().any(|sample| sample["kind"] == *kind && has_field(&sample["spec"], path));
        let missing: Vec<_> = fields.iter().filter(|path| !is_shown(path)).map(|path| path.join(".")).collect();
        assert!(missing.is_empty(), "no sample of {kind} has {missing:?}");
    }
}

#[tokio::test]
async fn the_commands_and_flags_are_those_of_the_binary_with_its_defaults() {
    let listed = help("").await.split("\n\n").find(|part| part.starts_with("Commands:")).unwrap().to_owned();
    let mut documented = names_after("`pannier ", &section("docs/sidecar.md", "The sidecar"));
    documented.insert("help".into());
    assert_eq!(documented, names_after("\n  ", &listed));

    let (table, help) = (section("docs/sidecar.md", "Flags of `serve`"), help("serve").await);
    let flags: Vec<_> = help.split("\n      --").skip(1).collect();
    assert_eq!(names_after("`--", &table), names_after("\n      --", &help));
    for flag in flags {
        let name = flag.split_whitespace().next().unwrap();
        assert!(flag.contains(&format!("[env: PANNIER_{}=", name.replace('-', "_").to_uppercase())), "{flag}");
        let row = table.lines().find(|row| row.contains(&format!("`--{name}`"))).unwrap();
        let default = flag.split_once("[default: ").map(|(_, rest)| rest.split(']').next().unwrap());
        assert!(default.is_none_or(|default| row.to_lowercase().contains(&default.to_lowercase())), "{flag}");
    }
}

#[test]
fn the_annotations_are_those_that_injection_reads() {
    let table = section("docs/kubernetes.md", "Injection");
    let sources = files(format!("{ROOT}/operator/src/injection").as_ref())
        .into_iter()
        .map(|path| std::fs::read_to_string(path).unwrap());
    let code: String = sources.map(|text| text.split("#[cfg(test)]").next().unwrap().to_owned()).collect();
    let shared_names = read("operator/src/names.rs");
    let pod_names: String = shared_names.lines().filter(|line| line.starts_with("pub const POD_")).collect();
    let mut read = names_after("\"pannier.dev/", &(code + &pod_names));
    read.insert("FLAG".into());
    assert_eq!(names_after("`pannier.dev/", &table), read);

    let flags = table.lines().find(|row| row.contains("pannier.dev/FLAG")).unwrap().split_once(", for").unwrap().1;
    assert_eq!(names_after(" `", flags), pannier_crds::flags::per_pod().map(|flag| flag.0.into()).collect());
}

#[test]
fn each_chart_value_is_in_the_schema_has_a_default_and_is_used() {
    fn keys(values: &Value) -> Value {
        let fields = values.as_object().into_iter().flatten().map(|(name, inner)| (name.clone(), keys(inner)));
        serde_json::json!({"properties": fields.collect::<serde_json::Map<_, _>>()})
    }
    let schema = serde_json::from_str(&read("charts/pannier/values.schema.json")).unwrap();
    let mut allowed = properties(&schema, &["resources"]);
    allowed.remove(&vec!["global".to_owned()]);
    let values = &yaml::documents(read("charts/pannier/values.yaml").as_bytes()).unwrap()[0];
    assert_eq!(properties(&keys(values), &["resources"]), allowed);
    let templates = files(format!("{ROOT}/charts/pannier/templates").as_ref()).into_iter();
    let templates: String = templates.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    for path in allowed {
        let uses = [format!(".Values.{}", path.join(".")), format!("{:?}", path.last().unwrap())];
        assert!(uses.iter().any(|form| templates.contains(form)), "{path:?}");
    }
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = heading.trim_start_matches(['#', ' ']).chars().filter(|c| c.is_alphanumeric() || " -".contains(*c));
        kept.collect::<String>().replace(' ', "-").to_lowercase()
    };
    for (page, text) in pages() {
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let has = |text: String| text.lines().any(|line| line.starts_with('#') && anchor(line) == wanted);
            assert!(
                target.exists() && (wanted.is_empty() || has(std::fs::read_to_string(&target).unwrap())),
                "{page:?}: {link}"
            );
        }
    }
}
