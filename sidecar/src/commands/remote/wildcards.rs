//! Tells someone who gave `pannier purge` a pattern what to write in its place.
//!
//! A URL or a tag may really hold a `*` or a bracket, so each argument is still purged as it is spelled.

/// The characters with which a glob or a regular expression stops being literal. A `.*` is dealt with apart.
const SPECIAL: [char; 3] = ['*', '[', '{'];

/// What to write in place of `page`, if that looks like a pattern for several pages.
pub fn for_page(page: &str) -> Option<String> {
    let plain = page.trim_start_matches('^').trim_end_matches('$').replace("(.*)", "*").replace(".*", "*");
    let special = plain.find(SPECIAL).filter(|_| !plain.contains("://[") || plain.contains('*'));
    let (prefix, rest) = plain.split_at(special.or(page.starts_with('^').then_some(plain.len()))?);
    let path_start = plain.find("://").map_or(0, |scheme| scheme + 3);
    let path_start = plain[path_start..].find('/').map_or(plain.len(), |slash| path_start + slash);
    let path = plain[path_start..].split('?').next().unwrap_or_default();
    let advice = if plain.trim_matches(['*', '/']).is_empty() {
        "To purge everything, use --all.".into()
    } else if prefix.contains('?') {
        // Brackets and braces are everyday characters in a query.
        rest.contains('*').then(|| format!("To purge the page with any query, give only its path: '{path}'."))?
    } else if prefix.len() <= path_start && path_start > 0 {
        "A path with no host, given alone or to --prefix, is purged on every host.".into()
    } else if rest.trim_matches(['*', '/']).is_empty() {
        format!("To purge all that starts alike, use --prefix '{prefix}'.")
    } else {
        format!("Use --prefix '{prefix}', which may purge more, or a CachePurge with matching.url.")
    };
    Some(format!("{page:?} is not read as a pattern. {advice}"))
}

/// What to write in place of `tag`, if that looks like a pattern for several tags.
pub fn for_tag(tag: &str) -> Option<String> {
    let advice = "Give each whole tag, purge pages with --prefix, or use a CachePurge with matching.tag.";
    tag.contains('*').then(|| format!("The tag {tag:?} is not read as a pattern. {advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_pattern_gets_its_own_advice_and_a_plain_page_gets_none() {
        for (page, expected) in [
            ("/two/*", "use --prefix '/two/'."),
            ("/two/**", "use --prefix '/two/'."),
            ("/two/**/*", "use --prefix '/two/'."),
            ("/two*", "use --prefix '/two'."),
            ("/two/.*", "use --prefix '/two/'."),
            ("^/two/(.*)$", "use --prefix '/two/'."),
            ("^/two/", "use --prefix '/two/'."),
            ("https://shop.test/two/*", "use --prefix 'https://shop.test/two/'."),
            ("https://shop.test/*", "use --prefix 'https://shop.test/'."),
            ("/css/*.css", "Use --prefix '/css/', which may purge more"),
            ("/p/[0-9]", "Use --prefix '/p/', which may purge more"),
            ("/p/{a,b}", "Use --prefix '/p/', which may purge more"),
            ("*", "use --all."),
            ("/*", "use --all."),
            (".*", "use --all."),
            ("https://*.shop.test/two", "is purged on every host."),
            ("https://shop.test/two?*", "give only its path: '/two'."),
            ("/two?page=*", "give only its path: '/two'."),
        ] {
            let advice = for_page(page).unwrap_or_default();
            assert!(advice.contains(expected), "{page}: {advice}");
        }
        for page in ["/two/", "/a.b", "/price$", "https://shop.test/two?a[]=1", "http://[::1]/two"] {
            assert_eq!(for_page(page), None);
        }
    }
}
