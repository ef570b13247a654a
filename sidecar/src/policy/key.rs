//! The cache key.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use pannier_crds::route::{QueryFilter, Rule};
use pannier_crds::url::Url;

use super::patterns::NamePatterns;
use super::vary::{Digest, digest};

/// A longer path and query pass uncached.
pub const MAX_TARGET: usize = 8192;

/// The host in the keys of a route that ignores it.
pub const ANY_HOST: &str = "*";

/// Starts the key of each of the application's own values. It sorts after the key of every response, so no purge of
/// responses reaches a value.
pub const OBJECT_PREFIX: char = '\x7f';

/// `PATH HOST SETTINGS QUERY`, of which no part holds a space. The path leads so that every purge but one by tag is a
/// range of keys. `SETTINGS` stands for the rule's key and bypass settings, so an entry is a miss once they differ.
/// ` dN` follows for a dimension, ` kHASH` for a keyed copy and ` sN` for a slice, so that whatever purges the page purges
/// those too. A *keyed copy* is the page for one set of values of the rule's keyed cookies, headers and language.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Key {
    /// The first bytes of the text, as numbers that sort like those bytes. They settle most comparisons in an index, which
    /// then need not fetch the text from memory.
    start: [u64; 2],
    text: Arc<str>,
    /// A miss looks its key up in a dozen tables, so the text is hashed only once.
    hash: u64,
}

/// Hashes the text of keys with a secret, so that no visitor can choose URLs that collide.
static TEXT_HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// The hasher for tables of keys. It can be a quick one, because a key gives it nothing but a secret hash.
pub type KeyHasher = foldhash::fast::RandomState;

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

/// The part of a key that comes from its rule.
#[derive(Clone, Debug)]
pub struct Keying {
    /// The parameters that are in the key if `keeps_listed`, and otherwise those that are left out.
    parameters: NamePatterns,
    keeps_listed: bool,
    sorts_query: bool,
    settings: String,
    ignores_host: bool,
}

impl Keying {
    pub fn new(rule: &Rule, ignores_host: bool) -> Self {
        let (kind, parameters) = match &rule.query {
            QueryFilter::All => ("all", &[][..]),
            QueryFilter::Ignore(names) => ("ignore", &names[..]),
            QueryFilter::Keep(names) => ("keep", &names[..]),
        };
        let mut lines = vec![kind.to_owned()];
        lines.extend(parameters.iter().map(|name| format!("query {name}")));
        lines.extend(rule.bypass_cookies.iter().map(|name| format!("cookie {name}")));
        lines.extend(rule.bypass_headers.iter().map(|name| format!("header {name}")));
        // These add no line unless they are set, so that a rule without them keeps the keys that it has stored.
        lines.extend(rule.cookies.key.iter().map(|name| format!("keyed-cookie {name}")));
        lines.extend(rule.cookies.ignore.iter().map(|name| format!("ignored-cookie {name}")));
        lines.extend(rule.headers.key.iter().map(|name| format!("keyed-header {name}")));
        lines.extend(rule.headers.ignore.iter().map(|name| format!("ignored-header {name}")));
        lines.extend(rule.languages.iter().enumerate().map(|(place, tag)| format!("language {place} {tag}")));
        lines.extend(rule.sorts_query.then(|| "sort".to_owned()));
        lines.extend(rule.ignore_set_cookie.then(|| "ignore-set-cookie".to_owned()));
        lines.sort_unstable();
        let settings = u128::from_be_bytes(digest(lines.join("\n").as_bytes())) >> 64;
        Self {
            parameters: NamePatterns::new(parameters),
            keeps_listed: matches!(rule.query, QueryFilter::Keep(_)),
            sorts_query: rule.sorts_query,
            settings: format!("{settings:016x}"),
            ignores_host,
        }
    }

    pub fn key(&self, url: &Url) -> Key {
        let host = if self.ignores_host { ANY_HOST } else { &url.host };
        Key::from_text(&[&url.path, host, &self.settings, &self.keyed_query(&url.query)].join(" "))
    }

    fn keyed_query<'a>(&self, query: &'a str) -> Cow<'a, str> {
        if query.is_empty() || !self.changes_queries() {
            return query.into();
        }
        let name = |parameter: &&'a str| parameter.split('=').next().unwrap_or_default();
        let is_keyed = |parameter: &&'a str| self.parameters.matches(name(parameter).as_bytes()) == self.keeps_listed;
        let mut keyed: Vec<_> = query.split('&').filter(is_keyed).collect();
        if self.sorts_query {
            // The sort is stable, because the order of the values of one name has a meaning.
            keyed.sort_by_key(name);
        }
        keyed.join("&").into()
    }

    /// Whether the key of some URL has another query than that URL.
    pub fn changes_queries(&self) -> bool {
        self.keeps_listed || self.sorts_query || !self.parameters.is_empty()
    }
}

impl Key {
    /// A key that was stored, or a bound on keys.
    pub fn from_text(text: &str) -> Self {
        let mut first_bytes = [0; 16];
        let count = text.len().min(first_bytes.len());
        first_bytes[..count].copy_from_slice(&text.as_bytes()[..count]);
        let start = u128::from_be_bytes(first_bytes);
        Self { start: [(start >> 64) as u64, start as u64], text: text.into(), hash: TEXT_HASHER.hash_one(text) }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    fn part(&self, index: usize) -> &str {
        let mut spaces = memchr::memchr_iter(b' ', self.text.as_bytes());
        let start = match index.checked_sub(1) {
            Some(spaces_before) => spaces.nth(spaces_before).map_or(self.text.len(), |space| space + 1),
            None => 0,
        };
        &self.text[start..spaces.next().unwrap_or(self.text.len())]
    }

    pub fn path(&self) -> &str {
        self.part(0)
    }

    pub fn host(&self) -> &str {
        self.part(1)
    }

    /// Stands for the settings of the rule under which the key was made.
    pub fn settings(&self) -> &str {
        self.part(2)
    }

    pub fn query(&self) -> &str {
        self.part(3)
    }

    pub fn url(&self) -> Url {
        Url { host: self.host().into(), path: self.path().into(), query: self.query().into() }
    }

    pub fn in_dimension(self, id: u32) -> Self {
        if id == 0 { self } else { Self::from_text(&format!("{} d{id}", self.text)) }
    }

    pub fn dimension(&self) -> u32 {
        self.part(4).strip_prefix('d').and_then(|id| id.parse().ok()).unwrap_or(0)
    }

    /// The key of one keyed copy of this page, or this key itself for the default copy.
    pub fn of_copy(self, copy: Option<Digest>) -> Self {
        let Some(copy) = copy else { return self };
        Self::from_text(&format!("{} k{:032x}", self.text, u128::from_be_bytes(copy)))
    }

    /// The key of the default copy, if this is that of a keyed copy.
    pub fn default_copy(&self) -> Self {
        let is_keyed_copy = self.text.split(' ').skip(4).last().is_some_and(|part| part.starts_with('k'));
        let page = self.text.rsplit_once(' ').filter(|_| is_keyed_copy);
        page.map_or_else(|| self.clone(), |(page, _)| Self::from_text(page))
    }

    /// The keys of this page's keyed copies, and of their slices.
    pub fn keyed_copies(&self) -> Range<Self> {
        Self::with_prefix(&format!("{} k", self.text))
    }

    pub fn slice(&self, index: u64) -> Self {
        Self::from_text(&format!("{} s{index}", self.text))
    }

    /// Whether it is that of one of the application's own values.
    pub fn is_object(&self) -> bool {
        self.text.starts_with(OBJECT_PREFIX)
    }

    pub fn is_slice(&self) -> bool {
        (4..).map(|index| self.part(index)).take_while(|part| !part.is_empty()).any(|part| part.starts_with('s'))
    }

    /// The key of the page, if this is that of a slice.
    pub fn whole(&self) -> Self {
        let page = self.is_slice().then(|| self.text.rsplit_once(' ')).flatten();
        page.map_or_else(|| self.clone(), |(page, _)| Self::from_text(page))
    }

    /// This key, with its dimensions, keyed copies and slices.
    pub fn family(&self) -> Range<Self> {
        self.clone()..Self::from_text(&format!("{}!", self.text))
    }

    /// A bound that sorts right after this key.
    pub fn successor(&self) -> Self {
        Self::from_text(&format!("{}\x01", self.text))
    }

    /// The keys whose path starts with `prefix`.
    pub fn with_prefix(prefix: &str) -> Range<Self> {
        // Keys are printable ASCII, all of which sorts before DEL.
        Self::from_text(prefix)..Self::from_text(&format!("{prefix}\x7f"))
    }

    /// The keys of `path`, on any host and with any query.
    pub fn with_path(path: &str) -> Range<Self> {
        Self::with_prefix(&format!("{path} "))
    }

    /// This key's family, and the keys of its host and path under any other settings. One of those could be this URL again
    /// once the rule is changed back, and only its settings' digest is known.
    pub fn and_former(&self) -> [Range<Self>; 3] {
        let page = format!("{} {} ", self.path(), self.host());
        let any = Self::with_prefix(&page);
        let current = Self::with_prefix(&format!("{page}{}", self.settings()));
        [any.start..current.start, self.family(), current.end..any.end]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::rule;

    fn key(url: &str, query: QueryFilter) -> Key {
        Keying::new(&Rule { query, ..Rule::default() }, false).key(&Url::parse(url).unwrap())
    }

    #[test]
    fn keys_sort_as_their_texts_do() {
        let ends = ["", "\0", "\x01", " ", "a", "ab", "b", "\x7f", "é"];
        let texts: Vec<_> = (0..18).flat_map(|length| ends.map(|end| "a".repeat(length) + end)).collect();
        for one in &texts {
            for other in &texts {
                assert_eq!(Key::from_text(one).cmp(&Key::from_text(other)), one.cmp(other), "{one:?} {other:?}");
            }
        }
    }

    #[test]
    fn the_rule_decides_which_parameters_count() {
        let query = |filter| key("http://a/p?utm_x=1&page=2&flag", filter).query().to_owned();
        assert_eq!(query(QueryFilter::All), "utm_x=1&page=2&flag");
        assert_eq!(query(QueryFilter::Ignore(vec!["utm_*".into()])), "page=2&flag");
        assert_eq!(query(QueryFilter::Keep(vec!["page".into()])), "page=2");
        assert_eq!(query(QueryFilter::Keep(vec![])), "");
    }

    #[test]
    fn sorting_keeps_the_order_of_one_name_s_values() {
        let keying = Keying::new(&rule("{query: {sort: true, ignore: [utm]}}"), false);
        assert_eq!(keying.key(&Url::parse("http://a/?b=2&utm=1&a-b&b=1&a=3").unwrap()).query(), "a=3&a-b&b=2&b=1");
    }

    #[test]
    fn a_keyed_copy_and_its_slices_belong_to_their_page_and_keep_their_dimension() {
        let page = key("http://a/p?k", QueryFilter::All);
        assert_eq!(page.default_copy(), page);
        for dimension in [0, 3] {
            let in_dimension = page.clone().in_dimension(dimension);
            let copy = in_dimension.clone().of_copy(Some([7; 16]));
            assert!(page.family().contains(&copy.slice(1)) && in_dimension.keyed_copies().contains(&copy));
            assert_eq!((copy.dimension(), copy.default_copy(), copy.slice(1).whole()), (dimension, in_dimension, copy));
        }
    }

    #[test]
    fn a_url_s_ranges_hold_it_under_any_settings_and_spare_its_neighbours() {
        let ranges = key("http://a/p?id=1", QueryFilter::All).and_former();
        let held = |url, filter: QueryFilter| ranges.iter().any(|range| range.contains(&key(url, filter.clone())));
        assert!(held("http://a/p?id=1", QueryFilter::All));
        for n in 0..20 {
            assert!(held("http://a/p?id=1", QueryFilter::Keep(vec![n.to_string()])));
        }
        for url in ["http://a/p?id=10", "http://a/p", "http://ab/p?id=1", "http://a/pp?id=1"] {
            assert!(!held(url, QueryFilter::All), "{url}");
        }
    }
}
