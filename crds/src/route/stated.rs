//! Reads and writes a rule so that its [`StatedFields`] survive, from a file or the API server all the way to a sidecar.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{DeserializeSeed, IntoDeserializer, MapAccess, Visitor};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::json;

use super::rule::{Mode, RuleSpec, StatedFields};

const MODE: &str = "mode";
const IGNORE_CLIENT_NO_CACHE: &str = "ignoreClientNoCache";

impl<'de> Deserialize<'de> for RuleSpec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(RuleVisitor)
    }
}

impl Serialize for RuleSpec {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.stated == StatedFields::default() {
            return Self::serialize(self, serializer);
        }
        let mut fields = Self::serialize(self, serde_json::value::Serializer).map_err(S::Error::custom)?;
        if self.stated.standard_mode {
            fields[MODE] = json!(self.mode);
        }
        if self.stated.heeds_client_no_cache {
            fields[IGNORE_CLIENT_NO_CACHE] = json!(self.ignore_client_no_cache);
        }
        fields.serialize(serializer)
    }
}

struct RuleVisitor;

impl<'de> Visitor<'de> for RuleVisitor {
    type Value = RuleSpec;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a rule, such as {ttl: 1m}")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<RuleSpec, A::Error> {
        let mut recorder = KeyRecorder { map, keys: Vec::new() };
        let mut rule = RuleSpec::deserialize(MapAccessDeserializer::new(&mut recorder))?;
        let is_written = |name: &str| recorder.keys.iter().any(|key| key == name);
        rule.stated = StatedFields {
            standard_mode: is_written(MODE) && rule.mode == Mode::Standard,
            heeds_client_no_cache: is_written(IGNORE_CLIENT_NO_CACHE) && !rule.ignore_client_no_cache,
        };
        Ok(rule)
    }
}

/// Passes a map on unchanged, and notes its keys.
struct KeyRecorder<A> {
    map: A,
    keys: Vec<String>,
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for KeyRecorder<A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, A::Error> {
        self.map.next_key_seed(RecordedKey { seed, keys: &mut self.keys })
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.map.next_value_seed(seed)
    }
}

/// Reads one key. The key is judged inside the map's own call, so that the error for an unknown key has the key's path.
struct RecordedKey<'a, K> {
    seed: K,
    keys: &'a mut Vec<String>,
}

impl<'de, K: DeserializeSeed<'de>> DeserializeSeed<'de> for RecordedKey<'_, K> {
    type Value = K::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<K::Value, D::Error> {
        let key = String::deserialize(deserializer)?;
        self.keys.push(key.clone());
        self.seed.deserialize(key.into_deserializer())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::yaml;

    #[test]
    fn a_default_that_is_written_out_stays_written_and_one_that_is_not_stays_out() {
        for rule in [json!({"ttl": "1s"}), json!({"mode": "Standard", "ignoreClientNoCache": false, "ttl": "1s"})] {
            assert_eq!(json!(yaml::typed::<RuleSpec>("rule", &rule).unwrap()), rule);
        }
    }

    #[test]
    fn a_fault_keeps_its_path() {
        for (rule, field) in [(json!({"tll": "1s"}), "rule.tll"), (json!({"query": {"sort": 1}}), "rule.query.sort")] {
            assert_eq!(yaml::typed::<RuleSpec>("rule", &rule).unwrap_err().field, field);
        }
    }
}
