//! Dimensions: classes of `User-Agent`, each with its own copy of every page.

use http::HeaderValue;
use regex::bytes::Regex;
use serde::{Deserialize, Serialize};

use super::MAX_NAMES;
use crate::invalid::{Invalid, parse_each};
use crate::pattern;
use crate::url::Upstream;

/// A class of clients that has its own copy of every page.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "kube", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct DimensionSpec {
    /// Names the dimension in the cache and in the recache API. 0 stands for the clients that match no dimension.
    #[cfg_attr(feature = "kube", schemars(range(min = 1, max = i32::MAX)))]
    pub id: i32,
    /// A name for people to read, such as mobile.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[cfg_attr(feature = "kube", schemars(length(max = 64)))]
    pub name: String,
    /// The User-Agent values of the class: whole and in any case, with `*` for any characters; or a regular expression
    /// after `~`, or after `~*` to ignore case.
    #[cfg_attr(feature = "kube", schemars(length(min = 1, max = MAX_NAMES), inner(length(min = 1, max = 1024))))]
    pub user_agents: Vec<String>,
    /// The User-Agent with which Pannier fetches for this class. The default is the text of one of userAgents.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 512)))]
    pub refresh_user_agent: Option<String>,
    /// Where this class gets its cached pages, such as a prerender service. The default is the route's upstream.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "kube", schemars(length(max = 512)))]
    pub upstream: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Dimension {
    pub id: u32,
    pub name: String,
    patterns: Vec<Regex>,
    /// `None` if none was given, and no pattern's text is a member of the class.
    pub refresh_user_agent: Option<HeaderValue>,
    pub upstream: Option<Upstream>,
}

impl Dimension {
    pub fn matches(&self, user_agent: &[u8]) -> bool {
        self.patterns.iter().any(|pattern| pattern.is_match(user_agent))
    }
}

impl DimensionSpec {
    pub(super) fn validate(&self, at: &str, earlier: &[Self]) -> Result<Dimension, Invalid> {
        let fault = |name: &str, why: &str| Invalid::new(format!("{at}.{name}"), why);
        if self.id < 1 || earlier.iter().any(|other| other.id == self.id) {
            return Err(fault("id", "give each dimension its own number, from 1 up"));
        }
        if self.user_agents.is_empty() {
            return Err(fault("userAgents", "is empty, so it matches no client; list at least one"));
        }
        let given = self.refresh_user_agent.as_deref().map(HeaderValue::from_str).transpose();
        let mut dimension = Dimension {
            id: self.id.unsigned_abs(),
            name: self.name.clone(),
            patterns: parse_each(&format!("{at}.userAgents"), &self.user_agents, MAX_NAMES, user_agent)?,
            refresh_user_agent: given.map_err(|_| fault("refreshUserAgent", "is not one line of ASCII"))?,
            upstream: self
                .upstream
                .as_deref()
                .map(Upstream::parse)
                .transpose()
                .map_err(|why| fault("upstream", &why))?,
        };
        let texts = self.user_agents.iter().flat_map(|text| text.split('|'));
        let mut samples = texts.map(|text| text.replace(['~', '*', '(', ')', '^', '$', '\\'], ""));
        let sample = samples.find(|sample| dimension.matches(sample.as_bytes())).and_then(|sample| sample.parse().ok());
        dimension.refresh_user_agent = dimension.refresh_user_agent.or(sample);
        Ok(dimension)
    }
}

fn user_agent(text: &str) -> Result<Regex, String> {
    match (text.strip_prefix("~*"), text.strip_prefix('~')) {
        (Some(caseless), _) => pattern::regex(&format!("(?i){caseless}")),
        (None, Some(regex)) => pattern::regex(regex),
        _ => pattern::regex(&format!("(?i)^{}$", text.split('*').map(regex::escape).collect::<Vec<_>>().join(".*"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_pattern_matches_its_class_and_yields_a_member() {
        for (pattern, member, other, sample) in [
            ("curl/8.1", "Curl/8.1", "curl/8.10", Some("curl/8.1")),
            ("*Mobile*", "An mobile Safari", "Mobil", Some("Mobile")),
            ("~^Bot/[0-9]+", "Bot/12 x", "bot/12", None),
            ("~*(googlebot|bingbot)", "a BingBot", "bot", Some("googlebot")),
        ] {
            let spec = DimensionSpec { id: 1, user_agents: vec![pattern.into()], ..Default::default() };
            let dimension = spec.validate("d", &[]).unwrap();
            assert!(dimension.matches(member.as_bytes()) && !dimension.matches(other.as_bytes()), "{pattern}");
            assert_eq!(dimension.refresh_user_agent, sample.map(HeaderValue::from_static));
        }
    }
}
