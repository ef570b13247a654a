//! Tavern's `PURGE <url>`.

use http::{HeaderMap, HeaderName};
use pannier_crds::purge::{Strategy, Target};
use pannier_crds::url::Url;

use crate::policy::fields::members;
use crate::store::Selection;

pub const NAME: &str = "Tavern";

/// The request's URL, or the one that it names in its place.
pub fn stored_url(url: Url, headers: &HeaderMap) -> Result<Url, String> {
    let named = headers.get("i-x-store-url").filter(|named| !named.is_empty());
    named.map_or(Ok(url), |named| {
        Url::parse(&String::from_utf8_lossy(named.as_bytes())).map_err(|why| format!("i-x-store-url: {why}"))
    })
}

/// `field` is the name under which `Purge-Type` comes.
pub fn translate(url: Url, headers: &HeaderMap, field: &HeaderName) -> Result<Selection, String> {
    let tokens: Vec<_> = members(headers, field).map(|token| String::from_utf8_lossy(token).to_lowercase()).collect();
    let has = |token: &str| tokens.iter().any(|given| given == token);
    let is_known = |token: &String| ["file", "dir", "soft", "hard"].contains(&token.as_str());
    if !tokens.iter().all(is_known) || (has("file") && has("dir")) || (has("soft") && has("hard")) {
        return Err(format!("{field} {:?} is not understood; give file or dir, and soft or hard", tokens.join(",")));
    }
    let url = stored_url(url, headers)?;
    let target = if has("dir") { Target::Prefix { host: Some(url.host), path: url.path } } else { Target::Url(url) };
    Ok(Selection {
        strategy: if has("hard") { Strategy::Hard } else { Strategy::Soft },
        ..Selection::hard(vec![target])
    })
}
