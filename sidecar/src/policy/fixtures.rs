//! Messages for tests, written as header lines.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use pannier_crds::route::Rule;
use proptest::test_runner::{Config, RngSeed};

use super::clean::Cleaner;
use super::head::{Head, Timing};
use super::request::RequestFacts;
use super::vary::Variant;
use crate::clock::Millis;

/// Sun, 09 Sep 2001 01:46:40 GMT.
pub const T0: Millis = 1_000_000_000_000;

pub fn headers(lines: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.parse::<HeaderName>().unwrap(), HeaderValue::from_bytes(value.trim().as_bytes()).unwrap())
    };
    lines.lines().map(field).collect()
}

/// A response that was asked for and arrived at [`T0`].
pub fn head(status: u16, lines: &str) -> Head {
    let timing = Timing { requested: T0, received: T0 };
    Head::new(StatusCode::from_u16(status).unwrap(), &headers(lines), timing, Variant::default())
}

pub fn facts(lines: &str, rule: &Rule) -> RequestFacts {
    let headers = headers(lines);
    RequestFacts::new(&headers, rule, &Cleaner::new(rule), headers.contains_key("cookie"))
}

/// A rule, from its YAML.
pub fn rule(yaml: &str) -> Rule {
    let route = format!("kind: CacheRoute\nspec: {{rules: [{yaml}]}}");
    crate::config::file::parse(route.as_bytes()).unwrap().remove(0).rules.remove(0)
}

/// For property tests that go the same way every time.
pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), ..Config::default() }
}
