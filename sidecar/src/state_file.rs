//! A small JSON file in the data directory, with the version of its format. It is replaced whole or not at all.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub struct StateFile {
    /// `None` without a disk.
    path: Option<PathBuf>,
    version: u32,
}

impl StateFile {
    pub fn new(dir: Option<PathBuf>, name: &str, version: u32) -> Self {
        Self { path: dir.map(|dir| dir.join(name)), version }
    }

    /// `None` if it is missing, damaged or of another version. Its owner must be safe without it.
    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        let mut file: Value = serde_json::from_slice(&std::fs::read(self.path.as_ref()?).ok()?).ok()?;
        serde_json::from_value(file.get_mut("state")?.take()).ok().filter(|_| file["version"] == self.version)
    }

    /// Says whether it is durable. If it is not, the old content is removed, as far as that can be done.
    pub async fn write(&self, state: &impl Serialize) -> bool {
        self.replace(state, true).await
    }

    /// The same, but a power cut can leave the old content or none.
    pub async fn write_unsynced(&self, state: &impl Serialize) -> bool {
        self.replace(state, false).await
    }

    async fn replace(&self, state: &impl Serialize, syncs: bool) -> bool {
        let Some(path) = self.path.clone() else { return false };
        let text = json!({"version": self.version, "state": state}).to_string();
        let written = tokio::task::spawn_blocking(move || {
            replace(&path, text.as_bytes(), syncs).inspect_err(|error| {
                tracing::warn!(%error, "cannot write {}", path.display());
                let _ = std::fs::remove_file(&path);
            })
        });
        matches!(written.await, Ok(Ok(())))
    }
}

/// This blocks.
pub fn replace(path: &Path, content: &[u8], syncs: bool) -> io::Result<()> {
    let new = path.with_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&new)?;
    file.write_all(content)?;
    if syncs {
        file.sync_all()?;
    }
    std::fs::rename(new, path)?;
    if syncs { File::open(path.parent().unwrap_or(path))?.sync_all() } else { Ok(()) }
}
