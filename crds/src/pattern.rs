//! Regular expressions from users. Matching takes time in proportion to the text, and their size is bounded.

use regex::bytes::{Regex, RegexBuilder};

const MAX_TEXT: usize = 16 << 10;
const MAX_COMPILED: usize = 256 << 10;

pub fn regex(text: &str) -> Result<Regex, String> {
    if text.len() > MAX_TEXT {
        return Err(format!("a pattern of {} bytes is too long; keep it to {MAX_TEXT}", text.len()));
    }
    let built = RegexBuilder::new(text).unicode(false).size_limit(MAX_COMPILED).dfa_size_limit(MAX_COMPILED).build();
    built.map_err(|error| {
        let why = error.to_string();
        format!(
            "{text:?} is not a usable pattern: {}",
            why.lines().last().unwrap_or_default().trim_start_matches("error: ")
        )
    })
}
