//! What the targets share.

use http::{HeaderMap, HeaderValue, StatusCode};
use pannier::policy::head::{Head, Timing};

/// Each line of `data` that can be a field's value, under the name that its first byte picks.
pub fn fields(names: &[&'static str], data: &[u8]) -> HeaderMap {
    let field = |line: &[u8]| {
        let (choice, value) = line.split_first()?;
        Some((names[usize::from(*choice) % names.len()].parse().ok()?, HeaderValue::from_bytes(value).ok()?))
    };
    data.split(|byte| *byte == b'\n').filter_map(field).collect()
}

pub fn head(fields: &HeaderMap) -> Head {
    Head::new(StatusCode::OK, fields, Timing { requested: 1, received: 2 }, Default::default())
}
