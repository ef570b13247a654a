//! Requests to the application, over pooled connections.

mod caller;
mod connect;
mod grpc;
mod idle;
mod load;
mod plain;
#[cfg(any(test, fuzzing))]
pub mod plain_check;
mod pool;
mod stream;
mod upload;
mod verbatim;

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryFutureExt;
use futures_util::future::OptionFuture;
use governor::{DefaultDirectRateLimiter, Quota};
use http::header::{
    CONNECTION, DATE, EXPECT, Entry, HOST, HeaderName, IF_MATCH, IF_NONE_MATCH, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, Version, request};
use hyper::body::Body as _;
use pannier_crds::url::Upstream;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

pub use self::caller::Caller;
use self::connect::Connector;
pub use self::grpc::is_grpc;
pub use self::load::Load;
pub use self::plain::RawHead;
use self::plain::{Exchanged, Framing, PlainBody, PlainHead, never_relay};
use self::pool::{Driven, Link, PlainConnection, PlainHome, Pool};
use self::upload::Upload;
use crate::body::{self, Body};
use crate::policy::coding;
use crate::policy::fields::members;
use crate::policy::request::signs_in_connection;
use crate::policy::target::Verbatim;
use crate::spans;
use crate::transfer_coding::{TransferCoding, Unsupported};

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
    #[error("the application did not answer within --header-timeout")]
    Timeout,
    #[error("the application closed the connection without an answer")]
    Failed(#[source] hyper::Error),
    #[error("the application stopped reading the request")]
    Unread(#[source] hyper::Error),
    #[error("the application's response is not valid HTTP: {0}")]
    Malformed(hyper::Error),
    #[error("the application's response cannot be read: {0}")]
    Coding(#[from] Unsupported),
    #[error("the application switched protocols without being asked to")]
    UnaskedSwitch,
    #[error("cannot connect to the application")]
    Connect(#[source] Box<dyn Error + Send + Sync>),
    #[error("the gRPC request to the application failed")]
    Grpc(#[source] Box<dyn Error + Send + Sync>),
    #[error("cannot forward this target")]
    Target(#[from] http::Error),
}

impl From<hyper::Error> for OriginError {
    fn from(error: hyper::Error) -> Self {
        if is_timeout(&error) {
            return Self::Unread(error);
        }
        if error.is_parse() { Self::Malformed(error) } else { Self::Failed(error) }
    }
}

impl OriginError {
    pub fn status(&self) -> StatusCode {
        let timed_out = is_timeout(self) || matches!(self, Self::Timeout);
        if timed_out { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::BAD_GATEWAY }
    }
}

fn is_timeout(error: &dyn Error) -> bool {
    let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
    causes.any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::TimedOut))
}

/// A response in one of its two forms.
pub enum Received<R> {
    Parsed(Response<Body>),
    /// What the asker has made of the response's [`RawHead`], and the response's body.
    Relayed(R, Payload),
}

/// The body of a plain response.
pub enum Payload {
    /// The body has come with the head, as most short ones do.
    Whole(Bytes),
    Arriving(Body),
}

impl From<Payload> for Body {
    fn from(payload: Payload) -> Self {
        match payload {
            Payload::Whole(bytes) => body::full(bytes),
            Payload::Arriving(body) => body,
        }
    }
}

/// Who may use a connection to the application after one request.
#[derive(Clone, Copy)]
enum Reuse<'a> {
    ByAnyone,
    /// The client has signed the connection in, so the application takes every request on it for that client's (promise 3).
    ByClient(&'a Caller),
    Never,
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
        let (http1, http2) = connect::connectors(tls, timeouts.connect, timeouts.idle);
        let fresh_quota = DefaultDirectRateLimiter::direct(Quota::per_second(FRESH_RATE).allow_burst(FRESH_BURST));
        Self { pool: Pool::start(http1, timeouts.connect), fresh_quota, http2, timeouts, load: Load::default() }
    }

    /// The same as [`Self::send`] for a request with no body, which is copied only if it has to be changed.
    pub async fn get(
        &self,
        to: &Upstream,
        head: &request::Parts,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Body>, OriginError> {
        let Received::Parsed(response) = self.get_or_relay(to, head, caller, never_relay).await?;
        Ok(response)
    }

    /// The same as [`Self::get`]. But if the exchange is plain, `relay` may take the response's head as it came.
    pub async fn get_or_relay<R>(
        &self,
        to: &Upstream,
        head: &request::Parts,
        caller: Option<&Arc<Caller>>,
        relay: impl Fn(&RawHead) -> Option<R>,
    ) -> Result<Received<R>, OriginError> {
        let has_etags = head.headers.keys().any(|name| matches!(*name, IF_MATCH | IF_NONE_MATCH));
        if !has_etags && !pannier_telemetry::is_tracing() && is_plain(head, caller) {
            return self.send_plain(to, head, caller, relay).await;
        }
        Box::pin(self.send(to, head.clone(), Body::default(), caller)).await.map(Received::Parsed)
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
        let sent = if body.is_end_stream() && is_plain(&head, caller) {
            self.send_plain(to, &head, caller, never_relay).await.map(|Received::Parsed(response)| response)
        } else {
            Box::pin(self.send_through_hyper(to, head, body, caller)).await
        };
        spans::record_status(&span, sent.as_ref().ok().map(Response::status), 400);
        sent
    }

    /// Makes a [plain] exchange. Like any safe request, it is sent again if the application has just closed the connection.
    async fn send_plain<R>(
        &self,
        to: &Upstream,
        head: &request::Parts,
        caller: Option<&Arc<Caller>>,
        relay: impl Fn(&RawHead) -> Option<R>,
    ) -> Result<Received<R>, OriginError> {
        let measured = self.load.begin(caller.is_some());
        let finish = |link| Box::pin(self.finish_with_hyper(to, link, head, caller)).map_ok(Received::Parsed);
        let (mut link, began) = match self.pool.take_idle_plain(to) {
            Some(link) => (link, measured.began),
            None => match self.pool.take_idle_for_plain(to) {
                Some(link) => return finish(Some(link)).await,
                None => (Box::pin(self.pool.connect_plain(to)).await?, Instant::now()),
            },
        };
        let exchanged = link.exchange(head, began, self.timeouts.header, relay).await;
        match exchanged {
            Exchanged::Head(PlainHead::Parsed(mut response)) => {
                ensure_date(response.headers_mut());
                Ok(Received::Parsed(response.map(|framing| self.plain_body(to, link, framing).into())))
            }
            Exchanged::Head(PlainHead::Relayed(relayed, framing)) => {
                Ok(Received::Relayed(relayed, self.plain_body(to, link, framing)))
            }
            Exchanged::Unusual => finish(Some(Box::pin(self.pool.hand_over(link, to)).await?)).await,
            Exchanged::Closed => finish(None).await,
            Exchanged::Late => Err(OriginError::Timeout),
        }
    }

    /// The body that follows a plain head on `link`, which goes back to the pool at the body's end.
    fn plain_body(&self, to: &Upstream, link: Box<PlainConnection>, framing: Framing) -> Payload {
        let mut body = PlainBody::new(link, framing, PlainHome { pool: Arc::clone(&self.pool), to: to.clone() });
        body.take_whole().map_or_else(|| Payload::Arriving(body::received(body, self.timeouts.idle)), Payload::Whole)
    }

    /// Has hyper send a plain request on `link`, and on a new connection if there is no link or that one fails.
    async fn finish_with_hyper(
        &self,
        to: &Upstream,
        link: Option<Box<Link>>,
        head: &request::Parts,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Body>, OriginError> {
        let caller = caller.filter(|_| head.version == Version::HTTP_11);
        let head = in_http1(head.clone(), to)?;
        let first =
            OptionFuture::from(link.map(|link| self.send_on(link, head.clone(), Body::default(), caller))).await;
        let response = match first {
            None | Some(Err(OriginError::Failed(_))) => {
                self.attempt(to, Reuse::Never, head, Body::default(), caller).await
            }
            Some(response) => response,
        };
        for_client(response?, false, self.timeouts.idle)
    }

    async fn send_through_hyper(
        &self,
        to: &Upstream,
        head: request::Parts,
        body: Body,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Body>, OriginError> {
        let offers_upgrade = head.headers.contains_key(UPGRADE);
        if let Some(caller) = caller.filter(|_| is_grpc(head.version, &head.headers)) {
            let response = caller.channel().send(&self.http2, to, head, body).await?;
            // gRPC has deadlines of its own, and streams that are silent for hours.
            return for_client(response.map(Driven::from), offers_upgrade, Duration::MAX);
        }
        let _measured = self.load.begin(caller.is_some());
        for_client(self.send_http1(to, head, body, caller).await?, offers_upgrade, self.timeouts.idle)
    }

    /// The application may close a pooled connection just as a request sets out. A request that can have had no effect
    /// is then sent again (RFC 9110 9.2.2). Any other avoids the pool, unless there are so many that it is never idle.
    async fn send_http1(
        &self,
        to: &Upstream,
        head: request::Parts,
        body: Body,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Driven>, OriginError> {
        let signs_in = signs_in_connection(&head.headers);
        // The streams of an HTTP/2 connection may be different users', so none of them gets a connection to keep.
        let owner = caller.filter(|caller| head.version != Version::HTTP_2 && (signs_in || caller.is_signed_in()));
        let reuse = |may_use_pool: bool| match owner {
            Some(owner) => Reuse::ByClient(owner),
            None if may_use_pool && !signs_in => Reuse::ByAnyone,
            None => Reuse::Never,
        };
        let caller = caller.filter(|_| head.version == Version::HTTP_11);
        let head = in_http1(head, to)?;
        if !head.method.is_safe() || !body.is_end_stream() {
            return Box::pin(self.attempt(to, reuse(self.fresh_quota.check().is_err()), head, body, caller)).await;
        }
        match self.attempt(to, reuse(true), head.clone(), body, caller).await {
            Err(OriginError::Failed(_)) => {
                Box::pin(self.attempt(to, reuse(false), head, Body::default(), caller)).await
            }
            response => response,
        }
    }

    async fn attempt(
        &self,
        to: &Upstream,
        reuse: Reuse<'_>,
        head: request::Parts,
        body: Body,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Driven>, OriginError> {
        let link = match reuse {
            Reuse::ByAnyone => match self.pool.take_idle(to) {
                Some(link) => link,
                None => match self.pool.take_idle_plain(to) {
                    Some(plain) => Box::pin(self.pool.hand_over(plain, to)).await?,
                    None => Box::pin(self.pool.connect(to, true)).await?,
                },
            },
            Reuse::ByClient(owner) => Box::pin(self.link_of(owner, to)).await?,
            Reuse::Never => Box::pin(self.pool.connect(to, false)).await?,
        };
        self.send_on(link, head, body, caller).await
    }

    async fn send_on(
        &self,
        link: Box<Link>,
        mut head: request::Parts,
        mut body: Body,
        caller: Option<&Arc<Caller>>,
    ) -> Result<Response<Driven>, OriginError> {
        if let Some(target) = Verbatim::of(&head) {
            link.next_target.set(&head.method, target);
        }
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

    /// The connection that belongs to this client alone, and that goes back to the client after the response.
    async fn link_of(&self, owner: &Caller, to: &Upstream) -> Result<Box<Link>, OriginError> {
        let (home, next) = oneshot::channel();
        // The last response may have reached the client a moment before its connection is ready again.
        let last = OptionFuture::from(owner.keep_link(next).map(|last| timeout(self.timeouts.connect, last))).await;
        let last = last.and_then(|returned| returned.ok()?.ok()).and_then(|link| link.if_ready_for(to));
        let link = match last {
            Some(link) => link,
            None => self.pool.connect(to, false).await?,
        };
        Ok(link.returning_to(home))
    }
}

fn is_plain(head: &request::Parts, caller: Option<&Arc<Caller>>) -> bool {
    plain::is_plain(head)
        && !is_grpc(head.version, &head.headers)
        && !caller.is_some_and(|caller| caller.is_signed_in())
}

/// The request as hyper is to write it in HTTP/1.1.
fn in_http1(mut head: request::Parts, to: &Upstream) -> Result<request::Parts, OriginError> {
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
    Ok(head)
}

/// Takes what is about the connection out of a response that hyper has read.
fn for_client(
    mut response: Response<Driven>,
    offers_upgrade: bool,
    idle: Duration,
) -> Result<Response<Body>, OriginError> {
    *response.version_mut() = Version::HTTP_11;
    let is_switch = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    if is_switch && !offers_upgrade {
        return Err(OriginError::UnaskedSwitch);
    }
    let coding = TransferCoding::of(response.headers())?;
    // These two say which protocol the connection now speaks, or which one the client would have to ask for.
    let names_protocol = is_switch || response.status() == StatusCode::UPGRADE_REQUIRED;
    let protocol = names_protocol.then(|| response.headers().get(UPGRADE).cloned()).flatten();
    remove_hop_by_hop(response.headers_mut());
    response.headers_mut().extend(protocol.map(|protocol| (UPGRADE, protocol)));
    ensure_date(response.headers_mut());
    Ok(response.map(|body| match coding {
        Some(coding) => coding.decode(body::received(body, idle)),
        None => body::received(body, idle),
    }))
}

fn ensure_date(response: &mut HeaderMap) {
    if !response.contains_key(DATE)
        && let Ok(now) = httpdate::fmt_http_date(std::time::SystemTime::now()).parse()
    {
        response.insert(DATE, now);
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
