//! The manual's pages, and the samples in them.

use std::path::{Path, PathBuf};

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

pub fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

/// Each with its text.
pub fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(ROOT);
    let all = crate::sidecar::files(&root.join("docs"))
        .into_iter()
        .chain(["README.md", "CONTRIBUTING.md"].map(|name| root.join(name)));
    let pages = all.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

/// The fenced blocks of that language.
pub fn blocks(text: &str, language: &str) -> Vec<String> {
    let fenced = text.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned())).collect()
}

pub fn yaml_samples() -> Vec<String> {
    pages().iter().flat_map(|(_, text)| blocks(text, "yaml")).collect()
}
