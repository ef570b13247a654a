//! The peer port. A connection proves its pod with a certificate, and each request must be from a member of its route.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::ConnectInfo;
use axum::response::{IntoResponse, Response};
use http::header::HOST;
use http::{Request, StatusCode};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use pannier_crds::sync::{Member, peer_name};
use pannier_crds::url::Url;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Api, Peer, elcache, questions, reply, traced};
use crate::body;
use crate::descriptors::Descriptor;
use crate::guarded::Guarded;
use crate::memory::{self, Claim};
use crate::origin::{MAX_FIELDS, MAX_HEAD};
use crate::peers::questions::QUESTION;
use crate::peers::{ASKER, KIND, ROUTE, notices};

const MAX_CONNECTIONS: usize = 4096;
/// What a connection takes for TLS and for hyper's buffers.
const CONNECTION_BYTES: u64 = 64 << 10;
const HANDSHAKE: Duration = Duration::from_secs(5);
/// Longer than a peer keeps an idle connection, so that it is the asker that closes.
const IDLE: Duration = Duration::from_secs(60);
/// How long an unknown member is waited for: it may have heard of a change a moment sooner.
const NEWS: (Duration, usize) = (Duration::from_millis(50), 10);

pub async fn serve(listener: TcpListener, api: Arc<Api>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                // A replica that is turned away fetches from its own application.
                let room = memory::take(CONNECTION_BYTES, Claim::New).and_then(|()| Descriptor::take());
                let Ok(descriptor) = room else { continue };
                let served = connection(stream, descriptor, Arc::clone(&api));
                tokio::spawn(async move { (served.await, place) });
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn connection(stream: TcpStream, descriptor: Descriptor, api: Arc<Api>) -> Option<()> {
    let _ = stream.set_nodelay(true);
    let stream = Guarded::new(stream, descriptor, api.services.origin.timeouts.idle);
    let stream = timeout(HANDSHAKE, api.services.peers.acceptor()?.accept(stream)).await.ok()?.ok()?;
    let certificate = stream.get_ref().1.peer_certificates()?.first()?.clone();
    let service = service_fn(|request| async { Ok::<_, Infallible>(handle(&api, &certificate, request).await) });
    let mut server = hyper::server::conn::http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(IDLE).max_headers(2 * MAX_FIELDS).max_buf_size(2 * MAX_HEAD);
    server.serve_connection(TokioIo::new(stream), service).await.ok()
}

fn is_for(certificate: &CertificateDer, uid: &str) -> Option<()> {
    let name = ServerName::try_from(peer_name(uid)).ok()?;
    rustls::client::verify_server_name(&certificate.try_into().ok()?, &name).ok()
}

async fn handle(api: &Arc<Api>, certificate: &CertificateDer<'_>, mut request: Request<Incoming>) -> Response {
    let mut take = |name| {
        request.headers_mut().remove(name).and_then(|value| Some(value.to_str().ok()?.to_owned())).unwrap_or_default()
    };
    let (kind, route, uid, peers) = (take(KIND), take(ROUTE), take(ASKER), &api.services.peers);
    let refusal = || {
        (StatusCode::FORBIDDEN, [(KIND, "refusal")], "only a sidecar of the same route may use this port\n")
            .into_response()
    };
    if is_for(certificate, &uid).is_none() {
        return refusal();
    }
    for _ in (0..NEWS.1).take_while(|_| peers.member(&route, &uid).is_none()) {
        tokio::time::sleep(NEWS.0).await;
    }
    let Some(asker) = peers.member(&route, &uid) else { return refusal() };
    if kind == "ping" {
        return StatusCode::NO_CONTENT.into_response();
    }
    // Like a purge, a notice does not wait for memory.
    if kind == notices::WRITTEN {
        return hear_of_write(api, &route, request.into_body()).await.into_response();
    }
    match memory::admit_request().await {
        Ok(_room) => traced(request, |request| answer(api, &kind, &route, &asker, request)).await,
        Err(exhausted) => exhausted.response().into_response(),
    }
}

async fn hear_of_write(api: &Api, route: &str, notice: Incoming) -> StatusCode {
    let notice = axum::body::Body::new(body::uploaded(notice, api.services.origin.timeouts.idle));
    let Ok(notice) = axum::body::to_bytes(notice, notices::MAX_NOTICE).await else { return StatusCode::BAD_REQUEST };
    api.pipeline.hear_of_write(route, notices::read(&notice)).await;
    StatusCode::NO_CONTENT
}

async fn answer(api: &Arc<Api>, kind: &str, route: &str, asker: &Member, mut request: Request<Incoming>) -> Response {
    let peers = &api.services.peers;
    match kind {
        QUESTION => questions::answer(api, asker, request.into_parts().0).await,
        "usage" => reply(StatusCode::OK, serde_json::json!(elcache::usage(api))),
        "object" if peers.object_group().is_some_and(|(own, _)| *own == route) => {
            request.extensions_mut().insert(ConnectInfo(Peer::Replica));
            let idle = api.services.origin.timeouts.idle;
            elcache::handle(api, request.map(|sent| axum::body::Body::new(body::uploaded(sent, idle)))).await
        }
        "page" if peers.is_alike(route, asker) => {
            let (request, _) = request.into_parts();
            let host = request.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
            match Url::new(host, request.uri.path(), request.uri.query().unwrap_or_default()) {
                Ok(url) => api.pipeline.answer_peer(route, url, request).await.into_response(),
                Err(why) => (StatusCode::BAD_REQUEST, why).into_response(),
            }
        }
        _ => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}
