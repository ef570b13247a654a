//! The names and paths that may be shown.
//!
//! A visitor's value can hide in a name, as in `cart_8f3a91`, or in a path, as in `/users/alice`. So a sample refers to
//! each name and path by a keyed hash, and the text is kept only once several visitors have sent it.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

use crate::advice::summary::{Kind, Name};
use crate::clock::Millis;

/// How many visitors must have sent a name or a path before it is shown.
const ENOUGH_VISITORS: usize = 3;
/// How many requests are enough in place of that, for a plain word. Someone who tries a site alone is one visitor.
const ENOUGH_REQUESTS: u32 = 5;
/// So many names with one stem are a *family*. A member of a family is shown only when as many visitors have sent it.
const FAMILY: usize = 8;
/// A longer name or path is never kept.
const MAX_TEXT: usize = 96;
/// How many segments of a path can be shown.
const MAX_SEGMENTS: usize = 4;
/// A word that has not been seen for a day is the first to make room.
const STALE: Millis = 86_400_000;
/// The most that one word takes, with its text and the spare room of its table.
const WORD_BYTES: usize = 2 * size_of::<(u64, Word)>() + MAX_TEXT + 32;

/// A hash whose key is drawn at the start of the process, and is never stored or sent.
pub fn keyed_hash(value: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(value)
}

/// Refers to a name without holding its text.
#[derive(Clone, Copy)]
pub struct NameId {
    pub kind: Kind,
    pub whole: u64,
    stem: u64,
}

/// Refers to a path without holding its text.
#[derive(Clone, Copy, Default)]
pub struct PathId {
    /// The first segment, the first two, and so on.
    prefixes: [u64; MAX_SEGMENTS],
    segments: u16,
    ends_with_slash: bool,
}

/// Who sent a name or a path, and when.
#[derive(Clone, Copy)]
pub struct Sender {
    pub visitor: u32,
    pub at: Millis,
}

/// The first few distinct members of a set.
#[derive(Clone, Copy, Default)]
struct FirstFew {
    members: [u16; FAMILY],
    count: u8,
}

impl FirstFew {
    fn add(&mut self, hash: u64) {
        let member = hash as u16;
        if self.len() < FAMILY && !self.members[..self.len()].contains(&member) {
            self.members[self.len()] = member;
            self.count += 1;
        }
    }

    fn len(&self) -> usize {
        self.count.into()
    }
}

/// A name, the stem of some names, or the start of a path.
#[derive(Clone, Default)]
struct Word {
    text: Option<Box<str>>,
    is_plain: bool,
    requests: u32,
    last_seen: Millis,
    visitors: FirstFew,
    /// For a stem, the names that start with it.
    names: FirstFew,
}

impl Word {
    /// Whether a name may be shown whole, given how many names have its stem.
    fn is_safe_name(&self, namesakes: usize) -> bool {
        let needed = if namesakes >= FAMILY { FAMILY } else { ENOUGH_VISITORS };
        self.visitors.len() >= needed || (self.is_plain && self.requests >= ENOUGH_REQUESTS && namesakes <= 1)
    }

    fn is_common(&self) -> bool {
        self.visitors.len() >= ENOUGH_VISITORS || self.requests >= ENOUGH_REQUESTS
    }

    fn keep(&mut self, text: impl FnOnce() -> String) {
        if self.text.is_none() {
            self.text = Some(text()).filter(|text| text.len() <= MAX_TEXT).map(Into::into);
        }
    }
}

#[derive(Clone, Default)]
pub struct Vocabulary {
    words: HashMap<u64, Word>,
}

impl Vocabulary {
    fn note(&mut self, id: u64, sender: Sender) -> &mut Word {
        let word = self.words.entry(id).or_default();
        word.requests = word.requests.saturating_add(1);
        word.last_seen = sender.at;
        word.visitors.add(sender.visitor.into());
        word
    }

    /// Notes a name that came with `value`. Without a value, what looks like a name may be a value, and is never shown.
    pub fn note_name(&mut self, kind: Kind, name: &[u8], value: Option<&[u8]>, sender: Sender) -> NameId {
        let token_start = token_start(name);
        let stem = &name[..token_start.unwrap_or_else(|| first_word(name).len())];
        let id = NameId { kind, whole: keyed_hash((kind, name)), stem: keyed_hash((stem, kind, "*")) };
        // Base64 ends with `=`.
        let is_padding = |value: &[u8]| token_start.is_some() && value.iter().all(|byte| *byte == b'=');
        if value.is_none_or(is_padding) || name.is_empty() {
            return id;
        }
        let mut namesakes = 0;
        if stem != name {
            let word = self.note(id.stem, sender);
            word.names.add(id.whole);
            namesakes = word.names.len();
            if !stem.is_empty() && word.is_common() {
                word.keep(|| printable(stem) + "*");
            }
        }
        let word = self.note(id.whole, sender);
        word.is_plain = token_start.is_none();
        // Headers are named by programs, and most of their names start alike.
        if word.is_safe_name(if kind == Kind::Header { 0 } else { namesakes }) {
            word.keep(|| printable(name));
        }
        id
    }

    pub fn name(&self, id: NameId) -> Name {
        let stem = self.words.get(&id.stem).filter(|_| id.kind != Kind::Header);
        let namesakes = stem.map_or(0, |stem| stem.names.len());
        let whole = self.words.get(&id.whole);
        let safe = whole.filter(|word| word.is_safe_name(namesakes)).and_then(|word| word.text.as_deref());
        // A plain name that is merely rare is not a member of a family.
        let is_member = namesakes > 1 || whole.is_some_and(|word| !word.is_plain);
        let text = safe.or_else(|| stem.filter(|_| is_member)?.text.as_deref());
        Name { kind: id.kind, text: text.unwrap_or_default().to_owned() }
    }

    /// Notes a path. Only a request whose page `is_public` counts towards showing more than the first segment.
    pub fn note_path(&mut self, path: &str, is_public: bool, sender: Sender) -> PathId {
        let inner = path.strip_prefix('/').unwrap_or(path);
        let mut id = PathId { ends_with_slash: path.ends_with('/'), ..PathId::default() };
        if inner.is_empty() {
            return id;
        }
        let mut prefix = String::new();
        for (depth, segment) in inner.strip_suffix('/').unwrap_or(inner).split('/').take(MAX_SEGMENTS + 1).enumerate() {
            id.segments += 1;
            let Some(place) = id.prefixes.get_mut(depth) else { break };
            let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~:".contains(&byte);
            let is_shown = segment.bytes().all(is_safe) && token_start(segment.as_bytes()).is_none();
            prefix.extend(["/", if is_shown { segment } else { "*" }]);
            *place = keyed_hash(&prefix);
            if depth == 0 || is_public {
                let word = self.note(*place, sender);
                if word.visitors.len() >= ENOUGH_VISITORS || (depth == 0 && word.is_common()) {
                    word.keep(|| prefix.clone());
                }
            }
        }
        id
    }

    /// As much of the path as may be shown, as a pattern that matches the path.
    pub fn path(&self, id: PathId) -> String {
        let segments = usize::from(id.segments);
        let texts = id.prefixes.iter().take(segments).map_while(|prefix| self.words.get(prefix)?.text.as_deref());
        let (shown, text) = (1..).zip(texts).last().unwrap_or((0, ""));
        let rest = if shown < segments { "/**" } else { if id.ends_with_slash { "/" } else { "" } };
        format!("{text}{rest}")
    }

    /// Makes room if the words may take more than `bytes`. The words that were seen least go, so a flood of new words
    /// only displaces itself.
    pub fn fit(&mut self, bytes: usize, now: Millis) {
        let most = bytes / WORD_BYTES;
        if self.words.len() <= most {
            return;
        }
        let rank = |word: &Word| (word.last_seen + STALE > now, word.requests, word.last_seen);
        let mut words: Vec<_> = self.words.drain().collect();
        words.sort_unstable_by_key(|(_, word)| std::cmp::Reverse(rank(word)));
        self.words = words.into_iter().take(most * 3 / 4).collect();
    }
}

/// The name up to and with the separator after its first word, or else the whole name.
fn first_word(name: &[u8]) -> &[u8] {
    let start = name.iter().position(u8::is_ascii_alphanumeric).unwrap_or(name.len());
    let separator = name[start..].iter().position(|byte| !byte.is_ascii_alphanumeric());
    separator.map_or(name, |length| &name[..=start + length])
}

/// Whether a value is long, or looks like an identifier.
pub fn looks_secret(value: &[u8]) -> bool {
    value.len() >= 20 || (value.len() >= 8 && token_start(value).is_some())
}

/// Where the first run of letters and digits starts that looks like an identifier and not like a word.
fn token_start(text: &[u8]) -> Option<usize> {
    let mut start = 0;
    for run in text.split(|byte| !byte.is_ascii_alphanumeric()) {
        let count =
            |is_change: fn(&u8, &u8) -> bool| run.windows(2).filter(|pair| is_change(&pair[0], &pair[1])).count();
        let digits = run.iter().filter(|byte| byte.is_ascii_digit()).count();
        let digit_edges = count(|a, b| a.is_ascii_digit() != b.is_ascii_digit());
        let humps = count(|a, b| a.is_ascii_lowercase() && b.is_ascii_uppercase());
        if digits > 3 || digit_edges > 2 || humps > 3 || run.len() > 20 {
            // Drupal's `SESS` is followed by hexadecimal digits, with no separator.
            let capitals = run.iter().take_while(|byte| byte.is_ascii_uppercase()).count();
            let is_prefixed =
                capitals >= 4 && run[capitals..].iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
            return Some(start + if is_prefixed && capitals < run.len() { capitals } else { 0 });
        }
        start += run.len() + 1;
    }
    None
}

/// Escapes every byte that a terminal would act on, or that would make a pattern of the name.
fn printable(name: &[u8]) -> String {
    let escape = |byte: &u8| match byte {
        b' '..=b'~' if !b"*\\".contains(byte) => char::from(*byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    name.iter().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visitor(visitor: u32) -> Sender {
        Sender { visitor, at: 0 }
    }

    /// How the first cookie is shown, after each visitor has sent a name ten times.
    fn shown(names: &[&[u8]], value: Option<&[u8]>) -> String {
        let mut vocabulary = Vocabulary::default();
        let requests = (0..).zip(names).flat_map(|request| [request; 10]);
        let ids: Vec<_> =
            requests.map(|(n, name)| vocabulary.note_name(Kind::Cookie, name, value, visitor(n))).collect();
        vocabulary.name(ids[0]).text
    }

    #[test]
    fn a_name_is_shown_only_as_far_as_visitors_share_it() {
        let cases: [(&[&[u8]], &str); 8] = [
            (&[b"my_session"], "my_session"),
            (&[b"c_8f3a91", b"c_8f3a91", b"c_8f3a91"], "c_8f3a91"),
            (&[b"cart_8f3a91"], "cart_*"),
            (&[b"user_alice", b"user_bob"], "user_*"),
            (&[b"SESS0a1b2c3d4e5f"], "SESS*"),
            (&[b"8f3a91c2"], ""),
            (&[b"<b>x</b>"], "<b>x</b>"),
            (&[b"a*\xff\t"], "a\\x2a\\xff\\x09"),
        ];
        for (names, expected) in cases {
            assert_eq!(shown(names, Some(b"1")), expected);
        }
        assert_eq!(shown(&[&b"secret"[..]; 9], None), "");
        assert_eq!(shown(&[&b"c2VjcmV0MQ"[..]; 9], Some(b"=")), "");
    }

    #[test]
    fn a_path_is_shown_only_as_far_as_visitors_share_it() {
        for (path, visitors, is_public, expected) in [
            ("/", 1, true, "/"),
            ("/account", 1, false, "/account"),
            ("/blog/first-post/", 3, true, "/blog/first-post/"),
            ("/users/alice", 1, true, "/users/**"),
            ("/users/alice", 9, false, "/users/**"),
            ("/reset/9f8e7d6c5b/form", 9, true, "/reset/*/form"),
            ("/to/alice%40example.com", 9, true, "/to/*"),
            ("/a/b/c/d/e", 9, true, "/a/b/c/d/**"),
        ] {
            let mut vocabulary = Vocabulary::default();
            let ids: Vec<_> = (0..9).map(|n| vocabulary.note_path(path, is_public, visitor(n % visitors))).collect();
            assert_eq!(vocabulary.path(ids[0]), expected);
        }
    }

    #[test]
    fn a_flood_of_names_leaves_the_frequent_ones_and_keeps_no_text() {
        let mut vocabulary = Vocabulary::default();
        let ids: Vec<_> =
            (0..3).map(|n| vocabulary.note_name(Kind::Cookie, b"currency", Some(b""), visitor(n))).collect();
        for n in 1000..20_000 {
            vocabulary.note_name(Kind::Cookie, format!("x{n}").as_bytes(), Some(b"1"), visitor(n));
            vocabulary.fit(100 * WORD_BYTES, 0);
            assert!(vocabulary.words.len() <= 100);
        }
        assert_eq!(vocabulary.name(ids[0]).text, "currency");
        assert_eq!(vocabulary.words.values().filter(|word| word.text.is_some()).count(), 1);
    }
}
