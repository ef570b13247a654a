//! One purge's way through the index. A large one commits as it goes, which bounds the write-ahead log.

use std::collections::HashSet;

use pannier_crds::purge::Strategy;

use super::{Applier, BATCH, Result};
use crate::store::entry::Identity;
use crate::store::purge::Purge;
use crate::store::span::Span;

impl Applier {
    /// Returns how many entries it reached besides those `counted`.
    pub(super) async fn purge(&mut self, purge: &Purge, counted: &HashSet<Identity>) -> Result<u64> {
        if purge.may_empty() && self.index.hosts().await?.iter().all(|host| purge.empties(host)) {
            let in_both = self.index.count(counted).await?;
            self.is_reaped = false;
            return Ok(self.index.begin_era().await?.saturating_sub(in_both));
        }
        let mut reached = 0;
        for span in &purge.spans {
            let (mut key, mut variant) = (span.keys.start.clone(), Vec::new());
            while let page = self.index.between(&key, &variant, &span.keys.end).await?
                && let Some((_, last)) = page.last()
            {
                (key, variant) = (last.0.clone(), last.1.to_vec());
                reached += self.purge_page(purge, Some(span), &page, counted).await?;
            }
        }
        for tag in &purge.tags {
            let mut after = 0;
            while let page = self.index.tagged(tag, after).await?
                && let Some((last, _)) = page.last()
            {
                after = *last;
                reached += self.purge_page(purge, None, &page, counted).await?;
            }
        }
        Ok(reached)
    }

    async fn purge_page(
        &mut self,
        purge: &Purge,
        span: Option<&Span>,
        page: &[(u64, Identity)],
        counted: &HashSet<Identity>,
    ) -> Result<u64> {
        let mut selected = Vec::new();
        for row @ (id, (key, _)) in page.iter().filter(|(_, (key, _))| purge.reaches(span, key, None)) {
            let head = if purge.needs_heads() { self.index.head(*id).await? } else { None };
            if head.as_ref().is_none_or(|head| purge.reaches(span, key, Some(head))) {
                head.inspect(|head| purge.list(key, head));
                selected.push(row);
            }
        }
        let ids: Vec<u64> = selected.iter().map(|(id, _)| *id).collect();
        match purge.strategy {
            Strategy::Hard => self.unlinked.extend(self.index.delete(&ids).await?),
            Strategy::Soft => self.index.expire(&ids, purge.at).await?,
        }
        if ids.len() > BATCH {
            self.checkpoint().await?;
        }
        Ok(selected.iter().filter(|(_, identity)| !counted.contains(identity)).count() as u64)
    }
}
