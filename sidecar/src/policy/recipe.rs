//! The requests that Pannier makes by itself, so that what it stores is what a browser then asks for.
//!
//! A *recipe* says how to ask for a page. It is either the header lines of an earlier visitor, or an address that the
//! operator gave, for a [canonical](super::context::Canonical) page.

use http::header::{ACCEPT, ACCEPT_LANGUAGE, FORWARDED, HOST, ORIGIN, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue};
use pannier_crds::url::Address;

use super::context;

const MAX_RECIPE: usize = 2048;
/// The fields of `Vary` that are kept, since none holds a secret.
const REPEATABLE: [HeaderName; 4] = [ACCEPT, ACCEPT_LANGUAGE, ORIGIN, USER_AGENT];

/// The header lines that would select the same variant as `request`, whose response varies on `vary`. Empty if it is not
/// a plain request for the page, which is then not repeated.
pub fn of(request: &HeaderMap, vary: &[HeaderName], is_classified: bool) -> Box<str> {
    let context = context::lines(request);
    if !context.iter().all(|(name, _)| context::is_address(name)) {
        return Box::default();
    }
    let is_wanted = |name: &&HeaderName| vary.contains(name) || (is_classified && **name == USER_AGENT);
    let repeatable = REPEATABLE;
    let varied = repeatable.iter().filter(is_wanted);
    let varied =
        varied.flat_map(|name| request.get_all(name).iter().map(move |value| (name.as_str(), value.as_bytes())));
    let line = |(name, value)| Some(format!("{name}: {}\n", str::from_utf8(value).ok()?));
    let lines: Option<String> = context.into_iter().chain(varied).map(line).collect();
    lines.filter(|lines| lines.len() <= MAX_RECIPE).unwrap_or_default().into()
}

/// With the target as its visitor spelled it, if that is not its normal form.
pub fn spelled(recipe: Box<str>, spelling: &str) -> Box<str> {
    if recipe.is_empty() || spelling.is_empty() {
        recipe
    } else {
        format!("{recipe}{}\n", spelling.trim_end_matches('?')).into()
    }
}

pub fn spelling(recipe: &str) -> Option<&str> {
    recipe.lines().last().filter(|line| line.starts_with('/'))
}

pub fn address(recipe: &str) -> Option<Address> {
    recipe.starts_with("http").then(|| Address::parse(recipe).ok())?
}

pub fn headers(recipe: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(": ")?;
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    let mut headers: HeaderMap = recipe.lines().filter_map(field).collect();
    let parameters: Vec<_> = headers.get_all(FORWARDED).iter().map(HeaderValue::as_bytes).collect();
    if let Some(joined) = HeaderValue::from_bytes(&parameters.join(&b';')).ok().filter(|joined| !joined.is_empty()) {
        headers.insert(FORWARDED, joined);
    }
    headers
}

/// The header lines of a visitor to `address`, as an ingress would forward them.
pub fn visiting(address: &Address) -> String {
    let authority = &address.authority;
    let mut lines =
        format!("{HOST}: {authority}\nx-forwarded-host: {authority}\nx-forwarded-proto: {}\n", address.scheme());
    if address.is_https {
        lines += &format!("{FORWARDED}: proto=https\n");
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::headers as parsed;
    use crate::policy::vary::Selecting;

    #[test]
    fn a_recipe_selects_the_same_variant_and_holds_no_secret() {
        let request = parsed(
            "host: a.test:1\nx-forwarded-proto: https\nforwarded: for=1.1.1.1;proto=https;host=a\naccept-language: de\n\
             cookie: secret\nx-token: secret\nuser-agent: secret",
        );
        let variant = Selecting::of(&request).variant(&parsed("vary: accept-language")).unwrap();
        assert!(Selecting::of(&headers(&of(&request, &variant.names, false))).matches(&variant));
        let names = ["cookie", "x-token"].map(HeaderName::from_static);
        assert!(!of(&request, &names, false).contains("secret"));
        assert_eq!(&*of(&parsed("host: a\nx-http-method-override: DELETE"), &[], false), "");
    }
}
