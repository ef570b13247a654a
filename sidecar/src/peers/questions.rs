//! Asks other replicas a question, and collects their answers or the reasons why they gave none.
//!
//! A question is a `GET` on the peer port, and its answer is JSON. The question names the routes that it is about, and
//! the replica answers only for those of them that the asker is on. Asking is bounded in time, in connections and in bytes.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use http::header::RETRY_AFTER;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout, timeout_at};

use super::roster::NO_ADDRESS;
use super::{NOT_A_MEMBER, Peers, Replica};
use crate::body::Body;
use crate::memory::{self, Claim};

/// The kind of request that carries a question.
pub const QUESTION: &str = "question";
/// The field that lists the routes that a question is about, with commas between them.
pub const ROUTES: &str = "pannier-routes";
/// The most bytes in all the answers to one question.
const MAX_TOTAL_BYTES: usize = 16 << 20;
/// The most bytes of a refusal that are read.
const MAX_REFUSAL_BYTES: usize = 4 << 10;
/// A replica's turn must come within this many times the question's patience.
const MAX_ROUNDS: u32 = 3;
const HUNG_UP: &str =
    "it closed the connection: its sidecar is an older version, has not heard from the operator, or is overloaded";

/// The replicas that may be asked at the same time, for all questions together.
static TURNS: Semaphore = Semaphore::const_new(48);

pub struct Question {
    /// The path that names the question, with any query. For example, `/stats`.
    pub target: String,
    /// The most bytes in one replica's answer.
    pub max_bytes: usize,
    /// How long one replica has to give its whole answer.
    pub patience: Duration,
}

/// What came of asking one replica.
pub struct Reply<T> {
    pub replica: Replica,
    /// The answer, or else why there is none. The reason is a clause about the pod, such as "it did not answer in 3 s".
    pub answer: Result<T, String>,
}

impl<T> Reply<T> {
    /// Whether there is no answer because the operator has yet to tell one of the two pods of the other.
    pub fn is_too_early(&self) -> bool {
        self.answer.as_ref().is_err_and(|why| why == NOT_A_MEMBER || why == NO_ADDRESS)
    }

    /// Whether the replica closed the connection. A route's only pod does so until it hears of a second pod.
    pub fn has_hung_up(&self) -> bool {
        self.answer.as_ref().is_err_and(|why| why == HUNG_UP)
    }
}

impl Peers {
    /// Asks each of `replicas`, and returns one reply for each, in the same order.
    pub async fn ask<T: DeserializeOwned>(&self, replicas: Vec<Replica>, question: &Question) -> Vec<Reply<T>> {
        let last_turn = Instant::now() + MAX_ROUNDS * question.patience;
        let total_bytes = AtomicUsize::new(0);
        let ask_in_turn = async |replica: &Replica| {
            let _turn = timeout_at(last_turn, TURNS.acquire())
                .await
                .map_err(|_| "it was not asked, because too many other pods were slow to answer")?;
            let asked = timeout(question.patience, Box::pin(self.ask_one(replica, question, &total_bytes))).await;
            let answer = asked.map_err(|_| format!("it did not answer in {} s", question.patience.as_secs_f32()))??;
            serde_json::from_slice(&answer).map_err(|error| format!("its answer cannot be read: {error}"))
        };
        let answers = join_all(replicas.iter().map(ask_in_turn)).await;
        replicas.into_iter().zip(answers).map(|(replica, answer)| Reply { replica, answer }).collect()
    }

    async fn ask_one(&self, to: &Replica, question: &Question, total_bytes: &AtomicUsize) -> Result<Vec<u8>, String> {
        let member = to.member.as_ref().map_err(Clone::clone)?;
        let request = Request::get(&question.target).header(ROUTES, to.routes.join(",")).body(Body::default());
        let (head, body) = request.map_err(|error| format!("the question cannot be sent: {error}"))?.into_parts();
        let route = to.routes.first().map_or("", String::as_str);
        let sent = self.request(member, route, QUESTION, head, body, question.patience).await;
        let response = sent.map_err(|error| why_unreached(&error))?;
        if response.status() != StatusCode::OK {
            return Err(why_refused(response, total_bytes).await);
        }
        read(response.into_body(), question.max_bytes, total_bytes).await
    }
}

async fn read(mut body: Body, max_bytes: usize, total_bytes: &AtomicUsize) -> Result<Vec<u8>, String> {
    let mut answer = Vec::new();
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|error| format!("its answer broke off: {error}"))?.into_data().unwrap_or_default();
        if answer.len() + data.len() > max_bytes {
            return Err(format!("its answer is larger than {} KiB", max_bytes >> 10));
        }
        let fits_in_total = total_bytes.fetch_add(data.len(), Ordering::Relaxed) + data.len() <= MAX_TOTAL_BYTES;
        if !fits_in_total || memory::take(data.len() as u64, Claim::New).is_err() {
            return Err("the sidecar that asked has no room for its answer".into());
        }
        answer.extend_from_slice(&data);
    }
    Ok(answer)
}

fn why_unreached(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::PermissionDenied => error.to_string(),
        io::ErrorKind::ConnectionRefused => "it refuses connections, so its sidecar is not running".into(),
        io::ErrorKind::TimedOut => "it cannot be reached; a NetworkPolicy must allow the peer port".into(),
        // A sidecar with no certificate hangs up. Version 0.1.0 has a certificate only on a shared route.
        io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => HUNG_UP.into(),
        _ => format!("it cannot be reached: {error}"),
    }
}

async fn why_refused(response: Response<Body>, total_bytes: &AtomicUsize) -> String {
    match response.status() {
        StatusCode::SERVICE_UNAVAILABLE if response.headers().contains_key(RETRY_AFTER) => "it is overloaded".into(),
        // Version 0.1.0 answers 503 to a kind of request that it does not know.
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::NOT_IMPLEMENTED => {
            "its sidecar is an older version, which does not know this question".into()
        }
        status => {
            let refusal = read(response.into_body(), MAX_REFUSAL_BYTES, total_bytes).await.unwrap_or_default();
            let refusal: Value = serde_json::from_slice(&refusal).unwrap_or_default();
            refusal["error"].as_str().map_or_else(|| format!("it answered {status}"), String::from)
        }
    }
}
