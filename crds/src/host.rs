//! The host patterns of a route.

use crate::url::{Address, ascii_host};

/// `shop.example.com`, or `*.example.com` for every name under `example.com`.
#[derive(Clone, Debug, PartialEq)]
pub enum HostPattern {
    Exact(String),
    /// Holds the suffix with its leading dot.
    Wildcard(String),
}

impl HostPattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let lower = ascii_host(text).to_ascii_lowercase();
        let name = lower.strip_prefix("*.").unwrap_or(&lower);
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
        };
        if name.len() > 253 || !name.split('.').all(is_label) {
            return Err(format!(
                "{text:?} is not a host; write shop.example.com or *.example.com, with no scheme, port or path"
            ));
        }
        Ok(match lower.strip_prefix('*') {
            Some(suffix) => Self::Wildcard(suffix.to_owned()),
            None => Self::Exact(lower),
        })
    }

    /// Whether `host` is among `patterns`, of which none at all stand for any host.
    pub fn covers(patterns: &[Self], host: &str) -> bool {
        patterns.is_empty() || patterns.iter().any(|pattern| pattern.specificity(host).is_some())
    }

    /// Of the exact ones.
    pub fn addresses(patterns: &[Self]) -> Vec<Address> {
        let address = |pattern: &Self| if let Self::Exact(host) = pattern { Address::parse(host).ok() } else { None };
        patterns.iter().filter_map(address).collect()
    }

    /// How specifically the pattern names `host` (higher wins, and never 0), or `None` if it does not.
    pub fn specificity(&self, host: &str) -> Option<usize> {
        match self {
            Self::Exact(name) => (name == host).then_some(usize::MAX),
            Self::Wildcard(suffix) => host.ends_with(suffix).then_some(suffix.len()),
        }
    }
}

impl std::fmt::Display for HostPattern {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Exact(name) => write!(f, "{name}"),
            Self::Wildcard(suffix) => write!(f, "*{suffix}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_host_outranks_a_longer_wildcard_which_outranks_a_shorter() {
        let rank = |pattern| HostPattern::parse(pattern).unwrap().specificity("a.shop.example.com");
        assert!(rank("A.Shop.example.com") > rank("*.shop.example.com"));
        assert!(rank("*.shop.example.com") > rank("*.example.com"));
        assert!(rank("*.example.com").is_some());
        assert_eq!(rank("*.a.shop.example.com"), None);
        assert_eq!(rank("*.hop.example.com"), None);
    }

    #[test]
    fn refuses_what_is_not_a_host() {
        for text in ["", "*", "http://a.com", "a.com:80", "a.com/", "a.*.com"] {
            assert!(HostPattern::parse(text).is_err(), "{text}");
        }
    }
}
