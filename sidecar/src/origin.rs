//! Requests to the application, over pooled connections.

use std::error::Error as _;
use std::io;
use std::time::Duration;

use http::header::{CONNECTION, DATE, HeaderName, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, Version, request, uri};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use pannier_crds::url::Upstream;
use tokio::sync::oneshot;

use crate::body::{self, Body};
use crate::policy::fields::members;

/// The most header fields in one message, and the most bytes in its head.
pub const MAX_FIELDS: usize = 256;
pub const MAX_HEAD: usize = 400 << 10;
/// Shorter than the keep-alive timeouts of common servers, so that it is this side that closes.
const POOL_IDLE: Duration = Duration::from_millis(1500);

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
    Failed(#[from] legacy::Error),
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
    client: Client<HttpConnector, Body>,
    pub timeouts: Timeouts,
}

impl Origin {
    pub fn new(timeouts: Timeouts) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_connect_timeout(Some(timeouts.connect));
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE)
            .pool_max_idle_per_host(256)
            .http1_max_headers(MAX_FIELDS)
            .http1_max_buf_size(MAX_HEAD)
            .build(connector);
        Self { client, timeouts }
    }

    pub async fn send(
        &self,
        to: &Upstream,
        mut head: request::Parts,
        body: Body,
    ) -> Result<Response<Body>, OriginError> {
        let target = head.uri.path_and_query().cloned().unwrap_or(uri::PathAndQuery::from_static("/"));
        head.uri =
            Uri::builder().scheme(uri::Scheme::HTTP).authority(to.authority.clone()).path_and_query(target).build()?;
        head.version = Version::HTTP_11;

        // The application may close a pooled connection just as a request sets out. Only a request that can have had no
        // effect is sent again (RFC 9110 9.2.2).
        let repeatable = (head.method.is_safe() && body.is_end_stream()).then(|| head.clone());
        let mut response = match (self.attempt(head, body).await, repeatable) {
            (Err(OriginError::Failed(error)), Some(head)) if !error.is_connect() => {
                self.attempt(head, Body::default()).await?
            }
            (response, _) => response?,
        };
        *response.version_mut() = Version::HTTP_11;
        remove_hop_by_hop(response.headers_mut());
        if !response.headers().contains_key(DATE)
            && let Ok(now) = httpdate::fmt_http_date(std::time::SystemTime::now()).parse()
        {
            response.headers_mut().insert(DATE, now);
        }
        Ok(response.map(|body| body::received(body, self.timeouts.idle)))
    }

    async fn attempt(&self, mut head: request::Parts, body: Body) -> Result<Response<Incoming>, OriginError> {
        // The client drops a body when it has sent it, which starts the header timeout.
        let (sending, sent) = oneshot::channel::<()>();
        let body = match body.is_end_stream() {
            true => {
                drop(sending);
                body
            }
            false => {
                if body.size_hint().exact().is_none() {
                    head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
                }
                Body::new(body.map_err(move |error| {
                    let _held = &sending;
                    error
                }))
            }
        };
        let deadline = async {
            let _ = sent.await;
            tokio::time::sleep(self.timeouts.header).await;
        };
        tokio::select! {
            response = self.client.request(Request::from_parts(head, body)) => Ok(response?),
            () = deadline => Err(OriginError::Timeout),
        }
    }
}

/// Removes the fields that are about one connection (RFC 9110 7.6.1).
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named: Vec<_> = members(headers, CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(http::header::CONTENT_LENGTH);
    }
    for name in named.iter().chain(&[CONNECTION, TE, TRANSFER_ENCODING, UPGRADE]) {
        headers.remove(name);
    }
    headers.remove("keep-alive");
    headers.remove("proxy-connection");
}
