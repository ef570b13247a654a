//! `pannier advise`.
//!
//! All but the route is printed as YAML comments, so the whole output is a routes file.

use http::Request;
use serde::Deserialize;
use serde_json::Value;

use super::replicas::{Replicas, coverage, pod_name};
use super::{Remote, items, text};
use crate::advice::report::{Advice, Cause, NameAdvice, Verdict};

/// The columns that a comment's text may take.
const WIDTH: usize = 108;

#[derive(clap::Args)]
pub struct Advise {
    #[command(flatten)]
    replicas: Replicas,
    #[command(flatten)]
    remote: Remote,
}

impl Advise {
    pub async fn run(self) -> anyhow::Result<()> {
        let answer = self.remote.call(Request::get(self.replicas.target("/advise")), &Value::Null).await?;
        let all = [&answer].into_iter().chain(items(&answer["other_routes"])).map(Advice::deserialize);
        let documents: Vec<_> = all.map(|advice| advice.map(|advice| document(&advice))).collect::<Result<_, _>>()?;
        let mut pods = Comments::default();
        if self.replicas.all_replicas {
            coverage(&answer).iter().for_each(|line| pods.add("", line));
            for row in items(&answer["replicas"]).filter(|row| !row["error"].is_null()) {
                pods.add("  ", &format!("{}: {}", pod_name(row), text(&row["error"])));
            }
            pods.blank();
        }
        self.remote.print(&answer, || pods.0 + documents.join("---\n").trim_end());
        Ok(())
    }
}

/// Lines of YAML comments.
#[derive(Default)]
struct Comments(String);

impl Comments {
    /// Adds `text` after `lead`, and indents its further lines as far as `lead` goes.
    fn add(&mut self, lead: &str, text: &str) {
        // A control character could end the comment, or steer the terminal.
        let mut words = text.split(|character: char| character.is_whitespace() || character.is_control());
        let mut line = format!("{lead}{}", words.next().unwrap_or_default());
        for word in words {
            if line.len() + 1 + word.len() > WIDTH {
                self.0 += &format!("# {line}\n");
                line = " ".repeat(lead.len()) + word;
            } else {
                line += &format!(" {word}");
            }
        }
        self.0 += &format!("# {line}\n");
    }

    fn blank(&mut self) {
        self.0 += "#\n";
    }

    fn heading(&mut self, title: &str, is_needed: bool) {
        if is_needed {
            self.blank();
            self.add("", title);
        }
    }

    /// Adds a line, with its evidence below.
    fn with_evidence(&mut self, line: &str, evidence: &str) {
        self.add("  ", line);
        self.add("      ", evidence);
    }
}

fn document(advice: &Advice) -> String {
    let mut comments = Comments::default();
    let Advice { name, requests, samples, .. } = advice;
    let sampled = if samples < requests { format!(", of which {samples} were sampled") } else { String::new() };
    let headline = match advice.hit_rate {
        Some(rate) => format!("Route {name}: {} hits in the last {requests} requests{sampled}.", percent(rate)),
        None => format!("Route {name}: no requests yet."),
    };
    comments.add("", &headline);

    comments.heading("Warnings", !advice.warnings.is_empty());
    advice.warnings.iter().for_each(|warning| comments.add("  ! ", warning));
    comments.heading("Why requests miss", !advice.causes.is_empty());
    advice.causes.iter().for_each(|cause| add_cause(&mut comments, cause));
    comments.heading("What to add to the route", !advice.changes.is_empty());
    advice.changes.iter().for_each(|change| comments.with_evidence(&change.line, &change.evidence));

    let open: Vec<_> = advice.names.iter().filter(|name| name.verdict == Verdict::CannotTell).collect();
    comments.heading("What is left open", !open.is_empty() || !advice.notes.is_empty());
    advice.notes.iter().for_each(|note| comments.add("  - ", note));
    for (place, first) in open.iter().enumerate() {
        let is_alike = |other: &&&NameAdvice| other.evidence == first.evidence;
        if !open[..place].iter().any(|other| is_alike(&other)) {
            let names: Vec<_> =
                open.iter().filter(is_alike).map(|it| format!("{} {}", it.kind.word(), it.name)).collect();
            comments.with_evidence(&names.join(", "), &first.evidence);
        }
    }

    comments.blank();
    comments.add("", &outlook(advice));
    comments.0 + &advice.route_yaml
}

fn add_cause(comments: &mut Comments, cause: &Cause) {
    comments.add(&format!("{:>6}  ", percent(cause.share)), &format!("{}: {}", cause.cause, cause.summary));
    let lists = [
        ("paths", &cause.paths),
        ("cookies", &cause.cookies),
        ("parameters", &cause.parameters),
        ("headers", &cause.headers),
    ];
    for (title, list) in lists.into_iter().filter(|(_, list)| !list.is_empty()) {
        comments.add(&format!("          {title}: "), &list.join(", "));
    }
}

/// The sentence that introduces the route.
fn outlook(advice: &Advice) -> String {
    let route = if advice.changes.is_empty() { "Nothing is suggested. The route as it is" } else { "The route below" };
    match (advice.expected_hit_rate, advice.best_hit_rate) {
        (Some(expected), Some(best)) if best - expected >= 0.01 => format!(
            "{route} can expect {} hits, and up to {} once its pages are stored.",
            percent(expected),
            percent(best)
        ),
        (Some(expected), _) => format!("{route} can expect {} hits.", percent(expected)),
        (None, _) => format!("{route} follows."),
    }
}

fn percent(share: f64) -> String {
    if share > 0.0 && share < 0.005 { "<1%".into() } else { format!("{:.0}%", 100.0 * share) }
}
