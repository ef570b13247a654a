//! What the data directory's SQLite databases have in common.

use std::path::Path;
use std::{fs, io};

use sqlx::{Connection, SqliteConnection};

use super::DiskError;

/// A database's format is the number of its `migrations` that have run. `dir` is named if that is a newer one.
pub async fn migrate(
    connection: &mut SqliteConnection,
    migrations: &[&'static str],
    dir: &Path,
) -> Result<(), DiskError> {
    let version: u32 = sqlx::query_scalar("PRAGMA user_version").fetch_one(&mut *connection).await?;
    for migration in migrations.get(version as usize..).ok_or_else(|| DiskError::Newer(dir.into(), version))? {
        let mut transaction = connection.begin().await?;
        sqlx::raw_sql(*migration).execute(&mut *transaction).await?;
        transaction.commit().await?;
    }
    Ok(())
}

/// With its write-ahead log. This blocks.
pub fn remove(dir: &Path, name: &str) -> io::Result<()> {
    for suffix in ["", "-wal", "-shm"] {
        match fs::remove_file(dir.join(format!("{name}{suffix}"))) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(())
}
