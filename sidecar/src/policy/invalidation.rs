//! What a successful unsafe request invalidates besides its own URL (RFC 9111 4.4).

use http::HeaderMap;
use http::header::{CONTENT_LOCATION, LOCATION};
use pannier_crds::url::Url;

/// The URLs on its own host that the response to `url` names.
pub fn named(url: &Url, response: &HeaderMap) -> Vec<Url> {
    let named = [LOCATION, CONTENT_LOCATION].map(|name| resolve(url, response.get(name)?.to_str().ok()?));
    named.into_iter().flatten().filter(|other| other.host == url.host).collect()
}

/// RFC 3986 5.2.
fn resolve(base: &Url, reference: &str) -> Option<Url> {
    let (host, directory) = (&base.host, base.path.rsplit_once('/').unwrap_or_default().0);
    let absolute = match reference {
        _ if reference.starts_with("//") => format!("http:{reference}"),
        _ if reference.starts_with('/') => format!("http://{host}{reference}"),
        _ if reference.starts_with(['?', '#']) => format!("http://{host}{}{reference}", base.path),
        _ if reference.split(['/', '?']).next()?.contains(':') => reference.into(),
        _ => format!("http://{host}{directory}/{reference}"),
    };
    let url = Url::parse(&absolute).ok()?;
    let mut segments = Vec::new();
    for segment in url.path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    segments.extend((url.path.ends_with("/.") || url.path.ends_with("/..")).then_some(""));
    Some(Url { path: format!("/{}", segments.join("/")), ..url })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::headers;

    #[test]
    fn references_are_resolved_and_other_hosts_left_alone() {
        let base = Url::parse("http://a/b/c/d?q").unwrap();
        for (reference, expected) in [
            ("g", "a/b/c/g"),
            ("../g?y", "a/b/g?y"),
            ("..", "a/b/"),
            ("?y", "a/b/c/d?y"),
            ("/g/", "a/g/"),
            ("//A:80/g", "a/g"),
            ("https://other/g", ""),
            ("mailto:x", ""),
        ] {
            let named = named(&base, &headers(&format!("location: {reference}")));
            assert_eq!(named.iter().map(Url::to_string).collect::<String>(), expected);
        }
    }
}
