//! gRPC, which needs HTTP/2 all the way. Each client connection has its own to the application, as it would without a
//! proxy, so one client's long streams never use up another's.

use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderMap, Request, Response, Uri, Version, request};
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::TokioExecutor;
use pannier_crds::url::Upstream;
use tokio::sync::Mutex;
use tower_service::Service;

use super::OriginError;
use super::connect::Connector;
use crate::body::Body;

pub fn is_grpc(version: Version, headers: &HeaderMap) -> bool {
    let subtype = || headers.get(CONTENT_TYPE)?.as_bytes().strip_prefix(b"application/grpc");
    version == Version::HTTP_2 && subtype().is_some_and(|rest| !rest.starts_with(b"-"))
}

#[derive(Default)]
pub(super) struct Channel(Mutex<Option<(Upstream, SendRequest<Body>)>>);

impl Channel {
    pub async fn send(
        &self,
        connector: &Connector,
        to: &Upstream,
        mut head: request::Parts,
        body: Body,
    ) -> Result<Response<Incoming>, OriginError> {
        let address = Uri::builder().scheme(to.scheme.clone()).authority(to.authority.clone());
        let address = address.path_and_query(head.uri.path()).build()?;
        head.uri = address.clone();
        if let Some(host) = head.headers.remove(HOST) {
            head.uri = Uri::builder()
                .scheme(to.scheme.clone())
                .authority(host.as_bytes())
                .path_and_query(address.path())
                .build()?;
        }
        let mut request = Request::from_parts(head, body);
        // A request that comes back was never sent: the application had closed the connection.
        for is_retry in [false, true] {
            match self.sender(connector, to, &address).await?.try_send_request(request).await {
                Ok(response) => return Ok(response),
                Err(mut error) => match error.take_message().filter(|_| !is_retry) {
                    Some(unsent) => request = unsent,
                    None => return Err(OriginError::Grpc(error.into_error().into())),
                },
            }
        }
        Err(OriginError::Grpc("the connection closed".into()))
    }

    async fn sender(
        &self,
        connector: &Connector,
        to: &Upstream,
        address: &Uri,
    ) -> Result<SendRequest<Body>, OriginError> {
        let mut open = self.0.lock().await;
        if let Some((_, sender)) = open.as_ref().filter(|(upstream, sender)| upstream == to && !sender.is_closed()) {
            return Ok(sender.clone());
        }
        let stream = connector.clone().call(address.clone()).await.map_err(OriginError::Grpc)?;
        let shaken = Builder::new(TokioExecutor::new()).handshake(stream).await;
        let (sender, connection) = shaken.map_err(|error| OriginError::Grpc(error.into()))?;
        tokio::spawn(connection);
        Ok(open.insert((to.clone(), sender)).1.clone())
    }
}
