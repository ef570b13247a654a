//! The journal of the purges that were ordered. It keeps the latest in memory for the dashboard, and writes each to the
//! log and to the file that `--purge-log` names.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use pannier_crds::purge::Strategy;
use parking_lot::Mutex;
use serde::Serialize;

use crate::clock;
use crate::store::Selection;

/// How many records stay in memory.
const KEPT: usize = 50;
/// How many of a purge's targets are named, and with how many characters each.
const NAMED: usize = 20;
const NAME_LENGTH: usize = 300;

#[derive(Clone, Serialize)]
pub struct Record {
    at: String,
    via: &'static str,
    by: String,
    strategy: Strategy,
    what: Vec<String>,
    /// How many entries the purge reached. It is `None` if the disk could not record the purge.
    entries: Option<u64>,
}

impl Record {
    pub(super) fn new(selection: &Selection, via: &'static str, by: String) -> Self {
        let mut what: Vec<_> = selection.targets.iter().take(NAMED).map(ToString::to_string).collect();
        what.extend(selection.targets.len().checked_sub(NAMED + 1).map(|more| format!("and {} more", more + 1)));
        what.extend(selection.patterns.given().map(|pattern| format!("matching {pattern}")));
        what.extend(selection.dimensions.iter().map(|id| format!("in dimension {id}")));
        what.iter_mut().for_each(|name| name.truncate(name.floor_char_boundary(NAME_LENGTH)));
        Self { at: clock::rfc3339(clock::now()), via, by, strategy: selection.strategy, what, entries: None }
    }
}

pub struct Journal {
    recent: Mutex<VecDeque<Record>>,
    file: Option<PathBuf>,
}

/// Appends a line. The file is opened for each line, so that it can be rotated.
fn append(path: &Path, line: &str) -> io::Result<()> {
    std::fs::File::options().create(true).append(true).open(path)?.write_all(line.as_bytes())
}

impl Journal {
    pub fn new(file: Option<PathBuf>) -> io::Result<Self> {
        if let Some(path) = &file {
            path.parent().map(std::fs::create_dir_all).transpose()?;
            append(path, "")?;
        }
        Ok(Self { recent: Mutex::default(), file })
    }

    pub(super) async fn add(&self, record: Record, entries: Option<u64>) {
        let record = Record { entries, ..record };
        tracing::info!(via = record.via, by = record.by, strategy = ?record.strategy, what = record.what.join(", "), entries, "purged");
        if let Some(path) = self.file.clone() {
            let line = format!("{}\n", serde_json::json!(record));
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || append(&path, &line)).await {
                tracing::warn!(%error, "cannot write the purge log");
            }
        }
        let mut recent = self.recent.lock();
        recent.truncate(KEPT - 1);
        recent.push_front(record);
    }

    /// The latest records, newest first.
    pub(super) fn recent(&self) -> Vec<Record> {
        self.recent.lock().iter().cloned().collect()
    }
}
