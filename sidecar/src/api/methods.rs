//! The purge methods on the proxy port: who may use them, and whose dialect a request is in.

use std::net::IpAddr;

use axum::response::Response;
use http::{Method, StatusCode, request};
use pannier_crds::flags::PlainPurge;
use pannier_crds::url::Url;
use serde_json::json;

pub use super::wait0::owns as is_wait0_path;
use super::{Api, cms, reach, reply, tavern};
use crate::engine::Order;

pub fn is_purge(method: &Method) -> bool {
    ["PURGE", "BAN", "PURGEKEYS", "PURGETAGS"].contains(&method.as_str())
}

pub async fn purge(api: &Api, client: IpAddr, url: Url, request: &request::Parts) -> Response {
    let say = |status, message: &str| reply(status, json!({"message": message}));
    let refuse = |status, why: &str| {
        // Some of these clients never look at the answer.
        crate::refusal::log(status, format_args!("purge refused: {why}; it was a {} from {client}", request.method));
        say(status, why)
    };
    let Some(by) = api.authorize_purger(client, &request.headers) else {
        return refuse(
            StatusCode::FORBIDDEN,
            "a purge needs a token with invalidation:write, or to come straight from --purge-allow",
        );
    };
    let settings = &api.settings;
    let plain_purge = api.services.routing.borrow().plain_purge(&url).unwrap_or(settings.plain_purge);
    let is_varnish = plain_purge == PlainPurge::Varnish && !request.headers.contains_key(&settings.purge_header);
    let (via, selection) = match cms::translate(&request.method, &url, &request.headers, plain_purge) {
        Some(translated) => translated,
        None if is_varnish => (cms::VARNISH, tavern::stored_url(url, &request.headers).map(cms::page)),
        None => (tavern::NAME, tavern::translate(url, &request.headers, &settings.purge_header)),
    };
    let selection = match selection {
        Ok(selection) => selection,
        Err(why) => return refuse(StatusCode::BAD_REQUEST, &why),
    };
    match api.purger.purge(Order { reach: reach(&request.headers), ..Order::new(selection, via, by) }).await {
        Ok(0) if via == tavern::NAME && !api.purger.has_replicas() => {
            say(StatusCode::NOT_FOUND, "nothing in the cache matched")
        }
        Ok(_) => say(StatusCode::OK, "success"),
        Err(error) => say(error.status(), &error.to_string()),
    }
}
