//! An HTTP client that sends just what it is told to, on a new connection each time.

use std::error::Error;
use std::net::SocketAddr;
use std::ops::Range;

use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::origin::{Body, pattern, patterned};
use crate::{DEADLINE, fields};

#[derive(Clone, Copy)]
pub struct Client(pub SocketAddr);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Reply {
    pub async fn read(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let body = timeout(DEADLINE, body.collect()).await.unwrap().unwrap().to_bytes();
        Self { status: head.status.as_u16(), headers: head.headers, body: String::from_utf8_lossy(&body).into() }
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        assert_eq!(self.header("content-type"), "application/json", "{self:?}");
        serde_json::from_str(&self.body).unwrap()
    }

    /// `X-Wait0` and the body, such as `hit render 1`.
    pub fn brief(&self) -> String {
        format!("{} {}", self.header("x-wait0"), self.body)
    }
}

/// Checks that `body` is the pattern from `start` on. Gives its length; as an error if it broke off.
pub async fn read_pattern(mut body: Incoming, start: usize) -> Result<usize, usize> {
    let mut count = 0;
    while let Some(frame) = timeout(DEADLINE, body.frame()).await.unwrap() {
        for piece in frame.map_err(|_| count)?.into_data().unwrap().chunks(1 << 16) {
            assert!(piece == pattern(start + count, piece.len()), "wrong bytes at {count}");
            count += piece.len();
        }
    }
    Ok(count)
}

pub async fn read_until(stream: &mut TcpStream, text: &str) -> String {
    let mut read = String::new();
    while !read.contains(text) {
        let byte = timeout(DEADLINE, stream.read_u8()).await.unwrap();
        read.push(byte.unwrap_or_else(|_| panic!("only got {read}")).into());
    }
    read
}

fn text(body: &str) -> Body {
    Body::new(Full::from(body.to_owned()).map_err(|never| match never {}))
}

impl Client {
    /// The host is `shop.test` unless `headers` give one.
    pub async fn try_open(
        self,
        method: &str,
        target: &str,
        headers: &str,
    ) -> Result<Response<Incoming>, Box<dyn Error + Send + Sync>> {
        self.request(method, target, headers, Body::default()).await
    }

    pub async fn post(self, target: &str, headers: &str, body: &str) -> Reply {
        self.with_body("POST", target, headers, body).await
    }

    pub async fn with_body(self, method: &str, target: &str, headers: &str, body: &str) -> Reply {
        Reply::read(self.request(method, target, headers, text(body)).await.unwrap()).await
    }

    /// `None` if there is no whole answer within five seconds, as from a pod that is gone.
    pub async fn try_send(self, method: &str, target: &str, headers: &str, body: &str) -> Option<Reply> {
        let exchange = async {
            let (head, body) = self.request(method, target, headers, text(body)).await.ok()?.into_parts();
            let body = String::from_utf8_lossy(&body.collect().await.ok()?.to_bytes()).into();
            Some(Reply { status: head.status.as_u16(), headers: head.headers, body })
        };
        timeout(std::time::Duration::from_secs(5), exchange).await.ok()?
    }

    /// Sends that range of the pattern, moved on by `shift`. Gives the status, if there is an answer.
    pub async fn upload(
        self,
        method: &str,
        target: &str,
        headers: &str,
        shift: usize,
        range: Range<usize>,
    ) -> Option<u16> {
        let headers = format!("content-length: {}\n{headers}", range.len());
        Some(self.request(method, target, &headers, patterned(shift, range)).await.ok()?.status().as_u16())
    }

    async fn request(
        self,
        method: &str,
        target: &str,
        headers: &str,
        body: Body,
    ) -> Result<Response<Incoming>, Box<dyn Error + Send + Sync>> {
        let mut request = Request::builder().method(method).uri(target);
        for (name, value) in
            fields(headers).chain(fields(headers).all(|(name, _)| name != "Host").then_some(("host", "shop.test")))
        {
            request = request.header(name, value);
        }
        let stream = TokioIo::new(TcpStream::connect(self.0).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        Ok(timeout(DEADLINE, sender.send_request(request.body(body)?)).await.unwrap()?)
    }

    pub async fn open(self, method: &str, target: &str, headers: &str) -> Response<Incoming> {
        self.try_open(method, target, headers).await.unwrap()
    }

    pub async fn send(self, method: &str, target: &str, headers: &str) -> Reply {
        Reply::read(self.open(method, target, headers).await).await
    }

    /// See [`Reply::brief`].
    pub async fn get(self, target: &str, headers: &str) -> String {
        self.send("GET", target, headers).await.brief()
    }

    pub async fn purge(self, target: &str, purge_type: &str) -> u16 {
        self.send("PURGE", target, &format!("Purge-Type: {purge_type}")).await.status
    }

    /// Fetches `size` bytes of the origin's pattern, checks every one, and returns the `Cache-Status`.
    pub async fn download(self, size: usize, query: &str) -> String {
        let (head, body) = self.open("GET", &format!("/bytes/{size}?{query}"), "").await.into_parts();
        assert_eq!(read_pattern(body, 0).await, Ok(size));
        head.headers["cache-status"].to_str().unwrap().into()
    }

    /// A connection on which `text` has been written.
    pub async fn raw(self, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.0).await.unwrap();
        stream.write_all(text.as_bytes()).await.unwrap();
        stream
    }
}
