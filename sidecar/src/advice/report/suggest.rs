//! Decides what the suggested route adds to the present one.
//!
//! The preset comes first, then the corrections of what the route ignores wrongly, and last the changes that share more
//! pages. Those are made only if every page that differs for no known reason can be kept out of the cache.

use std::collections::BTreeMap;

use pannier_crds::route::{CacheRouteSpec, RuleSpec};

use super::causes::most_frequent;
use super::draft::Draft;
use super::roles::{Role, RouteView, RuleView, is_credential_header};
use super::verdict::{Context, ENOUGH_RESPONSES, Judgement, Verdict, counted, judge};
use crate::advice::summary::{Class, EXAMPLE_PATHS, Findings, Kind, Lifetime, Name, SUGGESTED_TTL, Summary};
use crate::policy::patterns::NamePatterns;

/// The most names that are judged. Those that change pages come first, and then the most frequent.
const MAX_NAMES: usize = 64;
/// The most rules that are added to keep pages out of the cache.
const MAX_EXCLUSIONS: usize = 16;
/// The preset for any site.
const WEB: &str = "web";

/// A name, with what the evidence says of it.
pub struct Judged<'a> {
    pub name: &'a Name,
    findings: &'a Findings,
    /// The path of the requests that are most typical of those with the name.
    typical_path: &'a str,
    pub judgement: Judgement,
}

impl Judged<'_> {
    pub fn changes_pages(&self) -> bool {
        matches!(self.judgement.verdict, Verdict::Key | Verdict::Bypass)
    }

    /// Whether the name matters to anyone. Most headers neither cost a hit nor change a page.
    pub fn is_of_interest(&self) -> bool {
        self.name.kind != Kind::Header
            || self.findings.is_in_vary
            || is_credential_header(self.name)
            || self.changes_pages()
            || self.judgement.is_suspect
    }

    /// The rule that decides what a route makes of the name. It bypasses only if the name changes no other pages.
    pub fn rule<'a>(&self, route: &'a RouteView) -> &'a RuleView {
        let changed = &self.findings.changed_paths;
        let mut paths = changed.iter().map(String::as_str).chain(changed.is_empty().then_some(self.typical_path));
        match paths.find(|path| !route.rule(path).rule.bypass) {
            Some(path) => route.rule(path),
            None if (1..EXAMPLE_PATHS).contains(&changed.len()) => route.rule(&changed[0]),
            None => &route.defaults,
        }
    }

    fn needed_role(&self) -> Role {
        if self.judgement.verdict == Verdict::Key { Role::Keyed } else { Role::Bypasses }
    }
}

pub fn judge_names(summary: &Summary) -> Vec<Judged<'_>> {
    // For each name, the requests that have it, and the path of the class that is most typical of them.
    let mut uses = vec![(0, (false, 0), "/"); summary.names.len()];
    for (class, requests) in &summary.traffic {
        for place in class.carried.iter().chain(&class.set) {
            let (all, most, path) = &mut uses[*place];
            *all += requests;
            // A page is more typical than a static file, which often has a rule of its own.
            let rank = (summary.paths.contains_key(&class.path), *requests);
            if rank > *most && class.lifetime != Lifetime::Forbidden {
                (*most, *path) = (rank, &class.path);
            }
        }
    }
    let (all_requests, has_steady_pages) = (summary.requests(|_| true), summary.steadiness().steady > 0);
    let judged = summary.names.iter().zip(uses).map(|((name, findings), (requests, _, path))| {
        let judgement =
            judge(name, findings, &Context { has_steady_pages, is_widespread: 2 * requests > all_requests });
        (Judged { name, findings, typical_path: path, judgement }, requests)
    });
    let mut judged: Vec<_> = judged.filter(|(judged, _)| judged.is_of_interest()).collect();
    judged.sort_by_key(|(it, requests)| (!it.changes_pages(), !it.judgement.is_suspect, u64::MAX - requests, it.name));
    judged.into_iter().take(MAX_NAMES).map(|(judged, _)| judged).collect()
}

pub struct Suggester<'a> {
    pub summary: &'a Summary,
    pub judged: &'a [Judged<'a>],
    pub present: &'a RouteView,
    pub draft: Draft,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

impl Suggester<'_> {
    /// `recognised` is the application's preset, with the evidence for it.
    pub fn suggest(&mut self, recognised: Option<&(&'static str, String)>) {
        self.choose_preset(recognised);
        self.correct_ignored_names();
        let has_application_preset = self.has_application_preset();
        // A preset says how its application's pages may be shared, even if they differ in a detail at every fetch.
        let exclusions = if has_application_preset { Some(Vec::new()) } else { self.unsteady_paths() };
        let Some(exclusions) = exclusions else { return };

        let (spec, changes) = (self.draft.spec.clone(), self.draft.changes.len());
        self.assign_names();
        if !has_application_preset {
            self.supply_lifetime();
        }
        self.ignore_set_cookie();
        let evidence = "Its responses differ for no reason that the sample shows, so they may be personal.";
        if self.draft.changes.len() > changes && !exclusions.iter().all(|path| self.draft.exclude(path, evidence)) {
            self.draft.change(String::new(), "", |draft| *draft = spec);
            self.draft.changes.truncate(changes);
        }
    }

    fn has_application_preset(&self) -> bool {
        self.draft.spec.preset.as_ref().is_some_and(|preset| preset != WEB)
    }

    fn choose_preset(&mut self, recognised: Option<&(&'static str, String)>) {
        let present = self.draft.spec.preset.clone();
        let set = |preset: &'static str| move |spec: &mut CacheRouteSpec| spec.preset = Some(preset.into());
        match (recognised, present.as_deref()) {
            (Some((preset, evidence)), None | Some(WEB)) => {
                self.draft.change(format!("preset: {preset}"), evidence, set(preset));
            }
            (Some((preset, _)), Some(present)) if present != *preset => {
                self.notes.push(format!("The application looks like {preset}, but the route's preset is {present}."));
            }
            (None, None) => {
                let Some(web) = preset_view(Some(WEB)) else { return };
                let is_known = |it: &&Judged| {
                    it.rule(self.present).role(it.name) == Role::Unlisted
                        && it.rule(&web).role(it.name) == Role::Ignored
                };
                let known: Vec<_> = self.judged.iter().filter(is_known).collect();
                // A route cannot take back a parameter that its preset ignores.
                if !known.is_empty() && !known.iter().any(|it| it.changes_pages() && it.name.kind == Kind::Parameter) {
                    let names: Vec<_> = known.iter().map(|it| it.name.shown()).collect();
                    let evidence = format!("It ignores these well-known trackers: {}.", names.join(", "));
                    self.draft.change(format!("preset: {WEB}"), &evidence, set(WEB));
                }
            }
            _ => {}
        }
    }

    /// Warns of each name that the route ignores although it changes pages, and has the suggested route heed the name.
    fn correct_ignored_names(&mut self) {
        let preset = preset_view(self.draft.spec.preset.as_deref());
        let mut echoed = Vec::new();
        for judged in self.judged {
            let Judged { name, judgement, findings, .. } = judged;
            let is_presets = preset.as_ref().is_some_and(|preset| judged.rule(preset).role(name) == Role::Ignored);
            // One pair of fetches for each page is too little to contradict a preset.
            let is_proven = judged.changes_pages() && (findings.changed_pages > 0 || !is_presets);
            let is_private_only = findings.changed_pages + findings.differed_from_clean == 0;
            if is_private_only || !judged.rule(&self.draft.view).withholds(name) {
                continue;
            }
            if is_presets && name.kind == Kind::Parameter && self.has_application_preset() {
                echoed.extend(is_proven.then(|| name.shown()));
                continue;
            }
            let what = format!("the {} {}", name.kind.word(), name.shown());
            if judged.rule(self.present).withholds(name) && (is_proven || !is_presets) {
                let effect = if is_proven { "changes pages" } else { "may change pages" };
                self.warnings.push(format!("The route ignores {what}, which {effect}. {}", judgement.evidence));
            }
            if !is_proven || (is_presets && name.kind == Kind::Parameter) {
                continue;
            }
            self.draft.assign(name, judged.needed_role(), &judgement.evidence);
            if judged.rule(&self.draft.view).withholds(name) && name.kind == Kind::Parameter {
                self.draft.assign(name, Role::Bypasses, &judgement.evidence);
            }
            if judged.rule(&self.draft.view).withholds(name) {
                self.notes.push(format!("The suggested route still ignores {what}. Change its rules by hand."));
            }
        }
        if !echoed.is_empty() {
            self.notes.push(format!(
                "The preset ignores tracking parameters that change pages: {}. That is harmless if a page only repeats \
                 its own address in a link, as WordPress does, because the stored page is fetched without them.",
                echoed.join(", ")
            ));
        }
    }

    /// The paths to keep out of the cache before more is shared. It is `None` if no such rules can be written.
    fn unsteady_paths(&mut self) -> Option<Vec<String>> {
        let paths = self.summary.paths.iter().filter(|(path, _)| !self.draft.view.rule(path).rule.bypass);
        let unsteady: BTreeMap<_, _> =
            paths.clone().map(|(path, it)| (path.as_str(), it.unsteady)).filter(|it| it.1 > 0).collect();
        let exposed: Vec<_> = paths.clone().filter(|(_, it)| it.exposed > 0).map(|(path, _)| path.clone()).collect();
        let exposed_responses: u64 = paths.map(|(_, steadiness)| steadiness.exposed).sum();
        let can_exclude = exposed.len() <= MAX_EXCLUSIONS
            && exposed_responses <= self.summary.steadiness().steady
            && !exposed.iter().any(|path| path == "/**");
        if !unsteady.is_empty() {
            let responses = counted(unsteady.values().sum(), "response");
            let paths = most_frequent(unsteady, EXAMPLE_PATHS).join(", ");
            let outcome = if can_exclude { "" } else { " So nothing is suggested that would share more pages." };
            self.notes.push(format!(
                "Cannot tell what some pages depend on ({paths}; {responses}). They differ in a way that no cookie, \
                 parameter or header is shown to cause, as with a random token or a time in the page.{outcome}"
            ));
        }
        can_exclude.then_some(exposed)
    }

    /// Gives each name that the route does not list the role that the evidence calls for.
    fn assign_names(&mut self) {
        for judged in self.judged {
            let Judged { name, judgement, findings, .. } = judged;
            let role = match (judgement.verdict, name.kind) {
                (Verdict::CannotTell, _) => continue,
                (Verdict::Ignore, _) if self.covers_other_name(name) => continue,
                (Verdict::Ignore, _) => Role::Ignored,
                // The key has every parameter already, and `Vary` keeps a header's variants apart.
                (_, Kind::Parameter) => continue,
                (_, Kind::Header) if findings.is_in_vary => continue,
                _ => judged.needed_role(),
            };
            let rule = judged.rule(&self.draft.view);
            if !rule.rule.bypass
                && rule.role(name) == Role::Unlisted
                && !self.draft.assign(name, role, &judgement.evidence)
                && judged.changes_pages()
            {
                let what = format!("{} {}", name.kind.word(), name.shown());
                self.notes.push(format!("The {what} changes pages, but cannot be written in this route."));
            }
        }
        // Naming a cookie that bypasses makes the route serve stored pages in spite of the cookies that it does not name.
        for judged in self.judged.iter().filter(|it| it.judgement.is_suspect) {
            let Judged { name, judgement, .. } = judged;
            let rule = judged.rule(&self.draft.view);
            if rule.role(name) == Role::Unlisted && rule.withholds(name) && !judged.rule(self.present).withholds(name) {
                self.draft.assign(
                    name,
                    Role::Bypasses,
                    &format!("{} It bypasses as a precaution.", judgement.evidence),
                );
            }
        }
    }

    /// Whether the name is a pattern that also matches a name that cannot be ignored.
    fn covers_other_name(&self, name: &Name) -> bool {
        let pattern = NamePatterns::new(std::slice::from_ref(&name.text));
        let is_covered = |other: &Name| other.kind == name.kind && pattern.matches(other.text.as_bytes());
        self.judged.iter().any(|it| is_covered(it.name) && it.judgement.verdict != Verdict::Ignore)
    }

    fn supply_lifetime(&mut self) {
        let lacks_ttl = |path: &str| {
            let view = self.draft.view.rule(path);
            !view.rule.bypass && view.rule.ttl.is_none() && !view.supplies_lifetime()
        };
        let paths = self.summary.paths.iter().filter(|(path, _)| lacks_ttl(path));
        let steady: u64 = paths.map(|(_, steadiness)| steadiness.steady_without_lifetime).sum();
        // Under `overrideTTL`, a new `ttl` would also beat the lifetimes that the application does give.
        let spec = &self.draft.spec;
        let overrides = |rule: &RuleSpec| rule.override_ttl == Some(true) && rule.ttl.is_none();
        let would_override = spec.defaults.iter().chain(&spec.rules).any(overrides);
        if steady >= ENOUGH_RESPONSES && !would_override {
            let ttl = humantime::format_duration(SUGGESTED_TTL).to_string();
            let evidence = format!(
                "The application gave no lifetime to {steady} responses of pages that stay the same. \
                 Without a purge, an edit takes this long to show."
            );
            let line = format!("ttl: {ttl}");
            self.draft.change(line, &evidence, |spec| spec.defaults.get_or_insert_default().ttl = Some(ttl));
        } else if steady < ENOUGH_RESPONSES
            && self.summary.requests(|class| class.lifetime == Lifetime::Unsaid && lacks_ttl(&class.path)) > 0
        {
            self.notes.push(format!(
                "Cannot tell whether a ttl is safe for the responses that have no lifetime: too few samples. {} \
                 showed a page that stays the same, and {ENOUGH_RESPONSES} are needed.",
                counted(steady, "response")
            ));
        }
    }

    /// Lets the lifetime cover responses that set only ignored or keyed cookies, and keeps the others out of the cache.
    fn ignore_set_cookie(&mut self) {
        let (summary, view) = (self.summary, &self.draft.view);
        let is_held_back = |class: &Class| {
            let rule = view.rule(&class.path);
            let is_stored_otherwise =
                class.lifetime == Lifetime::Unsaid && rule.supplies_lifetime() && !rule.rule.bypass;
            let is_passed = matches!(class.cause.as_deref(), Some("method"))
                || class.carried.iter().any(|place| rule.role(summary.name(*place)) == Role::Bypasses);
            !class.set.is_empty() && is_stored_otherwise && !is_passed && !rule.rule.ignore_set_cookie
        };
        let sets_needed_cookie = |class: &Class| {
            let role = |place: &usize| view.rule(&class.path).role(summary.name(*place));
            class.set.iter().any(|place| !matches!(role(place), Role::Ignored | Role::Keyed))
        };
        let held_back: Vec<_> = summary.traffic.iter().map(|(class, _)| class).filter(|it| is_held_back(it)).collect();
        let mut needed: Vec<_> =
            held_back.iter().filter(|it| sets_needed_cookie(it)).map(|it| it.path.as_str()).collect();
        needed.sort_unstable();
        needed.dedup();
        let is_freed = |class: &Class| is_held_back(class) && !needed.contains(&class.path.as_str());
        let is_worthwhile = summary.share(is_freed).is_some_and(|share| share >= 0.05);
        let freed = summary.requests(is_freed);
        if !is_worthwhile || needed.len() > MAX_EXCLUSIONS || needed.contains(&"/**") {
            return;
        }
        let evidence = "It sets a cookie that is not known to be harmless, and ignoreSetCookie would drop that cookie.";
        if needed.iter().all(|path| self.draft.exclude(path, evidence)) {
            let evidence = format!(
                "{} set only cookies that the route ignores or keys. A visitor who hits is not given those cookies.",
                counted(freed, "response")
            );
            let edit = |spec: &mut CacheRouteSpec| spec.defaults.get_or_insert_default().ignore_set_cookie = Some(true);
            self.draft.change("ignoreSetCookie: true".into(), &evidence, edit);
        }
    }
}

/// A route that is nothing but this preset.
fn preset_view(preset: Option<&str>) -> Option<RouteView> {
    let spec = CacheRouteSpec { preset: Some(preset?.to_owned()), ..CacheRouteSpec::default() };
    RouteView::new(&spec, Default::default())
}
