//! `PURGE <url>` with Tavern's `Purge-Type`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use http::header::{CONTENT_TYPE, FORWARDED};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use pannier_crds::purge::{Strategy, Target};
use pannier_crds::url::Url;
use serde_json::json;

use crate::body::{self, Body};
use crate::engine::Engine;
use crate::policy::fields::members;

pub async fn purge(engine: &Engine, client: IpAddr, url: Url, headers: &HeaderMap) -> Response<Body> {
    // Not all of 127/8, from where a mesh proxy can deliver outside traffic; nor what a local proxy has forwarded.
    let is_loopback = client == Ipv4Addr::LOCALHOST || client == Ipv6Addr::LOCALHOST;
    if !is_loopback || headers.contains_key("x-forwarded-for") || headers.contains_key(FORWARDED) {
        return reply(StatusCode::FORBIDDEN, "PURGE is accepted only from loopback, and not through a proxy");
    }
    let (target, strategy) = match translate(url, headers) {
        Ok(purge) => purge,
        Err(why) => return reply(StatusCode::BAD_REQUEST, &why),
    };
    match engine.purge(vec![target], Vec::new(), strategy).await {
        Ok(0) => reply(StatusCode::NOT_FOUND, "nothing in the cache matched"),
        Ok(_) => reply(StatusCode::OK, "success"),
        Err(error) => reply(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}

fn translate(url: Url, headers: &HeaderMap) -> Result<(Target, Strategy), String> {
    let tokens: Vec<_> =
        members(headers, "purge-type").map(|token| String::from_utf8_lossy(token).to_lowercase()).collect();
    let has = |token: &str| tokens.iter().any(|given| given == token);
    let is_known = |token: &String| ["file", "dir", "soft", "hard"].contains(&token.as_str());
    if !tokens.iter().all(is_known) || (has("file") && has("dir")) || (has("soft") && has("hard")) {
        return Err(format!("Purge-Type {:?} is not understood; give file or dir, and soft or hard", tokens.join(",")));
    }
    let target = if has("dir") { Target::Prefix { host: Some(url.host), path: url.path } } else { Target::Url(url) };
    Ok((target, if has("hard") { Strategy::Hard } else { Strategy::Soft }))
}

fn reply(status: StatusCode, message: &str) -> Response<Body> {
    let mut response = Response::new(body::full(json!({"message": message}).to_string()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
