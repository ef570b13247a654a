//! The proxy port: reads each request as HTTP says to, and hands it to the purge API or the engine.

pub mod server;
mod tunnel;

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{CONNECTION, HOST, UPGRADE};
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use pannier_crds::url::Url;

use crate::api::tavern;
use crate::body::{self, Body};
use crate::engine::{Engine, Outcome, respond};
use crate::origin::remove_hop_by_hop;

async fn handle(engine: &Arc<Engine>, client: IpAddr, mut request: Request<Incoming>) -> Response<Body> {
    let refuse = |status, why: &str| Outcome::Local.mark(respond::text(status, &format!("pannier: {why}")));
    if request.method() == Method::CONNECT {
        return refuse(StatusCode::METHOD_NOT_ALLOWED, "this is not a forward proxy");
    }
    let url = match url_of(&mut request) {
        Ok(url) => url,
        Err(why) => return refuse(StatusCode::BAD_REQUEST, &why),
    };
    if request.method() == "PURGE" {
        return Outcome::Local.mark(tavern::purge(engine, client, url, request.headers()).await);
    }

    // Only WebSocket: after any other upgrade, such as h2c, requests would reach the application unseen.
    let is_websocket =
        request.headers().get(UPGRADE).is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"));
    let upgrade = is_websocket.then(|| hyper::upgrade::on(&mut request));
    let host = request.headers().get(HOST).cloned();
    let headers = request.headers_mut();
    remove_hop_by_hop(headers);
    // `Connection` may have named it, but the key was made from it.
    if let Some(host) = host {
        headers.insert(HOST, host);
    }
    if is_websocket {
        headers.extend(upgrade_fields());
    }
    let earlier = headers.get_all("x-forwarded-for").iter().flat_map(|line| [line.as_bytes(), b", "]).flatten();
    let chain: Vec<u8> = earlier.copied().chain(client.to_string().into_bytes()).collect();
    if let Ok(chain) = HeaderValue::from_bytes(&chain) {
        headers.insert("x-forwarded-for", chain);
    }

    let idle = engine.origin.timeouts.idle;
    let (mut response, outcome) = engine.answer(url, request.map(|body| body::received(body, idle))).await;
    if let Some(upgrade) = upgrade.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
        tokio::spawn(tunnel::join(upgrade, hyper::upgrade::on(&mut response)));
        response.headers_mut().extend(upgrade_fields());
    }
    outcome.mark(response)
}

fn upgrade_fields() -> [(http::HeaderName, HeaderValue); 2] {
    [(CONNECTION, HeaderValue::from_static("upgrade")), (UPGRADE, HeaderValue::from_static("websocket"))]
}

/// The request's URL. An absolute target replaces `Host` (RFC 9112 3.2.2), so the key and the application agree.
fn url_of<B>(request: &mut Request<B>) -> Result<Url, String> {
    if let Some(host) = request.uri().authority().and_then(|authority| authority.as_str().parse().ok()) {
        request.headers_mut().insert(HOST, host);
    }
    let mut hosts = request.headers().get_all(HOST).iter();
    let host = match (hosts.next(), hosts.next()) {
        (Some(host), None) => host.to_str().map_err(|_| "the Host header is not ASCII")?,
        // Health checkers still send these.
        (None, _) if request.version() == Version::HTTP_10 => "localhost",
        _ => return Err("a request needs exactly one Host header".into()),
    };
    Url::new(host, request.uri().path(), request.uri().query().unwrap_or_default())
}
