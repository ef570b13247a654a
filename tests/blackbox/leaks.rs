//! Promise 3 under random rules: visitors with random cookies, headers and parameters, and an application that shows each
//! request in its response.

use fastrand::Rng;
use futures_util::future::join_all;
use pannier_tests::client::{Client, Reply};
use pannier_tests::origin::{MIRROR, Origin};
use pannier_tests::sidecar::Sidecar;
use serde_json::{Value, json};

const RULES: usize = 48;
const ROUNDS: usize = 25;
const VISITORS_AT_ONCE: usize = 6;

/// How the application answers. The first three give a lifetime of their own.
const PAGES: [&str; 9] = [
    "cache-control: max-age=600",
    "cache-control: max-age=600\nvary: cookie",
    "cache-control: max-age=1, stale-while-revalidate=600\nage: 5",
    "x-says: nothing",
    "vary: cookie",
    "set-cookie: fresh=1",
    "cache-control: no-cache\netag: \"v\"",
    "status: 301\nlocation: /new?{query}",
    "cache-control: private",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    Cookie,
    Header,
    Parameter,
}

/// What a visitor can send.
const INPUTS: [(Place, &str); 8] = [
    (Place::Cookie, "a"),
    (Place::Cookie, "b"),
    (Place::Cookie, "c"),
    (Place::Cookie, "d"),
    (Place::Header, "x-one"),
    (Place::Header, "x-auth-two"),
    (Place::Parameter, "p"),
    (Place::Parameter, "q"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Meaning {
    Bypass,
    Key,
    Ignore,
    Unknown,
}

#[derive(Debug)]
struct Rule {
    /// The meaning of each of the [`INPUTS`].
    meanings: [Meaning; INPUTS.len()],
    spec: Value,
}

impl Rule {
    fn random(random: &mut Rng, number: usize) -> Self {
        use Meaning::*;
        let meanings = INPUTS.map(|(place, _)| match place {
            Place::Cookie => random.choice([Bypass, Key, Ignore, Ignore, Unknown, Unknown]).unwrap(),
            Place::Header => random.choice([Bypass, Key, Ignore, Ignore]).unwrap(),
            Place::Parameter => random.choice([Bypass, Key, Ignore, Ignore]).unwrap(),
        });
        let names = |place, meaning| -> Vec<_> {
            INPUTS
                .iter()
                .zip(meanings)
                .filter(|(input, it)| input.0 == place && *it == meaning)
                .map(|(input, _)| input.1)
                .collect()
        };
        let ignores_the_rest = names(Place::Cookie, Unknown).is_empty() && random.bool();
        let query = match random.bool() {
            true => json!({"ignore": names(Place::Parameter, Ignore), "sort": random.bool()}),
            false => json!({"keep": names(Place::Parameter, Key), "sort": random.bool()}),
        };
        let spec = json!({
            "match": {"pathPrefix": format!("/{number}/")},
            "mode": if random.u8(..4) == 0 { "Instant" } else { "Standard" },
            "ttl": "1h",
            "overrideTTL": random.u8(..3) == 0,
            "ignoreSetCookie": random.bool(),
            "bypassCookies": names(Place::Cookie, Bypass),
            "bypassHeaders": names(Place::Header, Bypass),
            "bypassQuery": names(Place::Parameter, Bypass),
            "cookies": {
                "key": names(Place::Cookie, Key),
                "ignore": if ignores_the_rest { vec!["*"] } else { names(Place::Cookie, Ignore) },
            },
            "headers": {"key": names(Place::Header, Key), "ignore": names(Place::Header, Ignore)},
            "query": query,
        });
        Self { meanings, spec }
    }

    /// Whether the rule has unknown cookies make a request personal.
    fn has_personal_cookies(&self) -> bool {
        self.spec["bypassCookies"] == json!([])
    }
}

/// One request. Each value is `~INPUT~OWNER~`, where the owner is the visitor, or one of two groups for a keyed input.
#[derive(Debug)]
struct Visit {
    page: usize,
    target: String,
    headers: String,
    values: Vec<String>,
}

impl Visit {
    fn random(random: &mut Rng, rule: &Rule, number: usize, page: usize, visitor: usize) -> Self {
        let mut order: Vec<_> = (0..INPUTS.len()).collect();
        random.shuffle(&mut order);
        let mut values = Vec::new();
        let mut sent = Vec::new();
        for input in order {
            let meaning = rule.meanings[input];
            let one_in = if matches!(meaning, Meaning::Bypass) {
                20
            } else if meaning == Meaning::Ignore {
                2
            } else {
                5
            };
            if random.u8(..one_in) == 0 {
                let owner =
                    if meaning == Meaning::Key { format!("group{}", random.u8(..2)) } else { visitor.to_string() };
                values.push(format!("~{input}~{owner}~"));
                sent.push((INPUTS[input], values[values.len() - 1].clone()));
            }
        }
        let joined = |wanted, between: &str, separator: &str| {
            let here = sent.iter().filter(|((place, _), _)| *place == wanted);
            here.map(|((_, name), value)| format!("{name}{between}{value}")).collect::<Vec<_>>().join(separator)
        };
        let target =
            format!("/{number}/{page}?{}", joined(Place::Parameter, "=", "&")).trim_end_matches('?').to_owned();
        let cookies = joined(Place::Cookie, "=", random.choice(["; ", ";", "\ncookie: "]).unwrap());
        let cookies = if cookies.is_empty() { cookies } else { format!("cookie: {cookies}\n") };
        let headers = format!("x-forwarded-uri: {target}\n{cookies}{}", joined(Place::Header, ": ", "\n"));
        Self { page, target, headers, values }
    }

    fn check(&self, rule: &Rule, reply: &Reply) {
        let context = format!("{rule:#?}\n{self:#?}\n{}\n{reply:#?}", PAGES[self.page]);
        let shown = format!("{} {}", reply.header("location"), reply.body);
        let pieces: Vec<_> = shown.split('~').collect();
        for value in pieces[1..].chunks(3) {
            let meaning = rule.meanings[value[0].parse::<usize>().unwrap()];
            // An application that gives a lifetime to the answer to a personal request has said that it is everyone's.
            let is_vouched_for = meaning == Meaning::Unknown && rule.has_personal_cookies() && self.page < 3;
            let is_own = self.values.contains(&format!("~{}~{}~", value[0], value[1]));
            assert!(is_own || is_vouched_for, "another visitor's value {value:?} in\n{context}");
        }
        let status = reply.header("cache-status");
        let is_from_cache = ["hit", "stored", "collapsed", "fwd-status=304"].iter().any(|word| status.contains(word));
        for value in &self.values {
            let input: usize = value.split('~').nth(1).unwrap().parse().unwrap();
            let is_passed_on = reply.status == 301 && INPUTS[input].0 == Place::Parameter;
            let must_show =
                !is_from_cache || is_passed_on || matches!(rule.meanings[input], Meaning::Key | Meaning::Bypass);
            assert!(!must_show || shown.contains(value), "{value} did not reach the application in\n{context}");
        }
    }
}

/// Returns how many visits with something ignored were hits.
async fn visit_under(proxy: Client, rule: &Rule, number: usize, mut random: Rng) -> usize {
    // Each rule gets a few kinds of page, so that visitors meet.
    let pages = [number % PAGES.len(), random.usize(..PAGES.len())];
    let mut hits = 0;
    for round in 0..ROUNDS {
        let page = random.choice(pages).unwrap();
        let visitors = round * VISITORS_AT_ONCE..(round + 1) * VISITORS_AT_ONCE;
        let visits: Vec<_> = visitors.map(|visitor| Visit::random(&mut random, rule, number, page, visitor)).collect();
        let replies = join_all(visits.iter().map(|visit| proxy.send("GET", &visit.target, &visit.headers))).await;
        for (visit, reply) in visits.iter().zip(&replies) {
            visit.check(rule, reply);
            let has_own_value = visit.values.iter().any(|value| !value.contains("group"));
            hits += usize::from(has_own_value && reply.header("x-wait0") == "hit");
        }
        if random.u8(..6) == 0 {
            proxy.purge(&format!("/{number}/"), random.choice(["dir, soft", "dir, hard"]).unwrap()).await;
        }
    }
    hits
}

#[tokio::test]
async fn no_response_holds_what_another_visitor_sent_and_what_is_not_stored_holds_all_that_its_own_did() {
    let mut random = Rng::with_seed(1);
    let rules: Vec<_> = (0..RULES).map(|number| Rule::random(&mut random, number)).collect();
    let origin = Origin::start("").await;
    for number in 0..RULES {
        PAGES.iter().enumerate().for_each(|(page, script)| origin.serve(&format!("/{number}/{page}"), script, MIRROR));
    }
    let spec = json!({"rules": rules.iter().map(|rule| &rule.spec).collect::<Vec<_>>()});
    let cache = Sidecar::with_route(&origin, &spec.to_string()).await;
    let mut hits = 0;
    for (number, rule) in rules.iter().enumerate() {
        hits += visit_under(cache.proxy, rule, number, random.fork()).await;
    }
    // A cache that stored nothing would pass every check above.
    assert!(hits > RULES * ROUNDS * VISITORS_AT_ONCE / 10, "{hits}");
}
