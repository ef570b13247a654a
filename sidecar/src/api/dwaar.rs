//! Dwaar's `PURGE /cache/{host}/{path}`.

use axum::response::Response;
use http::{HeaderMap, StatusCode, Uri};
use pannier_crds::purge::Target;
use pannier_crds::url::Url;
use serde_json::json;

use super::access::credentials;
use super::{Api, Peer, error, reach, reply};
use crate::config::tokens::{Scope, Secret};
use crate::engine::Order;
use crate::store::Selection;

pub async fn purge(api: &Api, peer: Peer, uri: &Uri, headers: HeaderMap) -> Response {
    let is_dwaar_token =
        credentials(&headers, "Bearer").is_some_and(|given| Some(Secret::new(given)) == api.settings.dwaar_token);
    let by = match (peer, api.authorize_bearer(&headers, Scope::InvalidationWrite)) {
        (_, Ok(token)) => token,
        _ if is_dwaar_token => "DWAAR_ADMIN_TOKEN".into(),
        (Peer::Socket, _) => "the admin socket".into(),
        _ => return error(StatusCode::UNAUTHORIZED, "unauthorized"),
    };
    if let Some(refusal) = api.dwaar_limit.refusal(()) {
        return refusal;
    }
    if !api.services.routing.current().defaults.is_caching {
        return error(StatusCode::NOT_IMPLEMENTED, "cache not enabled");
    }
    let key = uri.path().strip_prefix("/cache/").unwrap_or_default();
    let (host, path) = key.split_at(key.find('/').unwrap_or(key.len()));
    let Ok(url) = Url::new(host, path, uri.query().unwrap_or_default()) else {
        return error(StatusCode::BAD_REQUEST, "missing cache key — use PURGE /cache/{host}/{path}");
    };
    // The path may come with a slash of its own.
    let unslashed = url
        .path
        .strip_prefix('/')
        .filter(|path| path.starts_with('/'))
        .map(|path| Url { path: path.into(), ..url.clone() });
    let targets = unslashed.into_iter().chain([url]).map(Target::Url).collect();
    match api.purger.purge(Order { reach: reach(&headers), ..Order::new(Selection::hard(targets), "Dwaar", by) }).await
    {
        Ok(0) if !api.purger.has_replicas() => {
            reply(StatusCode::NOT_FOUND, json!({"purged": false, "reason": "not found"}))
        }
        Ok(_) => reply(StatusCode::OK, json!({"purged": true})),
        Err(fault) => error(fault.status(), &fault.to_string()),
    }
}
