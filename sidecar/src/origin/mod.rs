//! Requests to the application, over pooled connections.

mod caller;
mod connect;
mod grpc;
mod load;
mod pool;
mod stream;
mod upload;

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use governor::{DefaultDirectRateLimiter, Quota};
use http::header::{CONNECTION, DATE, EXPECT, Entry, HOST, HeaderName, TE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, Version, request};
use hyper::body::Body as _;
use pannier_crds::url::Upstream;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

pub use self::caller::Caller;
use self::connect::Connector;
pub use self::grpc::is_grpc;
use self::load::Load;
use self::pool::{Driven, Pool};
use self::upload::Upload;
use crate::body::{self, Body};
use crate::policy::coding;
use crate::policy::fields::members;
use crate::spans;

/// The most header fields in one message, and the most bytes in a response's head.
pub const MAX_FIELDS: usize = 256;
pub const MAX_HEAD: usize = 400 << 10;
/// How many requests get a connection of their own, a second and at once. Each holds a port for a minute after.
const FRESH_RATE: NonZeroU32 = NonZeroU32::new(100).unwrap();
const FRESH_BURST: NonZeroU32 = NonZeroU32::new(2000).unwrap();

#[derive(Clone, Copy)]
pub struct Timeouts {
    pub connect: Duration,
    /// From the end of the request to the end of the response's head.
    pub header: Duration,
    /// Of silence on a connection or within a body.
    pub idle: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum OriginError {
    #[error("no response within --header-timeout")]
    Timeout,
    #[error("request failed")]
    Failed(#[from] hyper::Error),
    #[error("cannot connect")]
    Connect(#[source] Box<dyn Error + Send + Sync>),
    #[error("gRPC request failed")]
    Grpc(#[source] Box<dyn Error + Send + Sync>),
    #[error("cannot forward this target")]
    Target(#[from] http::Error),
}

impl OriginError {
    pub fn status(&self) -> StatusCode {
        let mut causes = std::iter::successors(self.source(), |cause| (*cause).source());
        let timed_out =
            causes.any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::TimedOut));
        if timed_out || matches!(self, Self::Timeout) { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::BAD_GATEWAY }
    }
}

pub struct Origin {
    pool: Arc<Pool>,
    fresh_quota: DefaultDirectRateLimiter,
    http2: Connector,
    pub timeouts: Timeouts,
    pub load: Load,
}

impl Origin {
    pub fn new(timeouts: Timeouts, tls: rustls::ClientConfig) -> Self {
        let (http1, http2) = connect::connectors(tls, timeouts.connect);
        let fresh_quota = DefaultDirectRateLimiter::direct(Quota::per_second(FRESH_RATE).allow_burst(FRESH_BURST));
        Self { pool: Pool::start(http1, timeouts.connect), fresh_quota, http2, timeouts, load: Load::default() }
    }

    pub async fn send(
        &self,
        to: &Upstream,
        mut head: request::Parts,
        body: Body,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Body>, OriginError> {
        coding::restore_etags(&mut head.headers);
        let span = spans::client(&mut head, "origin", Some(to));
        // gRPC has deadlines of its own, and streams that are silent for hours.
        let (sent, idle) = match caller.filter(|_| is_grpc(head.version, &head.headers)) {
            Some(caller) => {
                let sent = Box::pin(caller.channel.send(&self.http2, to, head, body)).await;
                (sent.map(|response| response.map(Driven::from)), Duration::MAX)
            }
            None => {
                let _measured = self.load.begin(caller.is_some());
                (self.send_http1(to, head, body, caller).await, self.timeouts.idle)
            }
        };
        spans::record_status(&span, sent.as_ref().ok().map(Response::status), 400);
        let mut response = sent?;
        *response.version_mut() = Version::HTTP_11;
        remove_hop_by_hop(response.headers_mut());
        if !response.headers().contains_key(DATE)
            && let Ok(now) = httpdate::fmt_http_date(std::time::SystemTime::now()).parse()
        {
            response.headers_mut().insert(DATE, now);
        }
        Ok(response.map(|body| body::received(body, idle)))
    }

    /// The application may close a pooled connection just as a request sets out. A request that can have had no effect
    /// is then sent again (RFC 9110 9.2.2). Any other avoids the pool, unless there are so many that it is never idle.
    async fn send_http1(
        &self,
        to: &Upstream,
        mut head: request::Parts,
        body: Body,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Driven>, OriginError> {
        let caller = caller.filter(|_| head.version == Version::HTTP_11);
        head.version = Version::HTTP_11;
        if head.uri.authority().is_some() {
            head.uri = head.uri.path_and_query().map_or_else(Uri::default, |target| target.clone().into());
        }
        if let Entry::Vacant(host) = head.headers.entry(HOST) {
            host.insert(to.authority.as_str().try_into().map_err(http::Error::from)?);
        }
        if head.headers.contains_key(TE) {
            head.headers.append(CONNECTION, HeaderValue::from_static("te"));
        }
        if !head.method.is_safe() || !body.is_end_stream() {
            return Box::pin(self.attempt(to, self.fresh_quota.check().is_err(), head, body, caller)).await;
        }
        match self.attempt(to, true, head.clone(), body, caller).await {
            Err(OriginError::Failed(_)) => Box::pin(self.attempt(to, false, head, Body::default(), caller)).await,
            response => response,
        }
    }

    async fn attempt(
        &self,
        to: &Upstream,
        is_pooled: bool,
        mut head: request::Parts,
        mut body: Body,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Driven>, OriginError> {
        let link = match is_pooled.then(|| self.pool.take_idle(to)).flatten() {
            Some(link) => link,
            None => Box::pin(self.pool.connect(to, is_pooled)).await?,
        };
        let expects = head.headers.get(EXPECT).is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        let go_ahead = expects.then(CancellationToken::new);
        let mut upload_ended = None;
        if !body.is_end_stream() {
            let (sending, sent) = oneshot::channel();
            upload_ended = Some(sent);
            if body.size_hint().exact().is_none() {
                head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            body = Body::new(Upload::new(body, go_ahead.clone(), sending));
        }
        let (mut request, caller) = (Request::from_parts(head, body), caller.map(Arc::downgrade));
        hyper::ext::on_informational(&mut request, move |interim| {
            if interim.status() == StatusCode::CONTINUE {
                go_ahead.as_ref().inspect(|go_ahead| go_ahead.cancel());
            } else if let Some(caller) = caller.as_ref().and_then(std::sync::Weak::upgrade) {
                let mut headers = interim.headers().clone();
                remove_hop_by_hop(&mut headers);
                caller.relay(interim.status(), &headers);
            }
        });
        let deadline = async {
            OptionFuture::from(upload_ended).await;
            tokio::time::sleep(self.timeouts.header).await;
        };
        tokio::select! {
            biased;
            response = link.send(request) => Ok(response?),
            () = deadline => Err(OriginError::Timeout),
        }
    }
}

/// Whether the field is about one connection (RFC 9110 7.6.1).
fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(name.as_str(), "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade")
}

pub fn has_hop_by_hop(headers: &HeaderMap) -> bool {
    headers.keys().any(is_hop_by_hop)
}

/// With those that `Connection` names.
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named = members(headers, CONNECTION).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    let named: Vec<_> = named.filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(http::header::CONTENT_LENGTH);
    }
    named.iter().for_each(|name| drop(headers.remove(name)));
    while let Some(name) = headers.keys().find(|name| is_hop_by_hop(name)).cloned() {
        headers.remove(name);
    }
}
