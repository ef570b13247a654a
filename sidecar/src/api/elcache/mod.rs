//! ElCache's API: who may call it, which key a request is about, and which replica answers. Errors are plain text.

mod sparse;
mod status;
mod values;

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
use axum::extract::{ConnectInfo, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use http::header::{AUTHORIZATION, EXPECT};
use http::{HeaderMap, Method, StatusCode};
use http_body_util::BodyExt;
use pannier_crds::sync::Member;

pub use self::status::usage;
use super::access::Denied;
use super::{Api, Peer};
use crate::config::tokens::Scope;
use crate::objects::Fault;
use crate::origin::remove_hop_by_hop;
use crate::policy::fields::number;
use crate::policy::key::Key;
use crate::policy::object::{self, is_set};
use crate::store::DiskError;

const MAX_KEY: usize = 8192;
const NO_CLUSTER: &str = "x-elcache-no-cluster";

pub fn routes() -> Router<Arc<Api>> {
    let keyed = || any(async |State(api), request| handle(&api, request).await);
    Router::new()
        .route("/sparse/", keyed())
        .route("/sparse/{*key}", keyed())
        .route("/stats", get(status::stats))
        .route("/cluster", get(status::cluster))
}

fn text(status: StatusCode, message: impl std::fmt::Display) -> Response {
    super::log_refusal(status, &message);
    (status, format!("{message}\n")).into_response()
}

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let status = match &self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::NoUpload | Self::Disk(DiskError::Closed) => StatusCode::NOT_FOUND,
            Self::UploadExists | Self::Disk(DiskError::Incomplete) => StatusCode::CONFLICT,
            Self::NoOwner | Self::Disk(DiskError::TooMany(_)) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Disk(DiskError::NoRoom) => StatusCode::INSUFFICIENT_STORAGE,
            Self::Disk(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        text(status, self)
    }
}

/// The pod's own application needs no token, nor a replica, which has checked its own caller.
fn denial(api: &Api, peer: Peer, headers: &HeaderMap, scope: Scope) -> Option<Response> {
    match api.authorize_bearer(headers, scope) {
        _ if peer.is_own_application(headers) || matches!(peer, Peer::Replica) => None,
        Ok(_) => None,
        Err(Denied::Unknown) => {
            Some(text(StatusCode::UNAUTHORIZED, format!("this needs a token with {}", scope.name())))
        }
        Err(Denied::OutOfScope) => Some(text(StatusCode::FORBIDDEN, format!("the token lacks {}", scope.name()))),
    }
}

fn integer(headers: &HeaderMap, name: &str) -> Result<Option<u64>, Fault> {
    let parse = |value: &http::HeaderValue| number(value.as_bytes()).filter(|number| *number < u64::MAX);
    let invalid = || Fault::Invalid(format!("{name} is not a whole number"));
    headers.get(name).map(|value| parse(value).ok_or_else(invalid)).transpose()
}

fn parameter<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.uri().query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Value,
    Sparse,
    Finalize,
}

/// `/cache/…` and `/sparse/…`.
pub async fn handle(api: &Arc<Api>, request: Request) -> Response {
    let peer = request.extensions().get::<ConnectInfo<Peer>>().map_or(Peer::Socket, |peer| peer.0);
    let scope = if request.method().is_safe() { Scope::ObjectsRead } else { Scope::ObjectsWrite };
    if let Some(denial) = denial(api, peer, request.headers(), scope) {
        return denial;
    }
    let path = request.uri().path();
    let (route, name) = match path.strip_prefix("/sparse/") {
        None => (Route::Value, path.strip_prefix("/cache/").unwrap_or_default()),
        // A creation has a size, so a key may end in the word too.
        Some(name) => match name.strip_suffix("/finalize") {
            Some(name) if request.method() == Method::POST && !request.headers().contains_key(sparse::SIZE) => {
                (Route::Finalize, name)
            }
            _ => (Route::Sparse, name),
        },
    };
    let name: Vec<u8> = percent_encoding::percent_decode_str(name).collect();
    if !(1..=MAX_KEY).contains(&name.len()) {
        return text(StatusCode::BAD_REQUEST, format!("a key has from 1 to {MAX_KEY} bytes"));
    }
    let is_read = route == Route::Value && [Method::GET, Method::HEAD].contains(request.method());
    let is_counted = route == Route::Value && !matches!(peer, Peer::Replica);
    let (began, method) = (Instant::now(), request.method().clone());
    let response = match dispatch(api, peer, route, &name, request).await {
        Err(Fault::NoOwner) if is_read => values::miss(),
        answer => answer.into_response(),
    };
    if is_counted {
        status::count(&method, &response, began);
    }
    response
}

async fn dispatch(api: &Arc<Api>, peer: Peer, route: Route, name: &[u8], request: Request) -> Result<Response, Fault> {
    integer(request.headers(), object::TTL)?;
    integer(request.headers(), "x-elcache-flags")?;
    let (objects, mut key) = (&api.objects, object::key(name, false));
    if objects.is_shared().await? && !matches!(peer, Peer::Replica) {
        // A local value hides the shared one, on its replica, until it is written over or deleted there.
        let local = object::key(name, true);
        let is_there = match route {
            Route::Value => objects.get(&local).await?.is_some(),
            _ => objects.upload(&local).await.is_ok(),
        };
        let writes_value = route == Route::Value && !request.method().is_safe();
        if is_set(request.headers(), NO_CLUSTER) || (is_there && !writes_value) {
            key = local;
        } else {
            let was_deleted = is_there && objects.delete(&local).await? && request.method() == Method::DELETE;
            let response = match api.services.peers.slot_owner(object::slot(name)) {
                Some((route, owner)) => forward(api, &route, &owner, request).await?,
                None => answer(api, route, name, &key, request).await?,
            };
            let is_gone = was_deleted && response.status() == StatusCode::NOT_FOUND;
            return Ok(if is_gone { StatusCode::NO_CONTENT.into_response() } else { response });
        }
    }
    answer(api, route, name, &key, request).await
}

async fn answer(api: &Arc<Api>, route: Route, name: &[u8], key: &Key, request: Request) -> Result<Response, Fault> {
    match route {
        Route::Value => values::handle(api, key, request).await,
        Route::Sparse => sparse::handle(api, name, key, request).await,
        Route::Finalize => {
            api.objects.finalize(key, request.headers()).await.map(|()| StatusCode::CREATED.into_response())
        }
    }
}

async fn forward(api: &Api, route: &str, owner: &Member, request: Request) -> Result<Response, Fault> {
    let (mut head, body) = request.into_parts();
    remove_hop_by_hop(&mut head.headers);
    [AUTHORIZATION, EXPECT].into_iter().for_each(|name| drop(head.headers.remove(name)));
    let body = crate::body::Body::new(body.map_err(std::io::Error::other));
    let sent = api.services.peers.send(owner, route, "object", head, body, api.services.origin.timeouts.idle).await;
    Ok(sent.map_err(|_| Fault::NoOwner)?.map(Body::new))
}
