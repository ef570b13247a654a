//! Lists of cookie or parameter names, in which `*` stands for any characters.

/// A list that is sorted by kind of pattern once, because every cookie of every request is matched against it.
#[derive(Clone, Debug, Default)]
pub struct NamePatterns {
    exact: Vec<Box<[u8]>>,
    /// The patterns whose only `*` is at the end, without that `*`.
    prefixes: Vec<Box<[u8]>>,
    others: Vec<String>,
}

impl NamePatterns {
    pub fn new(patterns: &[String]) -> Self {
        let mut sorted = Self::default();
        for pattern in patterns {
            match pattern.split_once('*') {
                None => sorted.exact.push(pattern.as_bytes().into()),
                Some((prefix, "")) => sorted.prefixes.push(prefix.as_bytes().into()),
                Some(_) => sorted.others.push(pattern.clone()),
            }
        }
        // A lone `*` settles every name, so it is tried first.
        sorted.prefixes.sort_by_key(|prefix| prefix.len());
        sorted
    }

    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.prefixes.is_empty() && self.others.is_empty()
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        // Comparing the last byte first spares a call to `memcmp` for nearly every pattern that does not match.
        let starts_with = |start: &[u8]| {
            start.last().is_none_or(|last| name.get(start.len() - 1) == Some(last) && name.starts_with(start))
        };
        self.prefixes.iter().any(|prefix| starts_with(prefix))
            || self.exact.iter().any(|exact| exact.len() == name.len() && starts_with(exact))
            || self.others.iter().any(|pattern| wildcard_matches(pattern, &String::from_utf8_lossy(name)))
    }
}

fn wildcard_matches(pattern: &str, name: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(first).and_then(|name| name.strip_suffix(last));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards() {
        for (pattern, name, expected) in [
            ("utm_*", "utm_source", true),
            ("utm_*", "utm_", true),
            ("utm_*", "xutm_", false),
            ("*", "", true),
            ("*_id", "user_id", true),
            ("a*b*c", "a-b-c", true),
            ("a*b*c", "ac", false),
            ("ab*ba", "aba", false),
            ("id", "id", true),
            ("id", "idx", false),
        ] {
            assert_eq!(NamePatterns::new(&[pattern.into()]).matches(name.as_bytes()), expected, "{pattern} {name}");
        }
    }
}
