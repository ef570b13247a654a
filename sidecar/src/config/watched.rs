//! A file that is read again when it changes.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::metrics;

/// Polling sees through symlink swaps and network file systems, which change notifications do not.
const POLL: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct FileError {
    path: PathBuf,
    problem: String,
}

pub struct Watched<T> {
    path: PathBuf,
    parse: fn(&[u8]) -> Result<T, String>,
    /// A missing file reads as an empty one.
    is_optional: bool,
    content: Result<Vec<u8>, String>,
}

impl<T> Watched<T> {
    pub async fn open(path: &Path, is_optional: bool, parse: fn(&[u8]) -> Result<T, String>) -> Self {
        Self { path: path.to_owned(), parse, is_optional, content: read(path, is_optional).await }
    }

    pub fn value(&self) -> Result<T, FileError> {
        let parsed = self.content.as_deref().map_err(String::clone).and_then(self.parse);
        parsed.map_err(|problem| FileError { path: self.path.clone(), problem })
    }

    /// Applies each new content once it has held still for one poll, so that a file is not read while half written.
    pub async fn follow(mut self, what: &str, apply: impl Fn(T)) {
        let mut previous = None;
        loop {
            tokio::time::sleep(POLL).await;
            let content = read(&self.path, self.is_optional).await;
            if content != self.content && previous.as_ref() == Some(&content) {
                self.content = content.clone();
                let applied = self.value().map(&apply);
                metrics::CONFIG_REJECTED.with_label_values(&[what]).set(applied.is_err().into());
                match applied {
                    Ok(()) => tracing::info!("{what} reloaded"),
                    Err(error) => tracing::error!("keeping the last good {what}: {error}"),
                }
            }
            previous = Some(content);
        }
    }
}

async fn read(path: &Path, is_optional: bool) -> Result<Vec<u8>, String> {
    match tokio::fs::read(path).await {
        Err(error) if is_optional && error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        read => read.map_err(|error| format!("cannot be read: {error}")),
    }
}
