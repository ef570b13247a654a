//! The tags that a pattern lists. Clients write a list of tags as a regular expression for Varnish; taken as one, it
//! would need a scan of the cache, and `node:1` would match `node:10`.

const OPENINGS: [&str; 5] = ["(^|,)", "(^|\\,)", "(^|\\s)", "\\b", "^"];
const CLOSINGS: [&str; 8] = ["(,|$)", "($|,)", "($|\\,)", "(\\,|$)", "(\\s|$)", "($|\\s)", "\\b", "$"];
const MAX_DEPTH: usize = 4;

/// `None` if it is more than alternatives of literal text between the boundaries of a tag.
pub fn exact(pattern: &str) -> Option<Vec<String>> {
    within(pattern, MAX_DEPTH)
}

fn within(pattern: &str, depth: usize) -> Option<Vec<String>> {
    let mut tags = Vec::new();
    for part in alternatives(pattern)? {
        let part = OPENINGS.iter().find_map(|opening| part.strip_prefix(opening)).unwrap_or(part);
        let is_unescaped = |rest: &&str| (rest.len() - rest.trim_end_matches('\\').len()).is_multiple_of(2);
        let part = CLOSINGS.iter().find_map(|closing| part.strip_suffix(closing).filter(is_unescaped)).unwrap_or(part);
        match part.strip_prefix("(?:").or(part.strip_prefix('(')) {
            Some(group) => tags.extend(within(group.strip_suffix(')')?, depth.checked_sub(1)?)?),
            None => tags.push(literal(part)?),
        }
    }
    Some(tags)
}

/// Splits at each `|` outside brackets. `None` if those do not pair up.
fn alternatives(pattern: &str) -> Option<Vec<&str>> {
    let (mut parts, mut start, mut depth, mut characters) = (Vec::new(), 0, 0_usize, pattern.char_indices());
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' => drop(characters.next()),
            '(' => depth += 1,
            ')' => depth = depth.checked_sub(1)?,
            '|' if depth == 0 => parts.push(&pattern[std::mem::replace(&mut start, at + 1)..at]),
            _ => {}
        }
    }
    parts.push(&pattern[start..]);
    (depth == 0).then_some(parts)
}

/// A lone dot is itself, since Drupal sends `config:system.site` as it is.
fn literal(text: &str) -> Option<String> {
    let (mut tag, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        tag.push(match character {
            '\\' => characters.next().filter(|escaped| !escaped.is_ascii_alphanumeric())?,
            '*' | '+' | '?' | '(' | ')' | '[' | ']' | '{' | '}' | '^' | '$' => return None,
            plain => plain,
        });
    }
    Some(tag)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_real_pattern_is_not_taken_for_a_list() {
        for pattern in [".*", "a.*", "(a|b)c", "(a)(b)", "(a", "a)", "p-\\d", "[ab]", "(^|,)(a|b+)(,|$)", "a\\"] {
            assert_eq!(exact(pattern), None, "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(crate::policy::fixtures::seeded())]

        #[test]
        fn each_client_s_form_gives_its_tags_back(tags in prop::collection::vec("[ab/_:.|()$^*?\\\\é-]{1,6}", 1..5)) {
            let escaped: Vec<_> = tags.iter().map(|tag| regex::escape(tag)).collect();
            let magento: Vec<_> = escaped.iter().map(|tag| format!("((^|,){tag}(,|$))")).collect();
            let list = escaped.join("|");
            for pattern in [format!("(^|,)({list})(,|$)"), format!("({list})($|\\,)"), magento.join("|"), list] {
                prop_assert_eq!(exact(&pattern), Some(tags.clone()), "{}", pattern);
            }
        }
    }
}
