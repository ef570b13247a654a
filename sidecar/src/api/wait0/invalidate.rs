//! `POST /wait0/invalidate`: a hard purge, durable before the answer, with a recrawl that is queued.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::body::to_bytes;
use axum::extract::{Request, State};
use axum::response::Response;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderMap, Method, StatusCode};
use pannier_crds::purge::Target;
use pannier_crds::url::{self, Address, Location};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{not_found, only};
use crate::api::{Api, error, reach, reply};
use crate::config::tokens::Scope;
use crate::engine::{Order, Refresh};
use crate::policy::fields::split_once;
use crate::policy::head::Cause;
use crate::store::Selection;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Lists {
    paths: Option<Vec<String>>,
    tags: Option<Vec<String>>,
}

#[derive(Default)]
struct Wanted {
    paths: BTreeSet<String>,
    tags: BTreeSet<String>,
    /// Of the first path that came as a URL.
    address: Option<Address>,
}

pub async fn handle(State(api): State<Arc<Api>>, request: Request) -> Response {
    if !api.settings.invalidation.enabled {
        return not_found();
    }
    if request.method() != Method::POST {
        return only("POST");
    }
    if let Some(refusal) = not_json(request.headers()) {
        return refusal;
    }
    match api.authorize_bearer(request.headers(), Scope::InvalidationWrite) {
        Ok(by) => accept(&api, request, "wait0", by).await,
        Err(denied) => denied.response(),
    }
}

pub fn not_json(headers: &HeaderMap) -> Option<Response> {
    let name = headers.get(CONTENT_TYPE).map(|value| split_once(value.as_bytes(), b';').0.trim_ascii());
    let is_json = name.is_some_and(|name| name.eq_ignore_ascii_case(b"application/json"));
    (!is_json).then(|| error(StatusCode::UNSUPPORTED_MEDIA_TYPE, "content-type must be application/json"))
}

/// For a caller who may invalidate.
pub async fn accept(api: &Api, request: Request, via: &'static str, by: String) -> Response {
    let settings = &api.settings.invalidation;
    if api.services.scheduler.batches().await >= settings.queue_size {
        return error(StatusCode::SERVICE_UNAVAILABLE, "invalidation queue is full, retry later");
    }
    let reach = reach(request.headers());
    let own_address = request.headers().get(HOST).and_then(|host| Address::parse(host.to_str().ok()?).ok());
    let body = to_bytes(request.into_body(), settings.max_body_bytes).await.unwrap_or_default();
    let Wanted { paths, tags, address } = match read(&body) {
        Ok(wanted) => wanted,
        Err(why) => return error(StatusCode::BAD_REQUEST, &why),
    };
    for (name, count, limit) in
        [("paths", paths.len(), settings.max_paths_per_request), ("tags", tags.len(), settings.max_tags_per_request)]
    {
        if count > limit && settings.hard_limits {
            return error(StatusCode::BAD_REQUEST, &format!("{name} limit exceeded"));
        } else if count > limit {
            tracing::warn!(count, limit, by, "an invalidation is over the {name} limit, and is processed all the same");
        }
    }

    let id: String = "inv_".chars().chain(std::iter::repeat_with(fastrand::alphanumeric).take(16)).collect();
    let accepted =
        json!({"status": "accepted", "request_id": id, "received": {"paths": paths.len(), "tags": tags.len()}});
    let targets = paths.into_iter().map(Target::Path).chain(tags.into_iter().map(Target::Tag)).collect();
    let fallback = address.or(own_address);
    let refresh = Some(Refresh { cause: Cause::Invalidate, batch: Some(id), fallback });
    match api.purger.purge(Order { refresh, reach, ..Order::new(Selection::hard(targets), via, by) }).await {
        Ok(_) => reply(StatusCode::ACCEPTED, accepted),
        Err(fault) => error(fault.status(), &fault.to_string()),
    }
}

fn read(body: &[u8]) -> Result<Wanted, String> {
    let mut values = serde_json::Deserializer::from_slice(body).into_iter::<Value>();
    let first = values.next().and_then(Result::ok).filter(Value::is_object);
    let lists: Lists = first.and_then(|first| serde_json::from_value(first).ok()).ok_or("invalid JSON body")?;
    if values.next().is_some() {
        return Err("JSON body must contain a single object".into());
    }
    let mut wanted = Wanted::default();
    for (index, text) in
        lists.paths.iter().flatten().map(|text| text.trim()).enumerate().filter(|(_, text)| !text.is_empty())
    {
        let path = match Location::parse(text) {
            Ok(Location { address, url }) => {
                wanted.address.get_or_insert(address);
                Ok(url.path)
            }
            Err(_) => url::path(text.split(['?', '#']).next().unwrap_or_default()),
        };
        wanted.paths.insert(path.map_err(|_| format!("paths[{index}]: invalid path"))?);
    }
    for (index, tag) in lists.tags.iter().flatten().map(|tag| tag.trim()).enumerate().filter(|(_, tag)| !tag.is_empty())
    {
        if tag.contains(['\r', '\n']) {
            return Err(format!("tags[{index}]: invalid tag"));
        }
        wanted.tags.insert(tag.into());
    }
    if wanted.paths.is_empty() && wanted.tags.is_empty() {
        return Err("at least one non-empty path or tag is required".into());
    }
    Ok(wanted)
}
