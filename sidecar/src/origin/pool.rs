//! HTTP/1.1 connections to the application.
//!
//! A connection has no task: whoever waits for its response, or reads its body, drives it. That spares each request two
//! hand-overs between tasks. It gets one only for what must go on by itself, such as an upload after its answer.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response, Uri};
use hyper::body::{Body as _, Frame, Incoming, SizeHint};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use pannier_crds::url::Upstream;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tower_service::Service;

use super::connect::{Connection, Connector};
use super::idle::Idle;
use super::plain::{self, PlainLink, Replay};
use super::verbatim::{NextTarget, Substituting};
use super::{MAX_FIELDS, MAX_HEAD, OriginError};
use crate::body::Body;

/// For how long after one response that is not plain the application is expected to send more of them.
const UNUSUAL_FOR: Duration = Duration::from_secs(1);

pub(super) type PlainConnection = PlainLink<TokioIo<Connection>>;

pub(super) struct Pool {
    connector: Connector,
    /// With the name's lookup and the TLS handshake.
    connect_timeout: Duration,
    idle: Idle<Box<Link>>,
    idle_plain: Idle<Box<PlainConnection>>,
    /// When the response to a plain request last turned out not to be plain.
    unusual_at: Mutex<Option<Instant>>,
}

/// Where a plain connection goes after its response.
pub(super) struct PlainHome {
    pub pool: Arc<Pool>,
    pub to: Upstream,
}

impl plain::Home<TokioIo<Connection>> for PlainHome {
    fn take_back(&self, link: Box<PlainConnection>) {
        self.pool.idle_plain.put(&self.to, link);
    }
}

/// A connection that hyper has.
pub(super) struct Link {
    to: Upstream,
    sender: SendRequest<Body>,
    /// `None` once the connection has ended. Its faults show in the response or the body.
    driver: Option<BoxFuture<'static, hyper::Result<()>>>,
    pub next_target: NextTarget,
    home: Home,
}

/// Where a connection goes when it is ready for another request.
enum Home {
    Pool(Weak<Pool>),
    Client(oneshot::Sender<Box<Link>>),
    Nowhere,
}

impl Pool {
    pub fn start(connector: Connector, connect_timeout: Duration) -> Arc<Self> {
        let pool = Arc::new(Self {
            connector,
            connect_timeout,
            idle: Idle::default(),
            idle_plain: Idle::default(),
            unusual_at: Mutex::default(),
        });
        let swept = Arc::downgrade(&pool);
        tokio::spawn(async move {
            while let Some(pause) = swept.upgrade().map(|pool| pool.idle.close_old().min(pool.idle_plain.close_old())) {
                tokio::time::sleep(pause).await;
            }
        });
        pool
    }

    pub fn take_idle(&self, to: &Upstream) -> Option<Box<Link>> {
        self.idle.take(to, |link| link.is_ready())
    }

    pub fn take_idle_plain(&self, to: &Upstream) -> Option<Box<PlainConnection>> {
        self.idle_plain.take(to, |link| link.is_ready())
    }

    /// One of hyper's connections for a plain request, if a response has lately had to be left to hyper.
    ///
    /// An application whose responses are never plain thus gets few new connections. But hyper never gives a connection
    /// back, so at other times a plain request makes a new one.
    pub fn take_idle_for_plain(&self, to: &Upstream) -> Option<Box<Link>> {
        let is_lately = self.unusual_at.lock().is_some_and(|at| at.elapsed() < UNUSUAL_FOR);
        is_lately.then(|| self.take_idle(to)).flatten()
    }

    async fn dial(&self, to: &Upstream) -> Result<Connection, OriginError> {
        let address = Uri::builder().scheme(to.scheme.clone()).authority(to.authority.clone()).path_and_query("/");
        let connected = tokio::time::timeout(self.connect_timeout, self.connector.clone().call(address.build()?));
        connected.await.unwrap_or_else(|late| Err(io::Error::from(late).into())).map_err(OriginError::Connect)
    }

    pub async fn connect_plain(&self, to: &Upstream) -> Result<Box<PlainConnection>, OriginError> {
        Ok(Box::new(PlainLink::new(TokioIo::new(self.dial(to).await?))))
    }

    pub async fn connect(self: &Arc<Self>, to: &Upstream, is_reused: bool) -> Result<Box<Link>, OriginError> {
        self.link(Replay::new(self.dial(to).await?, Bytes::new()), to, is_reused).await
    }

    /// Gives hyper a plain connection for good. If a response has begun on it, the link is to be sent that request again.
    pub async fn hand_over(
        self: &Arc<Self>,
        plain: Box<PlainConnection>,
        to: &Upstream,
    ) -> Result<Box<Link>, OriginError> {
        let (stream, read_ahead) = plain.into_parts();
        if !read_ahead.is_empty() {
            *self.unusual_at.lock() = Some(Instant::now());
        }
        self.link(Replay::new(stream.into_inner(), read_ahead.freeze()), to, true).await
    }

    async fn link(
        self: &Arc<Self>,
        stream: Replay<Connection>,
        to: &Upstream,
        is_reused: bool,
    ) -> Result<Box<Link>, OriginError> {
        let next_target = NextTarget::default();
        let (sender, connection) =
            hyper_builder().handshake(Substituting { stream, next: next_target.clone() }).await?;
        let home = if is_reused { Home::Pool(Arc::downgrade(self)) } else { Home::Nowhere };
        Ok(Box::new(Link {
            to: to.clone(),
            sender,
            driver: Some(connection.with_upgrades().boxed()),
            next_target,
            home,
        }))
    }
}

impl Link {
    pub fn if_ready_for(mut self: Box<Self>, to: &Upstream) -> Option<Box<Self>> {
        (self.to == *to && self.is_ready()).then_some(self)
    }

    /// Has the connection go to one client after its next response, and to no one else.
    pub fn returning_to(mut self: Box<Self>, client: oneshot::Sender<Box<Self>>) -> Box<Self> {
        self.home = Home::Client(client);
        self
    }

    fn drive(&mut self, cx: &mut Context) {
        self.driver.take_if(|driver| driver.as_mut().poll(cx).is_ready());
    }

    /// Whether it can take a request, after a look at its socket: the application may have closed it, or sent too much.
    fn is_ready(&mut self) -> bool {
        // Or else a task that has used up its turn would not get to look.
        tokio::task::unconstrained(async { self.drive(&mut Context::from_waker(Waker::noop())) }).now_or_never();
        self.driver.is_some() && self.sender.is_ready()
    }

    pub async fn send(mut self: Box<Self>, request: Request<Body>) -> hyper::Result<Response<Driven>> {
        let has_upload = !request.body().is_end_stream();
        let mut response = pin!(self.sender.send_request(request));
        let response = poll_fn(|cx| {
            self.drive(cx);
            response.as_mut().poll(cx)
        });
        let response = response.await?;
        if has_upload || response.body().is_end_stream() {
            self.release();
            return Ok(response.map(Driven::from));
        }
        Ok(response.map(|body| Driven { body, link: Held(Some(self)) }))
    }

    fn release(mut self: Box<Self>) {
        if self.is_ready() {
            return self.go_home();
        }
        let Some(runtime) = self.driver.as_ref().and_then(|_| tokio::runtime::Handle::try_current().ok()) else {
            return;
        };
        runtime.spawn(async move {
            let is_ready = poll_fn(|cx| {
                self.drive(cx);
                match self.sender.poll_ready(cx) {
                    _ if self.driver.is_none() => Poll::Ready(false),
                    Poll::Ready(Ok(())) => Poll::Ready(true),
                    _ => Poll::Pending,
                }
            });
            if is_ready.await {
                self.go_home();
            }
        });
    }

    fn go_home(mut self: Box<Self>) {
        let pool = match &self.home {
            Home::Pool(pool) => pool.upgrade(),
            Home::Client(_) | Home::Nowhere => None,
        };
        let Some(pool) = pool else {
            if let Home::Client(client) = std::mem::replace(&mut self.home, Home::Nowhere) {
                let _ = client.send(self);
            }
            return;
        };
        pool.idle.put(&self.to.clone(), self);
    }
}

pub(super) fn hyper_builder() -> Builder {
    let mut builder = Builder::new();
    builder.max_headers(MAX_FIELDS).max_buf_size(MAX_HEAD);
    // These are the two faults that RFC 9112 5 has a proxy repair. A line that is invalid in another way is not skipped,
    // since it could be the one that says `private`.
    builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
    builder
}

/// A response's body, with its connection unless that has a task.
pub(super) struct Driven {
    /// It is dropped first, which tells the connection to skip the rest or to close.
    body: Incoming,
    link: Held,
}

struct Held(Option<Box<Link>>);

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(link) = self.0.take() {
            link.release();
        }
    }
}

impl From<Incoming> for Driven {
    fn from(body: Incoming) -> Self {
        Self { body, link: Held(None) }
    }
}

impl hyper::body::Body for Driven {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let mut frame = Pin::new(&mut self.body).poll_frame(cx);
        if let Some(link) = self.link.0.as_mut().filter(|_| frame.is_pending()) {
            link.drive(cx);
            frame = Pin::new(&mut self.body).poll_frame(cx);
        }
        if matches!(frame, Poll::Ready(None)) || self.body.is_end_stream() {
            self.link = Held(None);
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
