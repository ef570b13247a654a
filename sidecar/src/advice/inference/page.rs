//! Finds out which names the responses of one page follow.
//!
//! Visitors carry many names at once, so two responses seldom differ in just one. The method is elimination. The
//! requests are put into *cells* that agree on every name. Then one name after another is left out, beginning with
//! those that most often went with the same body. A name is needed if leaving it out puts different bodies in one cell.
//!
//! A *flip* is a response whose body differs from that of the response before it in its cell. An edit also makes flips.
//! It is told by its timing: no body that several visitors got is seen both before and after an edit.

use std::collections::{BTreeMap, HashMap, HashSet};

/// A name is mostly harmless on a page if at least this share of its values got a body that another value got too.
const MOSTLY: f64 = 0.5;
/// One name can stand in for another, unless its share of harmless values is higher by more than this.
const CLEARLY: f64 = 0.25;

/// One observation of the page.
pub struct Response {
    pub body: u64,
    /// `None` for a request with no cookie, which could be anyone's.
    pub visitor: Option<u32>,
    pub is_success: bool,
}

/// What the whole site has shown about a name.
#[derive(Clone, Copy, Default)]
pub struct Reputation {
    /// The share of its values, over all pages, that got a body that another value got too.
    pub harmless: f64,
    /// The share of its pages that needed it at a first try.
    pub blamed: f64,
    pub has_few_values: bool,
    pub is_cookie: bool,
    pub is_in_vary: bool,
}

/// One name's part in the page's requests.
pub struct Column {
    pub name: usize,
    /// For each response, a hash of the name's value. It is 0 if the request lacked the name.
    values: Vec<u64>,
    /// The distinct pairs of a value and a body, and how many of those bodies no other value got.
    pub pairs: usize,
    pub own_bodies: usize,
    /// The successful responses to a request with the name, whose body another value or no value got too.
    pub same_responses: usize,
    /// Whether several visitors got a body that only one of the name's values got.
    owns_shared_body: bool,
}

impl Column {
    fn harmless(&self) -> f64 {
        1.0 - self.own_bodies as f64 / self.pairs.max(1) as f64
    }

    fn is_mostly_harmless(&self) -> bool {
        self.harmless() >= MOSTLY
    }

    pub fn carriers(&self) -> usize {
        self.values.iter().filter(|value| **value != 0).count()
    }
}

/// Where a response stands in time. A *run* is a stretch in which bodies that several visitors got overlap.
#[derive(Clone, Copy, PartialEq)]
enum Stretch {
    /// In the run that starts at this place.
    Run(usize),
    BetweenRuns,
    /// Before the first run or after the last, with the place at which that run starts.
    Edge(usize),
}

#[derive(Clone, Copy, Default)]
struct Flips {
    /// Flips within a run, which no edit explains.
    within: usize,
    /// Flips from one run to the next.
    across: usize,
    at_edge: usize,
    /// All pairs of successive responses in a cell, flips or not.
    pairs: usize,
}

impl Flips {
    fn all(self) -> usize {
        self.within + self.across + self.at_edge
    }
}

/// A difference that needs a name to explain it.
pub struct Blame {
    /// The name that was needed, and then those that would have done as well.
    pub names: Vec<usize>,
    /// How many bodies only one of the name's values got.
    pub bodies: usize,
    /// Whether the name goes with the difference closely, and does not merely tell the visitors apart.
    pub is_close: bool,
    /// Whether the difference is one that the name can account for at all.
    pub is_plausible: bool,
}

#[derive(Default)]
pub struct Explanation {
    pub blames: Vec<Blame>,
    /// The names that a first or last response alone would have needed.
    pub strays: Vec<usize>,
    /// The names that seem to matter, but were not needed because a needed name tells all visitors apart anyway.
    pub masked: Vec<usize>,
    /// Whether the needed names and edits explain the page's bodies.
    pub is_steady: bool,
}

pub struct Page {
    responses: Vec<Response>,
    pub columns: Vec<Column>,
    stretches: Vec<Stretch>,
    /// The bodies that several visitors got.
    shared_bodies: HashSet<u64>,
}

impl Page {
    /// `values` has, for each name, the hash of its value in each of the `responses`, which are in order of time.
    pub fn new(responses: Vec<Response>, values: BTreeMap<usize, Vec<u64>>) -> Self {
        let mut first_visitors = HashMap::new();
        let mut shared_bodies = HashSet::new();
        for Response { body, visitor, .. } in &responses {
            match first_visitors.get(body) {
                Some(first) if first != visitor || visitor.is_none() => drop(shared_bodies.insert(*body)),
                _ => drop(first_visitors.insert(*body, *visitor)),
            }
        }
        let columns =
            values.into_iter().map(|(name, values)| column(name, values, &responses, &shared_bodies)).collect();
        Self { stretches: stretches(&responses, &shared_bodies), responses, columns, shared_bodies }
    }

    /// Whether some body came twice. Without that, nothing shows that the page does not differ at every fetch.
    pub fn has_control(&self) -> bool {
        self.responses.iter().map(|response| response.body).collect::<HashSet<_>>().len() < self.responses.len()
    }

    /// How many flips there are among requests that agree on the names that `counts`. Requests with a name that
    /// `excuses` are left out.
    pub fn flips_within(&self, counts: impl Fn(usize) -> bool, excuses: impl Fn(usize) -> bool) -> usize {
        let counted: Vec<_> = self.columns.iter().filter(|column| counts(column.name)).collect();
        let excusing: Vec<_> = self.columns.iter().filter(|column| excuses(column.name)).collect();
        self.flips(&self.cells(&counted), &self.carriers(&excusing)).all()
    }

    pub fn explain(&self, reputations: &[Reputation]) -> Explanation {
        // What other pages need, or the application declares in `Vary`, is the likelier cause, and is left out later.
        let rank = |column: &Column| {
            let reputation = reputations[column.name];
            let declared = if reputation.is_in_vary { CLEARLY } else { 0.0 };
            column.harmless() + reputation.harmless - 2.0 * reputation.blamed - declared
        };
        let mut order: Vec<_> = self.columns.iter().collect();
        order.sort_by(|a, b| rank(b).total_cmp(&rank(a)));
        let personal = self.personal_responses(reputations);
        let no_one = vec![false; self.responses.len()];

        let mut explanation = Explanation::default();
        let mut cells = self.cells(&order);
        let (mut needed, mut spared) = (Vec::new(), Vec::new());
        let mut is_lone_flip = false;
        for column in order {
            // A personal page may differ at every fetch, which is not the doing of its owner's other names.
            let skipped = if column.is_mostly_harmless() { &personal } else { &no_one };
            let merged = combined(&cells, column, u64::wrapping_sub);
            let (before, after) = (self.flips(&cells, skipped), self.flips(&merged, skipped));
            let is_incidental = column.is_mostly_harmless() && !column.owns_shared_body;
            let unexcused =
                |flips: Flips| flips.all() - if is_incidental || before.across > 0 { flips.across } else { 0 };
            let added = unexcused(after).saturating_sub(unexcused(before));
            let is_at_edge = after.at_edge.saturating_sub(before.at_edge) >= added;
            let reputation = reputations[column.name];
            let is_tracker = !reputation.has_few_values && reputation.harmless >= 1.0 - CLEARLY;
            if added == 0 {
                spared.push(column);
            } else if is_at_edge && is_incidental && added <= self.shared_bodies.len() {
                explanation.strays.push(column.name);
            } else if is_at_edge && is_tracker && added == 1 {
                explanation.strays.push(column.name);
                is_lone_flip = true;
            } else {
                needed.push(column);
                continue;
            }
            cells = merged;
        }

        explanation.blames = needed.iter().map(|column| self.blame(column, &cells, &spared, reputations)).collect();
        if needed.iter().any(|column| column.is_mostly_harmless() && !reputations[column.name].has_few_values) {
            let masked = spared.iter().filter(|column| !column.is_mostly_harmless());
            explanation.masked = masked.map(|column| column.name).collect();
        }
        let left = self.flips(&cells, &personal);
        // An edit makes a flip in each cell, and some cells have too few responses to share a body.
        let shared = self.shared_bodies.len();
        let only_edits = (left.at_edge <= shared.max(1) && left.across <= 2 * shared) || left.all() * 4 <= left.pairs;
        explanation.is_steady = left.within == 0 && only_edits && !is_lone_flip;
        explanation
    }

    fn blame(&self, needed: &Column, cells: &[u64], spared: &[&Column], reputations: &[Reputation]) -> Blame {
        let reputation = reputations[needed.name];
        let no_one = vec![false; self.responses.len()];
        let flips = self.flips(cells, &no_one).all();
        let without = combined(cells, needed, u64::wrapping_sub);
        let stands_in = |other: &&&Column| {
            (!reputation.is_in_vary || reputations[other.name].is_in_vary)
                && other.harmless() <= needed.harmless() + CLEARLY
                && self.flips(&combined(&without, other, u64::wrapping_add), &no_one).all() <= flips
        };
        let others = spared.iter().filter(stands_in).map(|other| other.name);
        Blame {
            names: [needed.name].into_iter().chain(others).collect(),
            bodies: needed.own_bodies,
            is_close: !needed.is_mostly_harmless() || reputation.is_in_vary,
            // A name with a value for each visitor "explains" a banner that rotates at random, too.
            is_plausible: needed.own_bodies > 0 || reputation.has_few_values || reputation.is_in_vary,
        }
    }

    /// Marks the responses to requests with a cookie whose holders each get bodies of their own, while others do not.
    fn personal_responses(&self, reputations: &[Reputation]) -> Vec<bool> {
        let is_personal = |column: &&Column| {
            reputations[column.name].is_cookie
                && column.own_bodies == column.pairs
                && !column.owns_shared_body
                && !self.shared_bodies.is_empty()
        };
        self.carriers(&self.columns.iter().filter(is_personal).collect::<Vec<_>>())
    }

    fn carriers(&self, columns: &[&Column]) -> Vec<bool> {
        (0..self.responses.len()).map(|index| columns.iter().any(|column| column.values[index] != 0)).collect()
    }

    /// For each response, a number that stands for its request's values in these columns.
    fn cells(&self, columns: &[&Column]) -> Vec<u64> {
        let one_cell = vec![0; self.responses.len()];
        columns.iter().fold(one_cell, |cells, column| combined(&cells, column, u64::wrapping_add))
    }

    fn flips(&self, cells: &[u64], skipped: &[bool]) -> Flips {
        let mut flips = Flips::default();
        for later in (0..cells.len()).filter(|index| !skipped[*index]) {
            let is_cellmate = |index: &usize| !skipped[*index] && cells[*index] == cells[later];
            let Some(earlier) = (0..later).rev().find(is_cellmate) else { continue };
            flips.pairs += 1;
            if self.responses[earlier].body != self.responses[later].body {
                match (self.stretches[earlier], self.stretches[later]) {
                    (Stretch::Run(first), Stretch::Run(second)) if first == second => flips.within += 1,
                    (Stretch::Run(first) | Stretch::Edge(first), Stretch::Run(second) | Stretch::Edge(second))
                        if first == second =>
                    {
                        flips.at_edge += 1
                    }
                    _ => flips.across += 1,
                }
            }
        }
        flips
    }
}

/// Adds a column to the cells, or takes it out of them.
fn combined(cells: &[u64], column: &Column, operation: fn(u64, u64) -> u64) -> Vec<u64> {
    cells.iter().zip(&column.values).map(|(cell, value)| operation(*cell, *value)).collect()
}

fn column(name: usize, values: Vec<u64>, responses: &[Response], shared_bodies: &HashSet<u64>) -> Column {
    let all = || values.iter().copied().zip(responses);
    let is_own = |value: u64, body: u64| all().all(|(other, response)| response.body != body || other == value);
    let carried = || all().filter(|(value, _)| *value != 0);
    let pairs: HashSet<_> = carried().map(|(value, response)| (value, response.body)).collect();
    let own: HashSet<_> = pairs.iter().filter(|(value, body)| is_own(*value, *body)).map(|(_, body)| *body).collect();
    let same_responses = carried().filter(|(_, response)| response.is_success && !own.contains(&response.body)).count();
    let owns_shared_body = !own.is_disjoint(shared_bodies);
    Column { name, pairs: pairs.len(), own_bodies: own.len(), same_responses, owns_shared_body, values }
}

fn stretches(responses: &[Response], shared_bodies: &HashSet<u64>) -> Vec<Stretch> {
    let mut stretches = Vec::new();
    let first_shared = responses.iter().position(|response| shared_bodies.contains(&response.body)).unwrap_or(0);
    // The first response of the current run, and the last that is known to be in it.
    let mut run: Option<(usize, usize)> = None;
    for (index, response) in responses.iter().enumerate() {
        let is_in_run = run.is_some_and(|(_, end)| index <= end);
        if shared_bodies.contains(&response.body) {
            let last = responses.iter().rposition(|other| other.body == response.body).unwrap_or(index);
            run = Some(run.filter(|_| is_in_run).map_or((index, last), |(start, end)| (start, end.max(last))));
        }
        stretches.push(match run {
            Some((start, end)) if index <= end => Stretch::Run(start),
            Some(_) if responses[index..].iter().any(|later| shared_bodies.contains(&later.body)) => {
                Stretch::BetweenRuns
            }
            Some((start, _)) => Stretch::Edge(start),
            None => Stretch::Edge(first_shared),
        });
    }
    stretches
}
