//! Prints the manual's field reference, as Markdown, from the CRDs on standard input. `deploy/generate` runs this.

use std::error::Error;
use std::io::Read;

use pannier_crds::yaml;
use serde_json::Value;

const INTRODUCTION: &str = "\
# Field reference

This page lists every field of the two resources. `kubectl explain` shows the same descriptions. A field is optional
unless its row says otherwise, and a `[]` in its name stands for each item of a list. Write durations like `500ms`,
`1h30m` or `7d`.
";
/// This field has the fields of a rule, which are listed once, under `spec.rules[]`.
const DEFAULTS: &str = "spec.defaults";
const RULE: &str = "spec.rules[].";

struct Row {
    path: String,
    cells: String,
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut file = Vec::new();
    std::io::stdin().read_to_end(&mut file)?;
    print!("{INTRODUCTION}");
    for definition in yaml::documents(&file)?.iter().filter(|document| !document.is_null()) {
        let kind = text(&definition["spec"]["names"]["kind"]);
        let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        let (rule, spec): (Vec<_>, Vec<_>) =
            rows("spec", &schema["properties"]["spec"]).into_iter().partition(|row| row.path.starts_with(RULE));
        println!("\n## {kind}\n\n{}", text(&schema["description"]));
        print_table(&spec);
        if !rule.is_empty() {
            println!(
                "\n### A rule\n\nEach of these fields, except `match` and `bypass`, can also stand in `{DEFAULTS}`."
            );
            print_table(&rule);
        }
        println!("\n### The status of a {kind}");
        print_table(&rows("status", &schema["properties"]["status"]));
    }
    Ok(())
}

fn print_table(rows: &[Row]) {
    println!("\n| Field | Type | Meaning |\n|---|---|---|");
    for Row { path, cells } in rows {
        println!("| `{path}` | {cells} |");
    }
}

/// A row for each field in `schema`, which is at `path`, and for each field below those.
fn rows(path: &str, schema: &Value) -> Vec<Row> {
    let mut all = Vec::new();
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        let is_required = schema["required"].as_array().is_some_and(|names| names.iter().any(|it| it == name));
        let notes = [is_required.then(|| "required".to_owned()), default(field).map(|it| format!("default `{it}`"))];
        let kind = std::iter::once(kind(field)).chain(notes.into_iter().flatten()).collect::<Vec<_>>().join("; ");
        all.push(Row { path: path.clone(), cells: format!("{kind} | {}", escaped(text(&field["description"]))) });
        match field.get("items") {
            Some(item) => all.extend(rows(&format!("{path}[]"), item)),
            None if path != DEFAULTS => all.extend(rows(&path, field)),
            None => {}
        }
    }
    all
}

fn kind(field: &Value) -> String {
    if let Some(values) = field["enum"].as_array() {
        return values.iter().filter_map(Value::as_str).map(|it| format!("`{it}`")).collect::<Vec<_>>().join(", ");
    }
    match text(&field["type"]) {
        "array" => {
            let limit = field["maxItems"].as_u64().map(|most| format!("up to {most} ")).unwrap_or_default();
            format!("list of {limit}{}s", text(&field["items"]["type"]))
        }
        "object" if field["additionalProperties"].is_object() => "map of strings".into(),
        other => other.into(),
    }
}

fn default(field: &Value) -> Option<String> {
    match &field["default"] {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        value @ (Value::Bool(_) | Value::Number(_)) => Some(value.to_string()),
        _ => None,
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A description on one line, with whatever Markdown would take for its own syntax escaped outside code spans.
fn escaped(description: &str) -> String {
    let one_line = description.split_whitespace().collect::<Vec<_>>().join(" ").replace('|', "\\|");
    let escape = |(index, part): (usize, &str)| match index % 2 {
        0 => part.replace('*', "\\*").replace('$', "\\$"),
        _ => part.to_owned(),
    };
    one_line.split('`').enumerate().map(escape).collect::<Vec<_>>().join("`")
}
