//! The advice for one route, as a pure function of the route and the summary of its evidence.

mod causes;
mod draft;
mod roles;
mod suggest;
mod verdict;

use std::time::Duration;

use pannier_crds::route::CacheRouteSpec;
use pannier_crds::{API_VERSION, yaml};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::causes::Cause;
pub use self::draft::Change;
use self::draft::Draft;
use self::roles::{Role, RouteView};
use self::suggest::{Judged, Suggester, judge_names};
pub use self::verdict::Verdict;
use super::signs;
use super::summary::{Class, Kind, Lifetime, Summary};

/// The route that is in force.
pub struct Present<'a> {
    pub name: &'a str,
    pub spec: &'a CacheRouteSpec,
    /// The lifetime that `--default-ttl` supplies.
    pub default_ttl: Duration,
}

/// Shares and rates go from 0 to 1. A rate is `None` while there are no samples.
#[derive(Debug, Deserialize, Serialize)]
pub struct Advice {
    pub name: String,
    /// How many requests the samples stand for.
    pub requests: u64,
    pub samples: u64,
    pub hit_rate: Option<f64>,
    /// The hit rate that the sampled requests would have had under `route`, from an empty cache.
    pub expected_hit_rate: Option<f64>,
    /// The same, if each page had been stored already.
    pub best_hit_rate: Option<f64>,
    pub causes: Vec<Cause>,
    pub preset: Option<Recognised>,
    pub names: Vec<NameAdvice>,
    pub changes: Vec<Change>,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
    /// A whole `CacheRoute`.
    pub route: Value,
    pub route_yaml: String,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Recognised {
    pub name: String,
    pub evidence: String,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct NameAdvice {
    pub kind: Kind,
    pub name: String,
    pub verdict: Verdict,
    pub evidence: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Resource<'a> {
    api_version: &'static str,
    kind: &'static str,
    metadata: Value,
    spec: &'a CacheRouteSpec,
}

/// Returns `None` if the present route is not valid.
pub fn advise(summary: &Summary, present: &Present) -> Option<Advice> {
    let view = RouteView::new(present.spec, present.default_ttl)?;
    let draft = Draft::new(present.spec, present.default_ttl)?;
    let recognised = signs::recognise(&summary.sightings);
    let judged = judge_names(summary);
    let mut suggester =
        Suggester { summary, judged: &judged, present: &view, draft, warnings: Vec::new(), notes: Vec::new() };
    suggester.suggest(recognised.as_ref());
    let Suggester { draft, warnings, mut notes, .. } = suggester;
    notes.extend(general_notes(summary, &judged, &draft));

    // That nothing can be told of a name is of no use to someone whose route has a place for the name.
    let is_open = |it: &&Judged| {
        it.judgement.verdict != Verdict::CannotTell || it.rule(&draft.view).role(it.name) == Role::Unlisted
    };
    let names = judged.iter().filter(is_open).map(|Judged { name, judgement, .. }| NameAdvice {
        kind: name.kind,
        name: name.shown().to_owned(),
        verdict: judgement.verdict,
        evidence: judgement.evidence.clone(),
    });
    let metadata = json!({"name": present.name});
    let resource = Resource { api_version: API_VERSION, kind: "CacheRoute", metadata, spec: &draft.spec };
    Some(Advice {
        name: present.name.to_owned(),
        requests: summary.requests(|_| true),
        samples: summary.samples,
        hit_rate: summary.share(|class| class.cause.is_none()),
        expected_hit_rate: summary.share(|class| draft.view.would_hit(summary, class, false)),
        best_hit_rate: summary.share(|class| draft.view.would_hit(summary, class, true)),
        causes: causes::rank(summary, &view),
        preset: recognised.map(|(name, evidence)| Recognised { name: name.to_owned(), evidence }),
        names: names.collect(),
        route: serde_json::to_value(&resource).ok()?,
        route_yaml: yaml::render(&resource).ok()?,
        changes: draft.changes,
        warnings,
        notes,
    })
}

/// What the suggested route leaves to its reader.
fn general_notes(summary: &Summary, judged: &[Judged], draft: &Draft) -> Vec<String> {
    let mut notes = Vec::new();
    if summary.samples == 0 {
        notes.push(
            "Cannot tell anything yet: there are no samples since the sidecar started or the route changed.".into(),
        );
    }
    let is_declined = |class: &Class| {
        class.lifetime == Lifetime::Zero && class.cause.is_some() && !draft.view.would_hit(summary, class, true)
    };
    if let Some(share) = summary.share(is_declined).filter(|share| *share >= 0.1) {
        notes.push(format!(
            "The application gives {:.0}% of the responses no-cache or a lifetime of zero. Only you can know whether \
             they may be kept; if so, give their rule a ttl and overrideTTL.",
            100.0 * share
        ));
    }
    let is_tolerated = |it: &&Judged| {
        let rule = it.rule(&draft.view);
        it.judgement.verdict == Verdict::CannotTell && rule.role(it.name) == Role::Unlisted && rule.withholds(it.name)
    };
    let tolerated: Vec<_> = judged.iter().filter(is_tolerated).map(|it| it.name.shown()).collect();
    if !tolerated.is_empty() {
        notes.push(format!(
            "The route has bypassCookies, so a visitor with only other cookies gets the anonymous page. Add any of \
             these that marks a login: {}.",
            tolerated.join(", ")
        ));
    }
    notes
}
