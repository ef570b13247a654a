//! The tags by which a response can be purged.

use http::{HeaderMap, HeaderName};

/// Each field that carries tags, with its separators.
const FIELDS: [(&str, &[u8]); 8] = [
    ("surrogate-key", b" \t,"),
    ("cache-tag", b","),
    ("x-wait0-tag", b","),
    ("cache-tags", b" \t,"),
    ("x-cache-tags", b" \t,"),
    ("purge-cache-tags", b" \t,"),
    ("xkey", b" \t,"),
    ("x-magento-tags", b","),
];
/// How many of those, from the first, a CDN in front may need.
const FOR_CDNS: usize = 2;

/// A response with more tags passes uncached: stored with fewer, it would outlive a purge of the rest.
pub const MAX_TAGS: usize = 32_768;

/// Sorted, and each once.
pub fn of(headers: &HeaderMap) -> Vec<Box<str>> {
    let mut tags: Vec<Box<str>> = Vec::new();
    for (name, line) in headers {
        if let Some(separators) = separators(name) {
            let listed = line.as_bytes().split(|byte| separators.contains(byte)).map(<[u8]>::trim_ascii);
            tags.extend(listed.filter(|tag| !tag.is_empty()).map(|tag| String::from_utf8_lossy(tag).into()));
        }
    }
    tags.sort_unstable();
    tags.dedup();
    tags.shrink_to_fit();
    tags
}

/// The bytes that separate tags in the field of this name, if it is a field that lists tags. The name is in lower case.
pub fn separators(name: &(impl AsRef<[u8]> + ?Sized)) -> Option<&'static [u8]> {
    FIELDS.iter().find(|field| field.0.as_bytes() == name.as_ref()).map(|field| field.1)
}

/// The lines that list tags.
pub fn lines(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    FIELDS.iter().flat_map(|(name, _)| headers.get_all(*name)).map(|line| line.as_bytes())
}

/// Removes the fields that only this cache reads, or `all` of them.
pub fn strip(headers: &mut HeaderMap, all: bool) {
    let is_stripped =
        |name: &&HeaderName| FIELDS[if all { 0 } else { FOR_CDNS }..].iter().any(|field| field.0 == name.as_str());
    while let Some(name) = headers.keys().find(is_stripped).cloned() {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::fixtures::headers;

    #[test]
    fn reads_every_line_of_every_field() {
        let tags = of(&headers("surrogate-key: a  b, c\ncache-tag: d e,A\nx-wait0-tag: a,,f\nx-wait0-tag: g"));
        assert_eq!(tags, ["A", "a", "b", "c", "d e", "f", "g"].map(Box::from));
    }

    proptest! {
        #![proptest_config(crate::policy::fixtures::seeded())]

        #[test]
        fn every_listed_tag_comes_back(tags in prop::collection::btree_set("[a-zA-Z0-9:/_\"é-]{1,8}", 0..20)) {
            let tags: Vec<Box<str>> = tags.into_iter().map(Box::from).collect();
            for (name, separator) in [("surrogate-key", " "), ("cache-tag", ", "), ("x-wait0-tag", ",")] {
                prop_assert_eq!(&of(&headers(&format!("{name}: {}", tags.join(separator)))), &tags);
            }
        }
    }
}
