//! The only module that knows the YAML library.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::invalid::Invalid;

/// YAML that cannot be read or written. The message has the line and column.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    /// Where the fault is, or else what it is: for a file of secrets, which the whole message might quote.
    pub fn place(&self) -> String {
        self.0.find(" at line ").map_or_else(|| format!(": {}", self.0), |at| self.0[at..].to_owned())
    }
}

impl From<serde_yaml::Error> for Error {
    fn from(error: serde_yaml::Error) -> Self {
        Self(error.to_string())
    }
}

/// Every document in a file, with anchors and merge keys resolved. An empty document is `null`.
pub fn documents(file: &[u8]) -> Result<Vec<Value>, Error> {
    let text = decode(file).ok_or_else(|| Error("this is not UTF-8 or UTF-16 text; save it as UTF-8".into()))?;
    let read = |document| {
        let mut value = serde_yaml::Value::deserialize(document)?;
        value.apply_merge()?;
        serde_json::to_value(value).map_err(|error| Error(error.to_string()))
    };
    serde_yaml::Deserializer::from_str(text.trim_start_matches('\u{feff}')).map(read).collect()
}

/// Those that are neither empty nor Kubernetes resources: for a file of another kind that shares its file with some.
pub fn plain_documents(file: &[u8]) -> Result<Vec<Value>, Error> {
    let is_resource = |document: &Value| document["apiVersion"].is_string() && document["kind"].is_string();
    let (resources, mut plain): (Vec<_>, Vec<_>) = documents(file)?.into_iter().partition(is_resource);
    plain.retain(|document| !document.is_null());
    if plain.is_empty() && !resources.is_empty() {
        return Err(Error(
            "it holds only Kubernetes resources; give the file that is in the Secret or ConfigMap".into(),
        ));
    }
    Ok(plain)
}

fn decode(file: &[u8]) -> Option<String> {
    let unit = match file {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(file.to_vec()).ok(),
    };
    let (pairs, []) = file.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// Reads `value` as a `T`. A fault is named by its path, which starts at `root`.
pub fn typed<T: DeserializeOwned>(root: &str, value: &Value) -> Result<T, Invalid> {
    serde_path_to_error::deserialize(value).map_err(|error| invalid(root, &error))
}

/// Reads a whole document as a `T`, and tells `ignored` of each key that `T` does not have.
pub fn typed_loosely<T: DeserializeOwned>(value: &Value, mut ignored: impl FnMut(String)) -> Result<T, Invalid> {
    let mut note = |path: serde_ignored::Path| ignored(path.to_string().replace(".?", ""));
    serde_path_to_error::deserialize(serde_ignored::Deserializer::new(value, &mut note))
        .map_err(|error| invalid("", &error))
}

fn invalid(root: &str, error: &serde_path_to_error::Error<serde_json::Error>) -> Invalid {
    let field = format!("{root}.{}", error.path());
    let mut problem = error.inner().to_string().replace("a sequence", "a list, such as [a, b]");
    if problem.starts_with("invalid type: integer") && problem.ends_with("a string") {
        problem += "; give a duration its unit, as in 30s, and put any other number in quotes";
    }
    Invalid::new(field.trim_matches('.'), problem)
}

pub fn render(value: &impl Serialize) -> Result<String, Error> {
    Ok(serde_yaml::to_string(value)?)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_files_as_editors_save_them() {
        let text = "\u{feff}a: &base {x: é}\r\nb: {<<: *base}\r\n---\r\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for file in [text.as_bytes(), &little, &big] {
            assert_eq!(documents(file).unwrap(), [json!({"a": {"x": "é"}, "b": {"x": "é"}}), Value::Null]);
        }
    }

    #[test]
    fn a_repeated_key_or_a_legacy_encoding_is_refused() {
        assert!(documents(b"a: 1\na: 2").unwrap_err().to_string().contains("duplicate"));
        assert!(documents(b"a: caf\xe9").unwrap_err().to_string().contains("save it as UTF-8"));
    }
}
