//! Reduces `Accept-Language` to one of the languages that an application has (RFC 9110 12.5.4, RFC 4647 3.4).

use http::HeaderMap;
use http::header::ACCEPT_LANGUAGE;

use super::fields::weighted_members;

/// The index in `languages` of the one that suits the request best. It is 0, the fallback, if none suits.
pub fn best(request: &HeaderMap, languages: &[String]) -> usize {
    let mut best = (0, 0);
    for (wanted, weight) in weighted_members(request, ACCEPT_LANGUAGE) {
        // Among equal weights the first stays, as applications have it.
        if weight > best.1
            && let Some(index) = closest(wanted, languages)
        {
            best = (index, weight);
        }
    }
    best.0
}

/// Tries the wanted tag, then the tag with fewer and fewer subtags, and last any variety of the same language.
fn closest(wanted: &[u8], languages: &[String]) -> Option<usize> {
    if wanted == b"*" {
        return Some(0);
    }
    let mut tag = wanted;
    loop {
        if let Some(index) = languages.iter().position(|language| language.as_bytes().eq_ignore_ascii_case(tag)) {
            return Some(index);
        }
        let Some(end) = tag.iter().rposition(|byte| *byte == b'-') else { break };
        tag = &tag[..end];
    }
    languages
        .iter()
        .position(|language| language.split('-').next().unwrap_or_default().as_bytes().eq_ignore_ascii_case(tag))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::headers;

    #[test]
    fn the_heaviest_wish_that_can_be_met_wins() {
        let languages = ["en", "de", "pt-BR", "zh-Hans", "zh-Hant"].map(String::from);
        for (wishes, expected) in [
            ("", "en"),
            ("fr-FR,fr;q=0.9", "en"),
            ("DE-ch,en;q=0.9", "de"),
            ("fr, en;q=0.5, de;q=0.8", "de"),
            ("de, en", "de"),
            ("de;q=0, fr", "en"),
            ("*, de;q=0.5", "en"),
            ("pt-PT", "pt-BR"),
            ("zh-Hant-TW", "zh-Hant"),
            ("deu, de;q=x", "en"),
        ] {
            assert_eq!(
                languages[best(&headers(&format!("accept-language: {wishes}")), &languages)],
                expected,
                "{wishes}"
            );
        }
    }
}
