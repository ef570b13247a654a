//! Says what tells the variants of one page apart, without showing a credential or a cookie that is not in the key.
//!
//! Each value that is not shown gets a number in its place, which means nothing outside one answer.

use http::header::{ACCEPT_ENCODING, COOKIE};
use http::{HeaderName, HeaderValue};

use crate::policy::vary::VariantSelector;
use crate::store::Entry;

/// The values that have been given a number so far.
#[derive(Default)]
pub struct HiddenValues(Vec<String>);

impl HiddenValues {
    fn label(&mut self, value: String) -> String {
        let place = self.0.iter().position(|known| *known == value).unwrap_or_else(|| {
            self.0.push(value);
            self.0.len() - 1
        });
        format!("[hidden {}]", place + 1)
    }

    /// What selects the entry besides its recipe: its coding, and the headers of which only a digest is kept.
    pub fn also_selected_by(&mut self, entry: &Entry) -> Vec<String> {
        let (variant, recipe) = (&entry.head.variant, &entry.head.provenance.recipe);
        let mut headers = recipe.headers();
        let mut lines = Vec::new();
        if let Some(coding) = variant.coding {
            headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(coding.name()));
            lines.push(format!("{ACCEPT_ENCODING}: {}", coding.name()));
        }
        let target = entry.key.url().target();
        let spelling = recipe.spelling().unwrap_or_default();
        let by_recipe = VariantSelector { target: &target, spelling, ..VariantSelector::of(&headers) };
        let is_unstated = |name: &&HeaderName| !headers.contains_key(*name);
        if recipe.is_repeatable() && by_recipe.matches(variant) {
            lines.extend(variant.names.iter().filter(is_unstated).map(|name| format!("{name}: none")));
            return lines;
        }
        // A recipe has only the keyed cookies, so the others may still be what differs.
        let unknown = variant.names.iter().filter(|name| is_unstated(name) || *name == COOKIE);
        let mut names: Vec<_> = unknown.map(HeaderName::as_str).collect();
        if names.is_empty() || !recipe.is_repeatable() {
            names.push("other headers");
        }
        let label = self.label(format!("{} {:?}", entry.key.as_str(), variant.digest));
        lines.push(format!("{}: {label}", names.join(" and ")));
        lines
    }
}
