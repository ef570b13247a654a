//! Answers an ordinary GET that is not a direct hit without hyper's server, if the response is ordinary too.

use std::pin::pin;

use http::Response;
use http::header::{CONTENT_LENGTH, TRAILER};
use hyper::body::Body as _;
use hyper::ext::ReasonPhrase;
use tracing::{Instrument, Span};

use super::observed::{self, Observed};
use super::socket::Socket;
use super::writing::{self, unless_closed};
use super::{Proxy, Visitor, budgeted};
use crate::body::Body;
use crate::engine::{Admitted, Relay};
use crate::origin::Received;
use crate::policy::fields::{can_write_directly, head_lines, number};

pub enum Answered {
    Whole,
    /// It is for hyper to write.
    Unusual(Box<Response<Body>>),
}

/// Takes the request through all the phases. The result is `None` if the connection is to be broken off.
pub async fn answer(
    socket: &mut Socket,
    admitted: Admitted,
    observed: Option<Observed>,
    visitor: &Visitor,
    proxy: &Proxy,
) -> Option<Answered> {
    let response = {
        let answer = pin!(budgeted::answer(&proxy.pipeline, admitted, Body::default(), &visitor.caller));
        unless_closed(socket, pin!(observed::watching(observed, answer))).await?
    };
    write(socket, response, proxy).await
}

/// The same as [`answer`], for a request whose response is not expected to be stored.
pub async fn relay(
    socket: &mut Socket,
    relay: Relay,
    observed: Option<Observed>,
    visitor: &Visitor,
    proxy: &Proxy,
) -> Option<Answered> {
    let is_wanted = || !proxy.draining.is_cancelled();
    let span = observed.as_ref().map_or_else(Span::none, |observed| observed.span.clone());
    let received = {
        let relaying = pin!(budgeted::relay(&proxy.pipeline, relay, &visitor.caller, is_wanted));
        unless_closed(socket, pin!(relaying.instrument(span))).await?
    };
    match received {
        Received::Relayed(head, mut body) => {
            if let Some(observed) = observed {
                body = observed.follow_relayed(&head, body);
            }
            // Little has been done since the read, so joining a batch would cost more than it saves.
            writing::response(socket, head.lines, body, head.body_length).await.map(|()| Answered::Whole)
        }
        Received::Parsed(mut response) => {
            if let Some(observed) = observed {
                response = observed.follow(response);
            }
            Box::pin(write(socket, response, proxy)).await
        }
    }
}

async fn write(socket: &mut Socket, response: Response<Body>, proxy: &Proxy) -> Option<Answered> {
    let Some(length) = direct_length(&response).filter(|_| !proxy.draining.is_cancelled()) else {
        return Some(Answered::Unusual(Box::new(response)));
    };
    let head = head_lines(response.status(), response.headers());
    let body = response.into_body();
    proxy.pipeline.load().join_batch().await;
    writing::response(socket, head, body, length).await.map(|()| Answered::Whole)
}

/// The length of the body, if the response can be written without hyper. That length is `None` for a body in chunks.
fn direct_length(response: &Response<Body>) -> Option<Option<u64>> {
    let headers = response.headers();
    if !can_write_directly(response.status(), headers) || response.extensions().get::<ReasonPhrase>().is_some() {
        return None;
    }
    let mut lengths = headers.get_all(CONTENT_LENGTH).iter();
    match (lengths.next(), lengths.next()) {
        (Some(length), None) => number(length.as_bytes()).map(Some),
        (None, _) if response.body().size_hint().exact().is_none() && !headers.contains_key(TRAILER) => Some(None),
        _ => None,
    }
}
