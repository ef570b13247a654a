//! Learns which pages a route's other pods have served most, and answers the same question for them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use pannier_crds::route::MAX_POPULAR;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::config::Site;
use crate::engine::{PopularPage, Services};
use crate::peers::Replica;
use crate::peers::questions::{Question, Reply};

/// The path of the question on the peer port.
pub const QUESTION: &str = "/popular";
/// How many pods' lists are enough. It is also how many pods are asked at a time.
const ENOUGH_PODS: usize = 8;
const MAX_ANSWER_BYTES: usize = 2 << 20;
/// How long one pod has to answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long pods are asked in all. The operator can tell them of a new pod only once the kubelet has reported its address.
const LONG_WAIT: Duration = Duration::from_secs(10);
/// How long a pod is asked again if another has answered, or if it may be of a version that never answers.
const SHORT_WAIT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(200);

/// The query of the question.
#[derive(Deserialize)]
pub struct Wanted {
    pub count: usize,
    /// The most bytes that the answer may have.
    pub bytes: usize,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Answer {
    /// The most popular first.
    pages: Vec<PopularPage>,
}

/// This pod's answer about one of its routes.
pub fn answer(services: &Services, site: &Site, wanted: &Wanted) -> Answer {
    let mut pages = services.activity.popularity.top(site, wanted.count.min(2 * MAX_POPULAR));
    let mut bytes = r#"{"pages":[]}"#.len();
    pages.retain(|page| {
        bytes += serde_json::to_string(page).map_or(0, |json| json.len() + 1);
        bytes <= wanted.bytes.min(MAX_ANSWER_BYTES)
    });
    Answer { pages }
}

/// What came of asking a route's other pods.
#[derive(Default)]
pub struct Learned {
    /// The most popular first.
    pub pages: Vec<PopularPage>,
    /// How many other pods knew of popular pages.
    pub pods: usize,
    /// The pods that have a sidecar and gave no answer, each with the reason.
    pub silent: Vec<(String, String)>,
}

/// The route's most popular pages, by the counts of its other pods and of this pod. The answers may take `budget` bytes.
pub async fn learn(services: &Services, site: &Arc<Site>, budget: usize) -> Learned {
    // A page can be among the most popular of all the pods without being among those of each.
    let count = 2 * site.popular_pages();
    let max_bytes = (budget / ENOUGH_PODS).min(MAX_ANSWER_BYTES);
    let target = format!("{QUESTION}?count={count}&bytes={max_bytes}");
    let (mut lists, silent) = ask(services, site, &Question { target, max_bytes, patience: PATIENCE }).await;
    let pods = lists.len();
    lists.extend(Some(services.activity.popularity.top(site, count)).filter(|own| !own.is_empty()));

    let routes = services.routing.current();
    let is_ours = |page: &PopularPage| {
        routes.rule(&page.url()).is_some_and(|rule| rule.site.route == site.route && page.is_valid_under(rule))
    };
    lists.iter_mut().for_each(|list| list.retain(is_ours));
    Learned { pages: merge(&lists, site.popular_pages()), pods, silent }
}

/// The lists of up to [`ENOUGH_PODS`] pods that have any pages, and the pods that gave no answer.
async fn ask(services: &Services, site: &Site, question: &Question) -> (Vec<Vec<PopularPage>>, Vec<(String, String)>) {
    let began = Instant::now();
    let (mut lists, mut silent, mut settled) = (Vec::new(), HashMap::new(), HashSet::new());
    let is_over = |lists: &Vec<_>| lists.len() >= ENOUGH_PODS || began.elapsed() >= LONG_WAIT;
    loop {
        let mut pods = services.peers.replicas(std::slice::from_ref(&site.route));
        pods.retain(|pod| !settled.contains(&pod.name));
        // The new pods of a rollout then do not all ask the same few.
        fastrand::shuffle(&mut pods);
        for some in pods.chunks(ENOUGH_PODS) {
            if is_over(&lists) {
                break;
            }
            for reply in services.peers.ask::<Answer>(some.to_vec(), question).await {
                let is_early = began.elapsed() < SHORT_WAIT;
                let is_asked_again =
                    (reply.is_too_early() && (is_early || lists.is_empty())) || (reply.has_hung_up() && is_early);
                let Reply { replica: Replica { name, member, .. }, answer } = reply;
                silent.remove(&name);
                match answer {
                    Ok(Answer { pages }) if !pages.is_empty() && lists.len() < ENOUGH_PODS => lists.push(pages),
                    Err(why) if member.is_ok() => drop(silent.insert(name.clone(), why)),
                    _ => {}
                }
                if !is_asked_again {
                    settled.insert(name);
                }
            }
        }
        if is_over(&lists) || pods.iter().all(|pod| settled.contains(&pod.name)) {
            return (lists, silent.into_iter().collect());
        }
        sleep(PAUSE).await;
    }
}

/// The `count` pages with the highest mean scores. A sum would grow with each pod that inherits the scores.
fn merge(lists: &[Vec<PopularPage>], count: usize) -> Vec<PopularPage> {
    let mut totals = HashMap::new();
    for page in lists.iter().flatten() {
        totals.entry(page.identity()).or_insert((page, 0.0)).1 += page.score / lists.len() as f64;
    }
    let mut ranked: Vec<(&PopularPage, f64)> = totals.into_values().collect();
    ranked.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then_with(|| a.0.identity().cmp(&b.0.identity())));
    ranked.into_iter().take(count).map(|(page, score)| PopularPage { score, ..page.clone() }).collect()
}
