//! What the findings about one name add up to. Ignoring needs much evidence, and a little evidence rules it out.

use serde::{Deserialize, Serialize};

use super::roles::is_credential_header;
use crate::advice::summary::{Findings, Kind, Name};

/// How many responses must have been the same whatever the value, before a name is ignored.
pub const ENOUGH_RESPONSES: u64 = 10;
/// How many values a header must have shown, before the application's own `Vary` is set aside.
const ENOUGH_VARIED_VALUES: u64 = 5;
/// How many clean fetches must have differed, before that alone counts as a change.
const ENOUGH_CLEAN_FETCHES: u64 = 3;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Ignore,
    Key,
    Bypass,
    CannotTell,
}

pub struct Judgement {
    pub verdict: Verdict,
    pub evidence: String,
    /// Whether some pages may follow the name, although the verdict is that it cannot be told.
    pub is_suspect: bool,
}

/// What the rest of the evidence says, as far as it bears on one name.
pub struct Context {
    /// Whether some page came twice with the same body.
    pub has_steady_pages: bool,
    /// Whether most requests have the name.
    pub is_widespread: bool,
}

pub fn judge(name: &Name, findings: &Findings, context: &Context) -> Judgement {
    let Findings { same_responses, same_pages, changed_pages, differed_from_clean, matched_clean, .. } = *findings;
    let cannot_tell = |why: String, is_suspect| Judgement {
        verdict: Verdict::CannotTell,
        evidence: format!("Cannot tell: {why}."),
        is_suspect,
    };
    let examples = match findings.changed_paths.as_slice() {
        [] => String::new(),
        paths => format!(" ({})", paths.join(", ")),
    };
    let has_few_values = findings.has_few_shared_values();
    let is_same = same_responses >= ENOUGH_RESPONSES.max(findings.unsteady_responses);

    if changed_pages > 0 && (findings.changed_bodies > 1 || has_few_values || name.kind == Kind::Parameter) {
        let same =
            if same_pages > 0 { format!(", and not on {}", counted(same_pages, "other")) } else { String::new() };
        return changes(
            name,
            findings,
            format!("The body followed it on {}{examples}{same}", counted(changed_pages, "page")),
        );
    }
    if differed_from_clean > 0 {
        let all = differed_from_clean + matched_clean;
        let seen = format!(
            "a page fetched with it differed from the same page fetched without it, {differed_from_clean} of {all} times{examples}"
        );
        let is_clear = context.has_steady_pages && (has_few_values || matched_clean == 0);
        return match is_clear && differed_from_clean >= ENOUGH_CLEAN_FETCHES {
            true => changes(name, findings, format!("Other pages stay the same, but {seen}")),
            false => cannot_tell(format!("{seen}, but those pages may differ at every fetch"), true),
        };
    }
    let strays = if findings.stray_pages > (same_pages / 5).max(1) { findings.stray_pages } else { 0 };
    let unsure = changed_pages + findings.unsure_pages + strays;
    if unsure > 0 {
        let why = format!(
            "responses differed on {}, and the sample does not show whether this is why",
            counted(unsure, "page")
        );
        return cannot_tell(why, true);
    }
    // A private page gets the visitor's own request under any route, so a name that everyone has need not cost every hit.
    if findings.changed_private_pages > 0 && !(is_same && context.is_widespread) {
        let pages = counted(findings.changed_private_pages, "private page");
        return changes(name, findings, format!("The body followed it on {pages}"));
    }
    if !is_same && findings.unsteady_responses > same_responses {
        let why = "its pages differ at every fetch, as they do with a random token or a time in them";
        return cannot_tell(why.to_owned(), false);
    }
    if !is_same {
        let why = format!(
            "too few samples. {} could be compared with one for another value or for none, and {ENOUGH_RESPONSES} are needed",
            counted(same_responses, "response")
        );
        return cannot_tell(why, false);
    }
    let values = counted(findings.most_values, "value");
    let mut evidence = format!(
        "The body was the same whatever its value, in {} on {}, with {values}.",
        counted(same_responses, "response"),
        counted(same_pages, "page"),
    );
    if is_credential_header(name) {
        return cannot_tell(
            "the body was the same whatever its value, but a credential may guard the page".into(),
            false,
        );
    }
    if findings.is_in_vary && findings.most_values < ENOUGH_VARIED_VALUES {
        return cannot_tell(
            format!("too few samples. The application names it in Vary, and it had only {values}"),
            false,
        );
    }
    if findings.changed_private_pages > 0 {
        evidence += " It changes only private pages, which always get the visitor's own request.";
    } else if name.kind == Kind::Cookie && name.sounds_like_session() {
        evidence += " Its name suggests a session, so make sure that someone was logged in during the sample.";
    }
    Judgement { verdict: Verdict::Ignore, evidence, is_suspect: false }
}

/// The verdict on a name that changes pages, as `seen` says.
fn changes(name: &Name, findings: &Findings, seen: String) -> Judgement {
    let values = counted(findings.most_values, "value");
    // A keyed value is stored with its copy, so a session must never be in the key.
    let is_secret = is_credential_header(name) || name.sounds_like_session();
    let (verdict, why) = match name.kind {
        Kind::Parameter => (Verdict::Key, format!("It had {values}")),
        Kind::Header if !is_secret => (Verdict::Key, format!("It had {values}")),
        _ if !findings.has_few_shared_values() => (
            Verdict::Bypass,
            format!("It had {values}, which seem to be one for each visitor, so those pages are personal"),
        ),
        _ if is_secret => (Verdict::Bypass, "Its name suggests a session, so those pages are personal".to_owned()),
        _ => (Verdict::Key, format!("It had only {values}")),
    };
    Judgement { verdict, evidence: format!("{seen}. {why}."), is_suspect: false }
}

/// Such as "1 page" or "2 pages".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
