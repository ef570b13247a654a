//! What the purge plugins of WordPress, Drupal, FOSHttpCache, API Platform, Magento and Shopware send to a Varnish.
//!
//! A purge by tag is for every host, since some of them send the cache's own name as the `Host`.

mod tag_pattern;

use http::{HeaderMap, Method};
use pannier_crds::flags::PlainPurge;
use pannier_crds::pattern;
use pannier_crds::purge::{Strategy, Target};
use pannier_crds::url::{self, Url};
use regex::bytes::Regex;

use crate::store::{Patterns, Selection};

pub const VARNISH: &str = "Varnish PURGE";

/// The fields that list tags: each with its client, and what parts the tags.
const LISTS: [(&str, &str, &[char]); 5] = [
    ("x-cache-tags-pattern", "WordPress", &['|', ',']),
    ("xkey-purge", "xkey", &[' ', ',']),
    ("xkey", "xkey", &[' ', ',']),
    ("xkey-softpurge", "xkey", &[' ', ',']),
    ("surrogate-key", "Surrogate-Key", &[' ', ',']),
];

/// The fields that hold a pattern for tags.
const PATTERNS: [(&str, &str); 5] = [
    ("x-magento-tags-pattern", "Magento"),
    ("apiplatform-ban-regex", "API Platform"),
    ("cache-tags", "Drupal"),
    ("purge-cache-tags", "Drupal"),
    ("x-cache-tags", "FOSHttpCache"),
];

const BAN_FIELDS: [&str; 3] = ["x-url", "x-host", "x-content-type"];

pub fn page(url: Url) -> Selection {
    Selection::hard(vec![Target::Url(url)])
}

/// The client's name and what it means, or `None` for a plain `PURGE`.
pub fn translate(
    method: &Method,
    url: &Url,
    headers: &HeaderMap,
    plain_purge: PlainPurge,
) -> Option<(&'static str, Result<Selection, String>)> {
    let mut lists = LISTS.iter().filter(|(name, ..)| headers.contains_key(*name)).peekable();
    let patterned = PATTERNS.iter().find(|(name, _)| headers.contains_key(*name));
    let listed =
        |(name, _, separators): &(&str, &str, &[char])| tags(text(headers, name, separators[0]).split(*separators));
    Some(match (lists.peek().copied(), patterned) {
        (Some((name, via, _)), _) => {
            let strategy = if *name == "xkey-softpurge" && !headers.contains_key("surrogate-key") {
                Strategy::Soft
            } else {
                Strategy::Hard
            };
            (via, some_of(lists.flat_map(listed).collect(), name).map(|selection| Selection { strategy, ..selection }))
        }
        (_, Some((name, via))) if method == "PURGETAGS" => (via, some_of(listed(&(name, via, &[',', ' '])), name)),
        (_, Some((name, via))) => {
            (via, by_tag_pattern(name, headers).and_then(|selection| narrowed(selection, method, headers)))
        }
        _ if method == "BAN" && BAN_FIELDS.iter().any(|name| headers.contains_key(*name)) => {
            ("FOSHttpCache", narrowed(Selection::hard(vec![Target::All]), method, headers))
        }
        _ if method == "BAN" && url.target() == "/" && plain_purge == PlainPurge::Varnish => {
            ("Shopware", Ok(Selection::hard(vec![Target::All])))
        }
        _ if method != "PURGE" => ("", Err(format!("this {method} has no header that says what to purge"))),
        _ => ("WordPress", by_purge_method(headers.get("x-purge-method")?.as_bytes(), url)),
    })
}

/// All the lines of a field.
fn text(headers: &HeaderMap, name: &str, separator: char) -> String {
    let lines: Vec<_> = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    lines.join(&separator.to_string())
}

/// A tag with spaces also names its words, as which some fields have stored it.
fn tags<'a>(names: impl Iterator<Item = &'a str>) -> Vec<Target> {
    let words = |name: &'a str| name.split_whitespace().filter(move |word| *word != name).chain([name]);
    names.map(str::trim).filter(|name| !name.is_empty()).flat_map(words).map(|tag| Target::Tag(tag.into())).collect()
}

fn some_of(tags: Vec<Target>, field: &str) -> Result<Selection, String> {
    if tags.is_empty() { Err(format!("{field} names no tag")) } else { Ok(Selection::hard(tags)) }
}

fn matches_all(pattern: &str) -> bool {
    [".*", "^.*$", "^.*", ".+"].contains(&pattern)
}

fn by_tag_pattern(field: &str, headers: &HeaderMap) -> Result<Selection, String> {
    let given = text(headers, field, '|');
    match tag_pattern::exact(&given) {
        Some(names) => some_of(tags(names.iter().flat_map(|name| name.split(','))), field),
        None if matches_all(&given) => Ok(Selection::hard(vec![Target::All])),
        None => {
            let tag = Some(pattern::regex(&given).map_err(|why| format!("{field}: {why}"))?);
            Ok(Selection { patterns: Patterns { tag, ..Patterns::default() }, ..Selection::hard(vec![Target::All]) })
        }
    }
}

/// A `BAN` takes only what matches all of its patterns.
fn narrowed(mut selection: Selection, method: &Method, headers: &HeaderMap) -> Result<Selection, String> {
    let pattern = |name: &str| -> Result<Option<Regex>, String> {
        let given =
            Some(text(headers, name, '|')).filter(|given| method == "BAN" && !given.is_empty() && !matches_all(given));
        given.map(|given| pattern::regex(&as_keyed(name, &given)).map_err(|why| format!("{name}: {why}"))).transpose()
    };
    let [target, host, content_type] = BAN_FIELDS.map(pattern);
    selection.patterns = Patterns { target: target?, host: host?, content_type: content_type?, ..selection.patterns };
    Ok(selection)
}

/// A pattern that was written for requests, rewritten for keys: those have no port, and one spelling of each escape.
fn as_keyed(field: &str, pattern: &str) -> String {
    let (separator, mut keyed) = (if field == "x-host" { ':' } else { '%' }, String::new());
    for (index, part) in pattern.split(separator).enumerate() {
        let escape =
            part.get(..2).filter(|digits| field == "x-url" && digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        let rest = part.trim_start_matches(|digit: char| digit.is_ascii_digit());
        keyed = match escape {
            _ if index == 0 => part.into(),
            Some(digits) => keyed + &regex::escape(&url::normalize(&format!("%{digits}"))) + &part[2..],
            None if field == "x-host" && rest != part && !keyed.ends_with("(?") => {
                keyed.trim_end_matches('\\').to_owned() + rest
            }
            None => format!("{keyed}{separator}{part}"),
        };
    }
    keyed
}

fn by_purge_method(method: &[u8], url: &Url) -> Result<Selection, String> {
    let prefix = |path: &str| Selection::hard(vec![Target::Prefix { host: Some(url.host.clone()), path: path.into() }]);
    let is_plain = |path: &&str| url.query.is_empty() && !path.contains(['*', '+', '(', '[', '{', '|', '^', '$', '\\']);
    match &method.to_ascii_lowercase()[..] {
        b"default" | b"exact" => Ok(page(url.clone())),
        b"regex" => match url.path.strip_suffix(".*").filter(is_plain) {
            Some(path) => Ok(prefix(path)),
            None => {
                let target = Some(pattern::regex(&url.target())?);
                Ok(Selection { patterns: Patterns { target, ..Patterns::default() }, ..prefix("/") })
            }
        },
        b"tags" => Err("X-Purge-Method: tags needs an X-Cache-Tags-Pattern".into()),
        _ => Err("X-Purge-Method is none of default, exact, regex and tags".into()),
    }
}
