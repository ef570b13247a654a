//! The index's statements for eras. A purge of every response writes one row, however many there are: it begins a new era,
//! and those of the earlier ones are deleted afterwards.

use super::DiskError;
use super::index::{Index, PAGE};
use crate::store::entry::Blob;

type Result<T> = std::result::Result<T, DiskError>;

impl Index {
    /// No fewer than the responses have. An empty one stands for any.
    pub async fn hosts(&mut self) -> Result<Vec<String>> {
        Ok(sqlx::query_scalar("SELECT host FROM hosts").fetch_all(self.connection()).await?)
    }

    /// Returns how many responses there were.
    pub async fn begin_era(&mut self) -> Result<u64> {
        let ended = sqlx::query_scalar("SELECT entries FROM totals ORDER BY era DESC LIMIT 1");
        let ended = ended.fetch_one(self.connection()).await?;
        let sql = "DELETE FROM hosts; DELETE FROM totals WHERE era > 0 AND entries = 0; \
                   INSERT INTO totals (era) SELECT max(era) + 1 FROM totals";
        sqlx::raw_sql(sql).execute(self.connection()).await?;
        Ok(ended)
    }

    /// Deletes a page of the responses of earlier eras.
    pub async fn reap(&mut self) -> Result<Vec<Blob>> {
        let sql = "DELETE FROM entries WHERE id IN \
                   (SELECT id FROM entries WHERE era > 0 AND era < (SELECT max(era) FROM totals) \
                   ORDER BY era, used_at LIMIT ?) RETURNING id, length, key";
        let rows = sqlx::query_as(sql).bind(PAGE).fetch_all(self.connection()).await?;
        Ok(self.deleted(rows))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;
    use crate::policy::key::Key;
    use crate::policy::object;
    use crate::store::entry::{Content, Entry};

    #[tokio::test]
    async fn an_earlier_era_takes_room_until_it_is_reaped_and_is_never_found() {
        let dir = tempfile::tempdir().unwrap();
        let keys = [Key::from_text("/old a.test 0 "), Key::from_text("/again b.test 0 "), object::key(b"value", false)];
        let insert = async |index: &mut Index, key: &Key, id| {
            let blob = Blob { id, len: 1 << 20 };
            let entry = Entry::new(key.clone(), head(200, "cache-tag: t").into(), Content::Disk(blob));
            index.insert(&entry, blob).await.unwrap()
        };
        let mut index = Index::open(dir.path()).await.unwrap();
        for (key, id) in keys.iter().zip(1..) {
            insert(&mut index, key, id).await;
        }
        assert_eq!(index.hosts().await.unwrap(), ["a.test", "b.test"]);
        assert_eq!(index.begin_era().await.unwrap(), 2);
        assert_eq!(index.begin_era().await.unwrap(), 0);
        index.close().await;

        let mut index = Index::open(dir.path()).await.unwrap();
        assert_eq!(insert(&mut index, &keys[1], 4).await, [Blob { id: 2, len: 1 << 20 }]);
        assert_eq!(index.find(&keys).await.unwrap().iter().map(Vec::len).collect::<Vec<_>>(), [0, 1, 1]);
        assert_eq!(index.keys(&Key::with_prefix(""), 9).await.unwrap(), keys[1..2]);
        assert_eq!(index.tagged("t", 0).await.unwrap().iter().map(|(id, _)| *id).collect::<Vec<_>>(), [3, 4]);
        assert_eq!(index.census().await.unwrap().map(|census| census.keys), [1, 1]);
        assert_eq!(index.hosts().await.unwrap(), ["b.test"]);
        assert_eq!(index.footprint().await.unwrap().bodies >> 20, 3);
        assert_eq!(index.reap().await.unwrap(), [Blob { id: 1, len: 1 << 20 }]);
        assert_eq!(index.footprint().await.unwrap().bodies >> 20, 2);
    }
}
