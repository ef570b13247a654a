//! Answers the [questions](crate::peers::questions) of other replicas.
//!
//! An answer must say nothing of a route outside its [`RouteScope`]: no host, no URL and no name of a cookie.

use axum::response::{IntoResponse, Response};
use http::{StatusCode, request};
use pannier_crds::sync::Member;

use super::scope::RouteScope;
use super::{Api, advise, explain, popular, reply, stats};
use crate::peers::questions::ROUTES;
use crate::warmup::learn;

pub async fn answer(api: &Api, asker: &Member, question: request::Parts) -> Response {
    let named = question.headers.get(ROUTES).and_then(|routes| routes.to_str().ok()).unwrap_or_default();
    let has_asker = |route: &&str| api.services.peers.member(route, &asker.uid).is_some();
    let scope = RouteScope::Only(named.split(',').filter(has_asker).map(String::from).collect());
    match question.uri.path() {
        "/stats" => reply(StatusCode::OK, stats::of_pod(api, &scope)),
        "/explain" => explain::explain(api, &question.uri, &scope).await,
        "/advice" => advise::answer_replica(api, &scope).await,
        learn::QUESTION => popular::answer(api, &question.uri, &scope),
        _ => StatusCode::NOT_IMPLEMENTED.into_response(),
    }
}
