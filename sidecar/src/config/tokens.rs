//! The tokens that the APIs accept. Only their hashes are kept, and no message quotes one.

use pannier_crds::yaml;
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    StatsRead,
    InvalidationWrite,
    ObjectsRead,
    ObjectsWrite,
}

impl Scope {
    pub const ALL: [Self; 4] = [Self::StatsRead, Self::InvalidationWrite, Self::ObjectsRead, Self::ObjectsWrite];

    pub fn name(self) -> &'static str {
        ["stats:read", "invalidation:write", "objects:read", "objects:write"][self as usize]
    }
}

/// Compares in constant time.
#[derive(Clone, PartialEq)]
pub struct Secret(blake3::Hash);

impl Secret {
    pub fn new(text: &[u8]) -> Self {
        Self(blake3::hash(text.trim_ascii()))
    }

    /// `None` if there is nothing but space.
    pub fn given(text: Option<&str>) -> Option<Self> {
        text.filter(|text| !text.trim().is_empty()).map(|text| Self::new(text.as_bytes()))
    }
}

#[derive(Clone)]
pub struct Token {
    pub id: String,
    pub secret: Secret,
    pub scopes: Vec<Scope>,
}

/// A tokens file: a list of `{id, token | token_env, scopes}`.
pub fn parse(file: &[u8]) -> Result<Vec<Token>, String> {
    let documents = yaml::plain_documents(file).map_err(|error| format!("invalid YAML{}", error.place()))?;
    let mut items = Vec::new();
    for document in documents {
        let Value::Array(list) = document else {
            return Err("is not a list; write each token as `- {id: ci, token: SECRET, scopes: [stats:read]}`".into());
        };
        items.extend(list);
    }
    list(&items)
}

pub fn list(items: &[Value]) -> Result<Vec<Token>, String> {
    let mut tokens: Vec<Token> = Vec::new();
    for (index, item) in items.iter().enumerate() {
        let token = token(item).map_err(|why| format!("token {}: {why}", index + 1))?;
        if let Some(other) = tokens.iter().find(|other| other.id == token.id || other.secret == token.secret) {
            return Err(format!("token {}: has the id or the value of {:?}; give each its own", index + 1, other.id));
        }
        tokens.push(token);
    }
    Ok(tokens)
}

fn token(item: &Value) -> Result<Token, String> {
    let fields = item.as_object().ok_or("write it as {id: NAME, token: SECRET, scopes: [...]}")?;
    if fields.keys().any(|name| !["id", "token", "token_env", "scopes"].contains(&name.as_str())) {
        return Err("has an unknown field; the fields are id, token, token_env and scopes".into());
    }
    let text = |name: &str| match &item[name] {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.as_str())),
        _ => Err(format!("{name} is not text; put it in quotes")),
    };
    let id = text("id")?.filter(|id| !id.trim().is_empty()).ok_or("has no id")?;
    let from_env = text("token_env")?.and_then(|name| std::env::var(name).ok());
    let secret = Secret::given(from_env.as_deref()).or(Secret::given(text("token")?));
    let names = Scope::ALL.map(Scope::name).join(", ");
    let scope = |name: &Value| Scope::ALL.into_iter().find(|scope| name == scope.name());
    let scopes =
        item["scopes"].as_array().filter(|scopes| !scopes.is_empty()).and_then(|all| all.iter().map(scope).collect());
    Ok(Token {
        secret: secret
            .ok_or_else(|| format!("{id:?} has no value; give token, or set the variable that token_env names"))?,
        scopes: scopes.ok_or_else(|| format!("{id:?} needs scopes: a list of some of {names}"))?,
        id: id.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_is_named_without_quoting_a_token() {
        for (file, expected) in [
            ("hunter2", "is not a list"),
            ("- hunter2", "token 1: write it as"),
            ("- {id: a, hunter2}", "unknown field"),
            ("- {id: a, token: 'hunter2", "invalid YAML at line 1"),
            ("- {id: a, token: 12345, scopes: [stats:read]}", "put it in quotes"),
            ("- {id: a, token: hunter2, scopes: [stats]}", "some of stats:read, invalidation:write"),
            ("- {id: a, token_env: PANNIER_UNSET, scopes: [stats:read]}", "has no value"),
            (
                "- {id: a, token: hunter2, scopes: &s [stats:read]}\n- {id: b, token: hunter2, scopes: *s}",
                "give each its own",
            ),
        ] {
            let fault = parse(file.as_bytes()).err().unwrap();
            assert!(fault.contains(expected) && !fault.contains("hunter2"), "{fault}");
        }
    }

    #[test]
    fn a_line_break_after_a_token_is_not_part_of_it() {
        let tokens =
            parse(b"# none yet\n---\n- id: a\r\n  scopes: [stats:read]\r\n  token: |\r\n    hunter2\r\n").unwrap();
        assert!(tokens[0].secret == Secret::new(b"hunter2"));
    }
}
