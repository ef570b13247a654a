//! Compares the responses of each page, and adds up over the site what that shows about each name and path.

use std::collections::{BTreeMap, HashSet};

use super::names::Names;
use super::page::{Blame, Explanation, Page, Reputation, Response};
use crate::advice::sampling::{Effect, Evidence, MAX_PER_PAGE, Observation};
use crate::advice::summary::{Kind, Lifetime, Steadiness};
use crate::clock::Millis;

/// Two responses that are further apart than this may well differ because of an edit.
const EDIT_INTERVAL: Millis = 60_000;

/// A page that has at least two observations.
struct Compared<'a> {
    observations: Vec<&'a Observation>,
    path: String,
    page: Page,
}

impl Compared<'_> {
    fn is_always_private(&self) -> bool {
        self.observations.iter().all(|it| it.sample.lifetime == Lifetime::Forbidden)
    }

    fn count(&self, counts: impl Fn(&Observation) -> bool) -> u64 {
        self.observations.iter().filter(|observation| counts(observation)).count() as u64
    }
}

struct Tally<'a, 'b> {
    names: &'a mut Names<'b>,
    paths: BTreeMap<String, Steadiness>,
}

/// Fills in the findings of the `names`, and returns how steady each path is.
pub fn compare(evidence: &Evidence, names: &mut Names) -> BTreeMap<String, Steadiness> {
    count_values(evidence, names);
    let pages = pages(evidence, names);

    let (controlled, uncontrolled): (Vec<_>, Vec<_>) = pages.iter().partition(|it| it.page.has_control());
    let reputations = reputations(&controlled, names);
    let mut explained: Vec<_> = controlled.into_iter().map(|it| (it, it.page.explain(&reputations))).collect();

    // A name that alone explains one page is also the likeliest cause where others would do as well.
    let blames = explained.iter().filter(|(_, explanation)| explanation.is_steady).flat_map(|(_, it)| &it.blames);
    let sole_causes: HashSet<_> =
        blames.filter(|it| it.is_plausible && it.names.len() == 1).map(|it| it.names[0]).collect();
    for blame in explained.iter_mut().flat_map(|(_, explanation)| &mut explanation.blames) {
        if blame.names.iter().any(|name| sole_causes.contains(name)) {
            blame.names.retain(|name| sole_causes.contains(name));
        }
    }

    let mut tally = Tally { names, paths: BTreeMap::new() };
    explained.iter().for_each(|(compared, explanation)| tally.add_explained(compared, explanation));
    uncontrolled.into_iter().for_each(|compared| tally.add_uncontrolled(compared));
    tally.paths
}

impl Tally<'_, '_> {
    fn add_explained(&mut self, compared: &Compared, explanation: &Explanation) {
        let is_firm = |blame: &Blame| blame.is_plausible && (blame.is_close || blame.names.len() == 1);
        if compared.is_always_private() {
            let firm = explanation.blames.iter().filter(|blame| is_firm(blame));
            firm.flat_map(|blame| &blame.names).for_each(|name| self.names.findings(*name).changed_private_pages += 1);
            return;
        }
        let unsure = explanation.blames.iter().filter(|blame| !is_firm(blame) || !explanation.is_steady);
        unsure.flat_map(|blame| &blame.names).for_each(|name| self.names.findings(*name).unsure_pages += 1);
        explanation.strays.iter().for_each(|name| self.names.findings(*name).stray_pages += 1);
        if !explanation.is_steady || !explanation.blames.iter().all(is_firm) {
            return self.add_unsteady(compared);
        }
        for column in &compared.page.columns {
            let findings = self.names.findings(column.name);
            if let Some(blame) = explanation.blames.iter().find(|blame| blame.names.contains(&column.name)) {
                if findings.changed_pages == 0 {
                    // These examples came from clean fetches, which are the weaker evidence.
                    findings.changed_paths.clear();
                }
                findings.changed_pages += 1;
                // A name whose values share their bodies has still chosen between at least two.
                findings.changed_bodies += if blame.bodies == 0 { 2 } else { blame.bodies as u64 };
                findings.note_changed_path(&compared.path);
            } else if explanation.masked.contains(&column.name) {
                findings.unsure_pages += 1;
            } else if column.same_responses > 0 {
                findings.same_pages += 1;
                findings.same_responses += column.same_responses as u64;
            }
        }
        let path = self.paths.entry(compared.path.clone()).or_default();
        path.steady += compared.count(|it| it.sample.status.is_success());
        path.steady_without_lifetime +=
            compared.count(|it| it.sample.status.is_success() && it.sample.lifetime == Lifetime::Unsaid);
    }

    /// A page on which no body came twice proves nothing. It can still show a difference that no known cause explains.
    fn add_uncontrolled(&mut self, compared: &Compared) {
        if compared.is_always_private() {
            return;
        }
        let all = &self.names.all;
        let is_cause = |name: usize| {
            let findings = &all[name].1;
            findings.changed_pages + findings.differed_from_clean > 0 || findings.is_in_vary
        };
        let is_parameter = |name: usize| all[name].0.kind == Kind::Parameter;
        let is_personal =
            |name: usize| all[name].1.changed_pages > 0 && !is_parameter(name) && !all[name].1.has_few_shared_values();
        let flips_without = |left_out: Option<usize>| {
            let counts = |name| Some(name) != left_out && (is_cause(name) || is_parameter(name));
            compared.page.flips_within(counts, is_personal)
        };
        let flips = flips_without(None);
        let times = || compared.observations.iter().map(|observation| observation.sample.at);
        let span = times().max().unwrap_or(0) - times().min().unwrap_or(0);
        if flips > 1 || (flips == 1 && span < EDIT_INTERVAL) {
            return self.add_unsteady(compared);
        }
        let parameters = compared.page.columns.iter().map(|column| column.name).filter(|name| is_parameter(*name));
        for name in parameters.filter(|name| flips_without(Some(*name)) > flips).collect::<Vec<_>>() {
            self.names.findings(name).unsure_pages += 1;
        }
    }

    fn add_unsteady(&mut self, compared: &Compared) {
        for column in &compared.page.columns {
            self.names.findings(column.name).unsteady_responses += column.carriers() as u64;
        }
        let path = self.paths.entry(compared.path.clone()).or_default();
        path.unsteady += compared.observations.len() as u64;
        path.exposed += compared.count(|Observation { sample, .. }| match sample.lifetime {
            Lifetime::Unsaid => true,
            Lifetime::Given => sample.varies_on_cookie,
            Lifetime::Forbidden | Lifetime::Zero => false,
        });
    }
}

/// Counts each name's values, and the visitors who sent them.
fn count_values(evidence: &Evidence, names: &mut Names) {
    let (mut values, mut senders) = (HashSet::new(), HashSet::new());
    for Observation { sample, .. } in &evidence.observations {
        let cookies = sample.inputs.iter().filter(|input| input.name.kind == Kind::Cookie).count();
        for input in &sample.inputs {
            let name = names.place(input.name);
            let findings = names.findings(name);
            findings.values += u64::from(values.insert((name, input.value)));
            findings.most_values = findings.values;
            findings.senders += u64::from(senders.insert((name, input.value, sample.visitor)));
            findings.has_secret_values |= input.looks_secret;
            findings.carriers += 1;
            findings.observations = evidence.observations.len() as u64;
            findings.has_company |= cookies > usize::from(input.name.kind == Kind::Cookie);
            findings.is_in_vary |= input.name.kind == Kind::Header && input.effect == Effect::Varied;
        }
    }
}

fn pages<'a>(evidence: &'a Evidence, names: &mut Names) -> Vec<Compared<'a>> {
    let mut by_page = BTreeMap::<_, Vec<_>>::new();
    for observation in &evidence.observations {
        by_page.entry((observation.sample.page, observation.sample.coding)).or_default().push(observation);
    }
    let compared = |mut observations: Vec<&'a Observation>| {
        observations.sort_by_key(|observation| observation.sample.at);
        thin(&mut observations, names);
        let mut values = BTreeMap::new();
        let mut responses = Vec::new();
        for (index, observation) in observations.iter().enumerate() {
            for input in observation.inputs() {
                let column = values.entry(names.place(input.name)).or_insert_with(|| vec![0; observations.len()]);
                column[index] += u64::from(input.value) + 1;
            }
            let has_cookie = observation.inputs().any(|input| input.name.kind == Kind::Cookie);
            let visitor = has_cookie.then_some(observation.sample.visitor);
            responses.push(Response {
                body: observation.body,
                visitor,
                is_success: observation.sample.status.is_success(),
            });
        }
        let path = evidence.vocabulary.path(observations[0].sample.path);
        Compared { observations, path, page: Page::new(responses, values) }
    };
    by_page.into_values().filter(|observations| observations.len() > 1).map(compared).collect()
}

/// Leaves as many of a page's observations as can be compared. The oldest go first among those whose names are all
/// frequent on the page, so that the few logged-in visitors are not lost among the many anonymous ones.
fn thin(observations: &mut Vec<&Observation>, names: &mut Names) {
    let mut counts = BTreeMap::<usize, usize>::new();
    let mut is_kept = vec![false; observations.len()];
    let mut room = MAX_PER_PAGE;
    for (observation, is_kept) in observations.iter().zip(&mut is_kept).rev() {
        let carried = names.places(observation.inputs().map(|input| input.name));
        if room > MAX_PER_PAGE / 2 && carried.iter().any(|name| counts.get(name).is_none_or(|count| *count < 4)) {
            carried.iter().for_each(|name| *counts.entry(*name).or_default() += 1);
            *is_kept = true;
            room -= 1;
        }
    }
    is_kept.iter_mut().rev().filter(|is_kept| !**is_kept).take(room).for_each(|is_kept| *is_kept = true);
    let mut is_kept = is_kept.into_iter();
    observations.retain(|_| is_kept.next() == Some(true));
}

/// What all the pages say of each name. One page has too few samples to tell a cause from a coincidence.
fn reputations(pages: &[&Compared], names: &Names) -> Vec<Reputation> {
    #[derive(Clone, Copy, Default)]
    struct Sum {
        pages: usize,
        pairs: usize,
        own_bodies: usize,
    }
    let mut sums = vec![Sum::default(); names.all.len()];
    for column in pages.iter().flat_map(|it| &it.page.columns) {
        let sum = &mut sums[column.name];
        sum.pages += 1;
        sum.pairs += column.pairs;
        sum.own_bodies += column.own_bodies;
    }
    let all = names.all.iter().zip(&sums).map(|((name, findings), sum)| Reputation {
        harmless: (sum.pairs - sum.own_bodies) as f64 / sum.pairs.max(1) as f64,
        blamed: 0.0,
        has_few_values: findings.has_few_shared_values(),
        is_cookie: name.kind == Kind::Cookie,
        is_in_vary: findings.is_in_vary,
    });
    let mut reputations: Vec<_> = all.collect();
    let blames: Vec<_> = pages.iter().flat_map(|it| it.page.explain(&reputations).blames).collect();
    for name in blames.iter().filter(|blame| blame.is_close && blame.bodies > 0).map(|blame| blame.names[0]) {
        reputations[name].blamed += 1.0 / sums[name].pages as f64;
    }
    reputations
}
