//! One route's evidence as it leaves the sampler: names, paths that are safe to show, and counts.
//!
//! A summary holds no value and no hash of a value, so it may be sent to another replica. The summaries of several
//! replicas merge into one.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A name with more values than this tells visitors apart, and does not choose among a few versions of a page.
const FEW_VALUES: u64 = 16;
/// How many paths are given as examples.
pub const EXAMPLE_PATHS: usize = 3;
/// The lifetime that is suggested for pages to which the application gives none.
pub const SUGGESTED_TTL: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Cookie,
    Parameter,
    Header,
}

impl Kind {
    pub fn word(self) -> &'static str {
        match self {
            Self::Cookie => "cookie",
            Self::Parameter => "parameter",
            Self::Header => "header",
        }
    }
}

/// The name of a cookie, a query parameter or a request header.
#[derive(Clone, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Name {
    pub kind: Kind,
    /// Printable ASCII. A `*` at the end stands for a part that differs between visitors. An empty text stands for all
    /// the names that are too rare to show.
    pub text: String,
}

impl Name {
    pub fn shown(&self) -> &str {
        if self.text.is_empty() { "(rare names)" } else { &self.text }
    }

    /// Whether a route can say this name, and would then mean no other.
    pub fn is_writable(&self) -> bool {
        let literal = self.text.strip_suffix('*');
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\\*=;,&".contains(&byte);
        let is_narrow = literal.is_none_or(|start| start.len() >= 3 && self.kind != Kind::Header);
        !self.text.is_empty() && is_narrow && literal.unwrap_or(&self.text).bytes().all(is_plain)
    }

    /// Whether the name is one that applications commonly give to a session.
    pub fn sounds_like_session(&self) -> bool {
        let text = self.text.to_ascii_lowercase();
        text.ends_with("sid")
            || ["sess", "auth", "token", "login", "logged", "jwt"].iter().any(|word| text.contains(word))
    }
}

/// What comparisons of responses have shown about one name.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Findings {
    /// Responses to a request with the name, whose body was also the answer to another value or to no value.
    pub same_responses: u64,
    pub same_pages: u64,
    /// Pages whose body follows the name, and the number of bodies that only one value was given.
    pub changed_pages: u64,
    pub changed_bodies: u64,
    pub changed_paths: Vec<String>,
    /// Pages whose body follows the name, but which the application never lets a cache store.
    pub changed_private_pages: u64,
    /// Pages with differences that may come from this name, and may as well come from something else.
    pub unsure_pages: u64,
    /// Pages whose first or last response alone differed, as it does after an edit.
    pub stray_pages: u64,
    /// Responses to a request with the name, for pages whose differences nothing explains.
    pub unsteady_responses: u64,
    /// How often a response to a request with the name differed from the clean fetch that followed, and how often not.
    pub differed_from_clean: u64,
    pub matched_clean: u64,
    /// The distinct values, added up over the replicas, and the most that one replica has seen.
    pub values: u64,
    pub most_values: u64,
    /// The distinct pairs of a value and a visitor who sent it.
    pub senders: u64,
    /// The compared responses whose request had the name, and all compared responses.
    pub carriers: u64,
    pub observations: u64,
    /// Whether some value looks like a secret.
    pub has_secret_values: bool,
    /// Whether some request had another cookie too, by which visitors can be told apart.
    pub has_company: bool,
    /// Whether a response named this header in `Vary`.
    pub is_in_vary: bool,
}

impl Findings {
    /// Whether the name has a few values that visitors share, and not a value for each visitor.
    pub fn has_few_shared_values(&self) -> bool {
        // A few users whose other cookies keep changing look like many visitors. But users are a minority.
        let may_be_users = self.has_secret_values && 2 * self.carriers < self.observations;
        let is_shared = self.senders >= 2 * self.values && !may_be_users;
        // Requests that have nothing but this name all look like one visitor's, so only the values can tell.
        let looks_like_setting = !self.has_company && !self.has_secret_values;
        self.most_values <= FEW_VALUES && (is_shared || looks_like_setting)
    }

    fn add(&mut self, other: &Self) {
        for (sum, more) in [
            (&mut self.same_responses, other.same_responses),
            (&mut self.same_pages, other.same_pages),
            (&mut self.changed_pages, other.changed_pages),
            (&mut self.changed_bodies, other.changed_bodies),
            (&mut self.changed_private_pages, other.changed_private_pages),
            (&mut self.unsure_pages, other.unsure_pages),
            (&mut self.stray_pages, other.stray_pages),
            (&mut self.unsteady_responses, other.unsteady_responses),
            (&mut self.differed_from_clean, other.differed_from_clean),
            (&mut self.matched_clean, other.matched_clean),
            (&mut self.values, other.values),
            (&mut self.senders, other.senders),
            (&mut self.carriers, other.carriers),
            (&mut self.observations, other.observations),
        ] {
            *sum = sum.saturating_add(more);
        }
        self.most_values = self.most_values.max(other.most_values);
        self.has_secret_values |= other.has_secret_values;
        self.has_company |= other.has_company;
        self.is_in_vary |= other.is_in_vary;
        other.changed_paths.iter().for_each(|path| self.note_changed_path(path));
    }

    pub fn note_changed_path(&mut self, path: &str) {
        if self.changed_paths.len() < EXAMPLE_PATHS && !self.changed_paths.iter().any(|known| known == path) {
            self.changed_paths.push(path.to_owned());
        }
    }
}

/// What the application says of how long a shared cache may keep a response.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Lifetime {
    /// The response is private or `no-store`, or has a status that is not stored.
    Forbidden,
    /// The response has `no-cache`, or a lifetime of zero.
    Zero,
    Unsaid,
    Given,
}

/// A class of requests that every route treats alike. Its lists hold places in [`Summary::names`].
#[derive(Clone, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Class {
    /// In a path, `*` stands for a segment that is not shown, and `**` for all the rest.
    pub path: String,
    /// Why the requests missed. It is `None` for hits.
    pub cause: Option<String>,
    pub lifetime: Lifetime,
    pub varies_on_cookie: bool,
    /// Whether the sample has an earlier request for the page, whose response would still be fresh.
    pub is_repeat: bool,
    pub carried: Vec<usize>,
    /// Those of the carried names whose value no such earlier request had.
    pub novel: Vec<usize>,
    /// The carried headers that the response names in `Vary`.
    pub varied: Vec<usize>,
    /// The cookies that the response sets.
    pub set: Vec<usize>,
}

/// How many of the compared responses at one path were *steady*, which means that the request explains the body.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Steadiness {
    pub steady: u64,
    /// Those of the steady responses to which the application gave no lifetime.
    pub steady_without_lifetime: u64,
    pub unsteady: u64,
    /// Those of the unsteady responses that a more generous route would begin to share.
    pub exposed: u64,
}

impl Steadiness {
    pub fn add(&mut self, other: &Self) {
        self.steady = self.steady.saturating_add(other.steady);
        self.steady_without_lifetime = self.steady_without_lifetime.saturating_add(other.steady_without_lifetime);
        self.unsteady = self.unsteady.saturating_add(other.unsteady);
        self.exposed = self.exposed.saturating_add(other.exposed);
    }
}

/// How often the signs of applications that have a preset were seen.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Sightings {
    /// The sampled requests that the application answered without an error.
    pub answered: u64,
    /// For each preset, how many of those showed any of its signs.
    pub presets: BTreeMap<String, u64>,
    /// For each sign's description, how many showed that sign.
    pub signs: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Summary {
    pub samples: u64,
    pub names: Vec<(Name, Findings)>,
    /// Each class, with the number of requests that its samples stand for.
    pub traffic: Vec<(Class, u64)>,
    pub paths: BTreeMap<String, Steadiness>,
    pub sightings: Sightings,
}

impl Summary {
    /// Adds another replica's evidence about the same route.
    pub fn merge(&mut self, other: Self) {
        let mut known: BTreeMap<Name, usize> = self.names.iter().map(|(name, _)| name.clone()).zip(0..).collect();
        let mut places = Vec::new();
        for (name, findings) in other.names {
            let place = *known.entry(name.clone()).or_insert_with(|| {
                self.names.push((name, Findings::default()));
                self.names.len() - 1
            });
            self.names[place].1.add(&findings);
            places.push(place);
        }
        for (mut class, requests) in other.traffic {
            for list in [&mut class.carried, &mut class.novel, &mut class.varied, &mut class.set] {
                *list = list.iter().filter_map(|place| places.get(*place).copied()).collect();
            }
            self.traffic.push((class, requests));
        }
        for (path, steadiness) in other.paths {
            self.paths.entry(path).or_default().add(&steadiness);
        }
        self.samples += other.samples;
        self.sightings.answered += other.sightings.answered;
        let Sightings { presets, signs, .. } = &mut self.sightings;
        for (sums, counts) in [(presets, other.sightings.presets), (signs, other.sightings.signs)] {
            counts.into_iter().for_each(|(name, count)| *sums.entry(name).or_default() += count);
        }
    }

    pub fn name(&self, place: usize) -> &Name {
        &self.names[place].0
    }

    /// How many requests the samples stand for, of the classes that `counts`.
    pub fn requests(&self, counts: impl Fn(&Class) -> bool) -> u64 {
        self.traffic.iter().filter(|(class, _)| counts(class)).map(|(_, requests)| requests).sum()
    }

    /// The share of all requests that are in the classes that `counts`. It is `None` if there are no samples.
    pub fn share(&self, counts: impl Fn(&Class) -> bool) -> Option<f64> {
        let all = self.requests(|_| true);
        (all > 0).then(|| self.requests(counts) as f64 / all as f64)
    }

    pub fn steadiness(&self) -> Steadiness {
        let mut sum = Steadiness::default();
        self.paths.values().for_each(|path| sum.add(path));
        sum
    }
}
