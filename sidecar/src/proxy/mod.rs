//! The proxy port: reads each request as HTTP says to, and hands it to the APIs or the engine.

mod budgeted;
mod connection;
mod direct;
mod glance;
#[cfg(any(test, fuzzing))]
pub mod glance_check;
mod handover;
mod http2;
mod observed;
pub mod server;
mod socket;
mod transport;
mod tunnel;
mod turn;
mod unreadable;
mod writing;

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use http::header::{COOKIE, Entry, FORWARDED, HOST, TE, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use pannier_crds::url::Url;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use self::observed::Observed;
use crate::api::{Api, Peer, methods};
use crate::body::{self, Body};
use crate::config::Certificate;
use crate::engine::{Admitted, Outcome, Pipeline, local};
use crate::origin::{Caller, has_hop_by_hop, is_grpc, remove_hop_by_hop};
use crate::policy::cache_control::Directives;
use crate::policy::fields::members;
use crate::transfer_coding::TransferCoding;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const NOT_A_FORWARD_PROXY: &str = "CONNECT is refused, since this is not a forward proxy. If this was a purge from \
                                   MediaWiki, set its $wgInternalServer to an http:// address";

pub struct Proxy {
    pub pipeline: Arc<Pipeline>,
    /// With a certificate, the port speaks only TLS.
    pub certificate: Option<Arc<Certificate>>,
    /// How long a body may stand still.
    pub idle_timeout: Duration,
    /// How long a connection may wait for its next request.
    pub keep_alive: Duration,
    pub api: Arc<Api>,
    /// Unless `/wait0` is left to the application.
    pub wait0: Option<Router>,
    pub stop: CancellationToken,
    /// Clients are to take their next request elsewhere. It fires with `stop`, or before.
    pub draining: CancellationToken,
    pub logs_access: bool,
    /// Has the idle connections check whether their time is up. One timer for all keeps each of them small.
    pub idle_check: Notify,
}

/// Who is at the other end of a connection.
#[derive(Clone)]
struct Visitor {
    address: IpAddr,
    /// The address again, for `X-Forwarded-For`.
    field: Option<HeaderValue>,
    uses_tls: bool,
    caller: Arc<Caller>,
}

impl Visitor {
    fn new(address: IpAddr, uses_tls: bool) -> Self {
        Self { address, field: address.to_string().try_into().ok(), uses_tls, caller: Arc::default() }
    }
}

impl Proxy {
    fn wait0_for<B>(&self, request: &Request<B>) -> Option<&Router> {
        self.wait0.as_ref().filter(|_| methods::is_wait0_path(request.uri().path()))
    }

    /// Whether the request is an application's refresh of a page: a `no-cache` from an address that may purge.
    fn is_refresh<B>(&self, visitor: &Visitor, request: &Request<B>) -> bool {
        let headers = request.headers();
        Directives::of_request(headers).no_cache && self.api.may_purge_by_address(visitor.address, headers)
    }

    /// Admits a GET with no body as [`Self::handle`] would, unless that would have more to do with the request.
    fn admit_directly(&self, visitor: &Visitor, mut request: Request<()>) -> Option<(Admitted, Option<Observed>)> {
        if self.wait0_for(&request).is_some() || self.draining.is_cancelled() || self.is_refresh(visitor, &request) {
            return None;
        }
        let url = url_of(&mut request).ok()?;
        let observed = Observed::begin(&request, visitor, self.logs_access);
        prepare(request.version(), request.headers_mut(), visitor);
        Some((self.pipeline.admit(url, request.into_parts().0, false, &visitor.caller), observed))
    }

    fn receive(&self, request: Request<Incoming>) -> Request<Body> {
        let is_grpc = is_grpc(request.version(), request.headers());
        request.map(|body| body::uploaded(body, if is_grpc { Duration::MAX } else { self.idle_timeout }))
    }

    async fn handle(&self, visitor: &Visitor, request: Request<Body>) -> Response<Body> {
        let mut observed = Observed::begin(&request, visitor, self.logs_access);
        observed.iter_mut().for_each(|observed| observed.ensure_span(&request, visitor));
        observed::watching(observed, pin!(self.answer(visitor, request))).await
    }

    async fn answer(&self, visitor: &Visitor, mut request: Request<Body>) -> Response<Body> {
        let Visitor { address: client, caller, .. } = visitor;
        let refuse = |status, why: &str| answered_locally(local::refusal(status, why));
        if request.method() == Method::CONNECT {
            return refuse(StatusCode::METHOD_NOT_ALLOWED, NOT_A_FORWARD_PROXY);
        }
        if request.version() == Version::HTTP_10 {
            caller.is_http10.store(true, std::sync::atomic::Ordering::Relaxed);
        }
        let url = match url_of(&mut request) {
            Ok(url) => url,
            Err(why) => return refuse(StatusCode::BAD_REQUEST, &why),
        };
        let from_api = |response: Response<axum::body::Body>| {
            answered_locally(response.map(|body| Body::new(body.map_err(std::io::Error::other))))
        };
        if let Some(router) = self.wait0_for(&request) {
            request.extensions_mut().insert(ConnectInfo(Peer::Address(*client)));
            let Ok(response) = Box::pin(router.clone().call(request)).await;
            return from_api(response);
        }
        if methods::is_purge(request.method()) {
            return from_api(Box::pin(methods::purge(&self.api, *client, url, &request.into_parts().0)).await);
        }

        let coding = match TransferCoding::of(request.headers()) {
            Ok(coding) => coding,
            Err(why) => return refuse(StatusCode::NOT_IMPLEMENTED, &format!("cannot read the request: {why}")),
        };
        let is_refresh = self.is_refresh(visitor, &request);
        let upgrade = tunnel::offered(&request).map(|protocols| (protocols, hyper::upgrade::on(&mut request)));
        prepare(request.version(), request.headers_mut(), visitor);
        if let Some((protocols, _)) = &upgrade {
            tunnel::add_fields(request.headers_mut(), protocols.clone());
        }

        let (message, body) = request.into_parts();
        let body = match coding {
            Some(coding) => coding.decode(body),
            None => body,
        };
        let admitted = self.pipeline.admit(url, message, !body.is_end_stream(), caller);
        if is_refresh {
            Box::pin(self.pipeline.refresh_for_visitors(&admitted)).await;
        }
        let mut response = budgeted::answer(&self.pipeline, admitted, body, caller).await;
        if let Some((offered, client)) = upgrade.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
            let tunnel = tunnel::join(client, hyper::upgrade::on(&mut response));
            tokio::spawn(self.stop.clone().run_until_cancelled_owned(tunnel));
            let chosen = response.headers_mut().remove(UPGRADE).unwrap_or(offered);
            tunnel::add_fields(response.headers_mut(), chosen);
        }
        response
    }
}

/// Marks a response for which neither the cache nor the application was asked.
fn answered_locally(mut response: Response<Body>) -> Response<Body> {
    Outcome::Local.mark(&mut response);
    response
}

/// Turns the client's fields into those for the application.
fn prepare(version: Version, headers: &mut HeaderMap, visitor: &Visitor) {
    if has_hop_by_hop(headers) {
        let host = headers.get(HOST).cloned();
        let takes_trailers = members(headers, TE).any(|coding| coding.eq_ignore_ascii_case(b"trailers"));
        remove_hop_by_hop(headers);
        // `Connection` may have named it, but the key was made from it.
        if let Some(host) = host {
            headers.insert(HOST, host);
        }
        if takes_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
    }
    // HTTP/2 may send each cookie by itself (RFC 9113 8.2.3).
    if version == Version::HTTP_2 && headers.contains_key(COOKIE) {
        let crumbs: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(cookies) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            headers.insert(COOKIE, cookies);
        }
    }
    // The application is reached without TLS, and must not redirect to the `https://` that the client is using already.
    if visitor.uses_tls && !headers.contains_key(FORWARDED) {
        headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static("https"));
    }
    let Some(own) = &visitor.field else { return };
    match headers.entry(FORWARDED_FOR) {
        Entry::Vacant(entry) => drop(entry.insert(own.clone())),
        Entry::Occupied(mut entry) => {
            let chain: Vec<_> = entry.iter().chain([own]).map(HeaderValue::as_bytes).collect();
            if let Ok(chain) = HeaderValue::try_from(chain.join(&b", "[..])) {
                entry.insert(chain);
            }
        }
    }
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
