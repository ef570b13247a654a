//! A *recipe* says how to ask for a page, so that what Pannier fetches by itself is what a browser then asks for.
//!
//! Recipes are stored as text, with each response and in the scheduler's queue, so that text is part of the data
//! directory's format. It is an address with any header lines after it, or header lines with the target's spelling on a
//! last line, or empty.

use std::borrow::Cow;
use std::fmt;

use http::header::{ACCEPT, ACCEPT_LANGUAGE, FORWARDED, HOST, ORIGIN, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue};
use pannier_crds::url::Address;
use serde::{Deserialize, Serialize};

use super::context::{self, Canonical, Line};
use super::request::is_credential;
use super::vary::VariantSelector;

/// The most bytes of header lines that a recipe holds.
const MAX_LINES: usize = 2048;
/// The fields of `Vary` that are kept, since none of them holds a secret.
pub static REPEATABLE: [HeaderName; 4] = [ACCEPT, ACCEPT_LANGUAGE, ORIGIN, USER_AGENT];

#[derive(Clone, Debug, Default, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(from = "String", into = "String")]
pub enum Recipe {
    /// As a browser asks at an address that the route or an API call gave. The response is a [`Canonical`] page.
    Address {
        address: Box<Address>,
        /// The header lines that select a keyed copy, such as one language.
        lines: Box<str>,
    },
    /// As an earlier visitor asked.
    Visitor {
        /// The header lines that selected the visitor's keyed copy and variant.
        lines: Box<str>,
        /// The target as the visitor spelled it. It is empty if that spelling is the normal form.
        spelling: Box<str>,
    },
    /// The request was not an ordinary one for the page, so it is not repeated.
    #[default]
    Unrepeatable,
}

impl Recipe {
    /// The recipe that selects the same variant as `request`, whose response varies on `vary`, in the keyed copy that the
    /// lines `keyed` select. A request that is in a dimension also needs its `User-Agent`.
    pub fn of_visitor(
        request: VariantSelector,
        keyed: &[(HeaderName, HeaderValue)],
        vary: &[HeaderName],
        is_in_dimension: bool,
    ) -> Self {
        let mut fields = context::lines(request.headers);
        let is_ordinary = |line: &Line| context::is_address(line.0) || context::repeats_target(*line, request.target);
        let is_spelled_as_uri = request.spelling.is_empty() || request.spelling.starts_with('/');
        // A credential may be in the key, but it is never written down.
        if !fields.iter().all(is_ordinary)
            || !is_spelled_as_uri
            || keyed.iter().any(|(name, _)| is_credential(name.as_str()))
        {
            return Self::Unrepeatable;
        }
        for name in REPEATABLE.iter().filter(|name| vary.contains(name) || (is_in_dimension && *name == USER_AGENT)) {
            fields.extend(request.headers.get_all(name).iter().map(|value| (name.as_str(), value.as_bytes())));
        }
        let is_new = |(name, _): &&(HeaderName, HeaderValue)| fields.iter().all(|(other, _)| name != other);
        let keyed: Vec<_> = keyed.iter().filter(is_new).collect();
        fields.extend(keyed.into_iter().map(|(name, value)| (name.as_str(), value.as_bytes())));
        let line = |(name, value): Line| Some([name, ": ", str::from_utf8(value).ok()?, "\n"].concat());
        match fields.into_iter().map(line).collect::<Option<String>>() {
            Some(lines) if (1..=MAX_LINES).contains(&lines.len()) => {
                Self::Visitor { lines: lines.into(), spelling: request.spelling.trim_end_matches('?').into() }
            }
            _ => Self::Unrepeatable,
        }
    }

    /// The recipe for the page in one of its rule's languages. Only an address can be asked in any language.
    pub fn in_language(&self, tag: &str) -> Option<Self> {
        let Self::Address { address, .. } = self else { return None };
        Some(Self::Address { address: address.clone(), lines: format!("{ACCEPT_LANGUAGE}: {tag}\n").into() })
    }

    /// Whether the recipe came from [`Self::in_language`].
    pub fn is_for_other_language(&self) -> bool {
        matches!(self, Self::Address { lines, .. } if !lines.is_empty())
    }

    /// The same recipe without a visitor's lines of the header `name`.
    pub fn without(&self, name: &HeaderName) -> Self {
        let Self::Visitor { lines, spelling } = self else { return self.clone() };
        let is_kept = |line: &&str| line.split_once(": ").is_none_or(|(other, _)| name != other);
        Self::Visitor { lines: lines.split_inclusive('\n').filter(is_kept).collect(), spelling: spelling.clone() }
    }

    pub fn is_repeatable(&self) -> bool {
        *self != Self::Unrepeatable
    }

    /// The target to ask for, if it is not the page's normal form.
    pub fn spelling(&self) -> Option<&str> {
        match self {
            Self::Visitor { spelling, .. } if !spelling.is_empty() => Some(spelling),
            _ => None,
        }
    }

    pub fn canonical(&self) -> Option<Canonical> {
        let Self::Address { address, .. } = self else { return None };
        Some(Canonical { scheme: address.scheme().into(), host: address.host.as_str().into() })
    }

    /// The headers to ask with.
    pub fn headers(&self) -> HeaderMap {
        match self {
            Self::Address { address, lines } => parse_lines(&(forwarded_to(address) + lines)),
            Self::Visitor { lines, .. } => parse_lines(lines),
            Self::Unrepeatable => HeaderMap::new(),
        }
    }

    /// The recipe as it is stored.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Visitor { lines, spelling } if spelling.is_empty() => Cow::Borrowed(lines),
            other => other.to_string().into(),
        }
    }

    /// The bytes of text that the recipe holds.
    pub fn size(&self) -> usize {
        match self {
            Self::Address { address, lines } => address.authority.len() + address.host.len() + lines.len(),
            Self::Visitor { lines, spelling } => lines.len() + spelling.len(),
            Self::Unrepeatable => 0,
        }
    }
}

/// The header lines of a visitor to `address`, as an ingress would forward them.
fn forwarded_to(address: &Address) -> String {
    let authority = &address.authority;
    let mut lines =
        format!("{HOST}: {authority}\nx-forwarded-host: {authority}\nx-forwarded-proto: {}\n", address.scheme());
    if address.is_https {
        lines += &format!("{FORWARDED}: proto=https\n");
    }
    lines
}

fn parse_lines(lines: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(": ")?;
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    let mut headers: HeaderMap = lines.lines().filter_map(field).collect();
    // Each parameter of `Forwarded` has a line of its own. A hop starts with an address, so that no hop is empty.
    let mut forwarded = Vec::new();
    for parameter in headers.get_all(FORWARDED).iter().map(HeaderValue::as_bytes) {
        let (separator, text) = if parameter == context::HOP { (b',', &b"for=unknown"[..]) } else { (b';', parameter) };
        forwarded.extend(Some(separator).filter(|_| !forwarded.is_empty()));
        forwarded.extend(text);
    }
    if let Some(joined) = HeaderValue::from_bytes(&forwarded).ok().filter(|joined| !joined.is_empty()) {
        headers.insert(FORWARDED, joined);
    }
    headers
}

impl From<Address> for Recipe {
    fn from(address: Address) -> Self {
        Self::Address { address: Box::new(address), lines: Box::default() }
    }
}

impl From<String> for Recipe {
    fn from(text: String) -> Self {
        if text.starts_with("http://") || text.starts_with("https://") {
            let (address, lines) = text.split_once('\n').unwrap_or((&text, ""));
            let recipe = |address| Self::Address { address: Box::new(address), lines: lines.into() };
            return Address::parse(address).map_or(Self::Unrepeatable, recipe);
        }
        let (lines, spelling) = text.split_at(text.find("\n/").map_or(text.len(), |end_of_lines| end_of_lines + 1));
        match lines {
            "" => Self::Unrepeatable,
            _ => Self::Visitor { lines: lines.into(), spelling: spelling.trim_end_matches('\n').into() },
        }
    }
}

impl From<Recipe> for String {
    fn from(recipe: Recipe) -> Self {
        recipe.to_string()
    }
}

impl fmt::Display for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Address { address, lines } if lines.is_empty() => address.fmt(f),
            Self::Address { address, lines } => write!(f, "{address}\n{lines}"),
            Self::Visitor { lines, spelling } if spelling.is_empty() => f.write_str(lines),
            Self::Visitor { lines, spelling } => writeln!(f, "{lines}{spelling}"),
            Self::Unrepeatable => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::headers;

    #[test]
    fn a_recipe_selects_the_same_variant_and_holds_no_secret() {
        let request = headers(
            "host: a.test:1\nx-forwarded-proto: https\nforwarded: for=2.2.2.2, for=1.1.1.1;proto=https;host=a\naccept-language: de\n\
             cookie: secret\nx-token: secret\nuser-agent: secret",
        );
        let request = VariantSelector::of(&request);
        let variant = request.variant(&headers("vary: accept-language")).unwrap();
        assert!(
            VariantSelector::of(&Recipe::of_visitor(request, &[], &variant.names, false).headers()).matches(&variant)
        );
        let names = ["cookie", "x-token"].map(HeaderName::from_static);
        assert!(!Recipe::of_visitor(request, &[], &names, false).to_string().contains("secret"));
        let credential = [(HeaderName::from_static("x-api-key"), HeaderValue::from_static("secret"))];
        assert_eq!(Recipe::of_visitor(request, &credential, &[], false), Recipe::Unrepeatable);
        let overriding = headers("host: a\nx-http-method-override: DELETE");
        assert_eq!(Recipe::of_visitor(VariantSelector::of(&overriding), &[], &[], false), Recipe::Unrepeatable);
    }

    #[test]
    fn the_stored_text_of_each_kind_reads_and_writes_unchanged() {
        for (text, is_canonical, spelling) in [
            ("", false, None),
            ("https://shop.test", true, None),
            ("http://shop.test:8080", true, None),
            ("https://shop.test\naccept-language: de\n", true, None),
            ("host: a\naccept: */*\n", false, None),
            ("host: a\n/%61?b=/\n", false, Some("/%61?b=/")),
        ] {
            let recipe = Recipe::from(text.to_owned());
            assert_eq!(recipe.to_string(), text);
            assert_eq!(recipe.canonical().is_some(), is_canonical, "{text}");
            assert_eq!(recipe.spelling(), spelling);
        }
    }
}
