//! Which pages have proved shareable. This outlasts a purge of the page, and is forgotten at a restart.
//!
//! A request that carries something which its rule ignores can go to the application in two forms: as the visitor sent
//! it, or clean. For a page that is known to be shareable, the clean form alone does. An unknown page gets the visitor's
//! own request first, because the page may be a one-time link, which must not be spent on a fetch that is thrown away.

use std::hash::{BuildHasher, RandomState};

use parking_lot::Mutex;

use crate::clock::Millis;
use crate::policy::key::Key;

/// How many pages are remembered. A page takes the place of an earlier one with the same hash, which then costs two
/// fetches once more.
const PLACES: usize = 1 << 15;
/// How long a page gets no clean fetch, after two in a row could not be stored.
const PAUSE: Millis = 30_000;

/// A page, for anonymous requests or for personal ones. A page can be shareable among the first and not the second.
#[derive(Clone, Copy)]
pub struct PageId<'a> {
    pub key: &'a Key,
    pub is_personal: bool,
}

/// How the latest fetches of a page have gone.
#[derive(Clone, Copy, PartialEq)]
enum Record {
    Shareable,
    /// The last clean fetch could not be stored.
    Failed,
    /// A visitor's own response has looked shareable since a failure, so one more clean fetch is tried.
    OnTrial,
    /// That trial has failed too, so no clean fetch is made until this second since the epoch.
    Paused {
        until: u32,
    },
}

#[derive(Clone, Copy)]
struct Place {
    /// The part of the page's hash that did not choose the place.
    fingerprint: u32,
    record: Record,
}

#[derive(Default)]
pub struct ShareablePages {
    /// Empty until the first page is noted, so that a sidecar whose rules ignore nothing does not pay for it.
    places: Mutex<Vec<Option<Place>>>,
    hasher: RandomState,
}

impl ShareablePages {
    /// Whether a clean fetch of the page is expected to be stored. It is `None` if nothing is known of the page.
    pub fn is_shareable(&self, page: PageId) -> Option<bool> {
        let (index, fingerprint) = self.locate(page);
        let place = (*self.places.lock().get(index)?).filter(|place| place.fingerprint == fingerprint)?;
        Some(matches!(place.record, Record::Shareable | Record::OnTrial))
    }

    pub fn note_stored(&self, page: PageId) {
        self.update(page, |_| Record::Shareable);
    }

    /// Notes that a visitor's own response could have been stored, had its request been clean. Returns whether a clean
    /// fetch is worth making.
    pub fn note_promising(&self, page: PageId, now: Millis) -> bool {
        let record = self.update(page, |record| match record {
            None | Some(Record::Shareable) => Record::Shareable,
            Some(Record::Paused { until }) if seconds(now) < until => Record::Paused { until },
            Some(_) => Record::OnTrial,
        });
        !matches!(record, Record::Paused { .. })
    }

    /// Notes that a clean fetch gave nothing to share. A page may be shareable only with what the rule ignores, or be too
    /// large to store. The pause keeps such a page from costing two fetches for every visitor.
    pub fn note_failed(&self, page: PageId, now: Millis) {
        self.update(page, |record| match record {
            Some(Record::OnTrial | Record::Paused { .. }) => Record::Paused { until: seconds(now + PAUSE) },
            _ => Record::Failed,
        });
    }

    fn locate(&self, PageId { key, is_personal }: PageId) -> (usize, u32) {
        let hash = self.hasher.hash_one((key.path(), key.host(), key.query(), is_personal));
        (hash as usize % PLACES, (hash >> 32) as u32)
    }

    fn update(&self, page: PageId, next: impl FnOnce(Option<Record>) -> Record) -> Record {
        let (index, fingerprint) = self.locate(page);
        let mut places = self.places.lock();
        places.resize(PLACES, None);
        let record = next(places[index].filter(|place| place.fingerprint == fingerprint).map(|place| place.record));
        places[index] = Some(Place { fingerprint, record });
        record
    }
}

fn seconds(time: Millis) -> u32 {
    (time / 1000) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::T0;

    #[test]
    fn a_page_whose_clean_fetches_keep_failing_is_tried_twice_and_then_once_after_each_pause() {
        let pages = ShareablePages::default();
        let key = Key::from_text("/p shop.test 0 ");
        let page = PageId { key: &key, is_personal: false };
        assert_eq!(pages.is_shareable(page), None);
        let mut tried_at = Vec::new();
        for second in 0..70 {
            if pages.note_promising(page, T0 + second * 1000) {
                assert_eq!(pages.is_shareable(page), Some(true));
                tried_at.push(second);
                pages.note_failed(page, T0 + second * 1000);
            }
            assert_eq!(pages.is_shareable(page), Some(false));
        }
        assert_eq!(tried_at, [0, 1, 31, 61]);

        pages.note_stored(page);
        assert_eq!(pages.is_shareable(page), Some(true));
        assert_eq!(pages.is_shareable(PageId { is_personal: true, ..page }), None);
    }
}
