//! A fault in a spec, named by its field.

use std::time::Duration;

use crate::units;

/// A field that cannot be used, with what is wrong and how to fix it.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct Invalid {
    /// The path from the top of the resource, such as `spec.rules[0].ttl`.
    pub field: String,
    pub problem: String,
}

impl Invalid {
    pub fn new(field: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { field: field.into(), problem: problem.into() }
    }
}

/// Parses each item of the list `field`, which may hold `limit` of them.
pub(crate) fn parse_each<T>(
    field: &str,
    items: &[String],
    limit: usize,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, Invalid> {
    at_most(field, items.len(), limit)?;
    let parse = |(i, item): (usize, &String)| parse(item).map_err(|why| Invalid::new(format!("{field}[{i}]"), why));
    items.iter().enumerate().map(parse).collect()
}

pub(crate) fn duration(field: &str, text: Option<&str>) -> Result<Option<Duration>, Invalid> {
    text.map(units::duration).transpose().map_err(|why| Invalid::new(field, why))
}

pub(crate) fn at_most(field: &str, count: usize, limit: usize) -> Result<(), Invalid> {
    if count > limit {
        return Err(Invalid::new(field, format!("has {count} items; keep it to {limit}")));
    }
    Ok(())
}
