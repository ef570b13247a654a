//! Answers an ordinary GET without hyper's server, if the response is ordinary too.

use std::pin::pin;

use bytes::{Buf, Bytes};
use futures_util::future::BoxFuture;
use http::Response;
use http::header::{CONTENT_LENGTH, TRAILER};
use hyper::body::Body as _;
use hyper::ext::ReasonPhrase;
use tracing::{Instrument, Span};

use super::glance::{Glance, glance};
use super::handover::NextRequest;
use super::observed::{self, Observed};
use super::socket::Socket;
use super::writing::{self, unless_closed};
use super::{Proxy, Visitor, budgeted};
use crate::body::Body;
use crate::boxed;
use crate::engine::{Admitted, DirectHit, Relay};
use crate::origin::{Payload, Received};
use crate::policy::fields::{can_write_directly, head_lines, number};

pub enum Answered {
    Whole,
    /// The response is for hyper to write.
    Unusual(Box<NextRequest>),
}

/// The work that is left for a request. Its result is `None` if the connection is to be broken off.
pub type Answering<'a> = BoxFuture<'a, Option<Answered>>;

/// Begins to answer the request whose head is the first `head_length` bytes of what is unread.
///
/// No work is left after a hit that the kernel takes in one write. So the most common request needs no future.
pub fn begin<'a>(
    socket: &'a mut Socket,
    head_length: usize,
    mut admitted: Admitted,
    mut observed: Option<Observed>,
    visitor: &'a Visitor,
    proxy: &'a Proxy,
) -> Option<Answering<'a>> {
    let hit = {
        let _entered = observed.as_ref().map(|observed| observed.span.enter());
        proxy.pipeline.direct_hit(&mut admitted)
    };
    if let Some(hit) = hit {
        drop(admitted);
        socket.unread.advance(head_length);
        return write_hit(socket, hit, observed);
    }

    let head = socket.unread.split_to(head_length);
    if let Some(observed) = observed.as_mut().filter(|observed| observed.lacks_span())
        && let Glance::Ordinary { get: Some(request), .. } = glance(&head)
    {
        observed.ensure_span(&request, visitor);
    }
    Some(match proxy.pipeline.relay_for(admitted) {
        Ok(relayed) => boxed::future(|| relay(socket, head, relayed, observed, visitor, proxy)),
        Err(admitted) => boxed::future(|| answer(socket, head, admitted, observed, visitor, proxy)),
    })
}

/// Writes what the kernel takes at once of a hit, and returns the work that is left, if there is any.
fn write_hit(socket: &mut Socket, hit: DirectHit, observed: Option<Observed>) -> Option<Answering<'_>> {
    let Err(written) = writing::at_once(socket, hit.bytes()) else {
        observed.into_iter().for_each(|observed| observed.end_with(&hit, true));
        return None;
    };
    Some(Box::pin(async move {
        let finished = writing::bytes_after(socket, hit.bytes(), written).await;
        observed.into_iter().for_each(|observed| observed.end_with(&hit, finished.is_some()));
        finished.map(|()| Answered::Whole)
    }))
}

/// Takes the request with this `head` through all the phases.
async fn answer(
    socket: &mut Socket,
    head: Bytes,
    admitted: Admitted,
    observed: Option<Observed>,
    visitor: &Visitor,
    proxy: &Proxy,
) -> Option<Answered> {
    proxy.pipeline.load().join_batch().await;
    let response = {
        let answer = pin!(budgeted::answer(&proxy.pipeline, admitted, Body::default(), &visitor.caller));
        unless_closed(socket, pin!(observed::watching(observed, answer))).await?
    };
    write(socket, head, response, proxy).await
}

/// The same as [`answer`], for a request whose response is not expected to be stored.
async fn relay(
    socket: &mut Socket,
    head: Bytes,
    relay: Relay,
    observed: Option<Observed>,
    visitor: &Visitor,
    proxy: &Proxy,
) -> Option<Answered> {
    proxy.pipeline.load().join_batch().await;
    let is_wanted = || !proxy.draining.is_cancelled();
    let span = observed.as_ref().map_or_else(Span::none, |observed| observed.span.clone());
    let received = {
        let relaying = pin!(budgeted::relay(&proxy.pipeline, relay, &visitor.caller, is_wanted));
        unless_closed(socket, pin!(relaying.instrument(span))).await?
    };
    match received {
        // Little has been done since the read, so joining a batch would cost more than it saves.
        Received::Relayed(relayed, Payload::Whole(body)) if observed.is_none() && !socket.has_interim() => {
            let parts = [&relayed.lines[..], b"\r\n", &body];
            if let Err(written) = writing::at_once(socket, parts) {
                writing::bytes_after(socket, parts, written).await?;
            }
            Some(Answered::Whole)
        }
        Received::Relayed(relayed, payload) => {
            let body = match observed {
                Some(observed) => observed.follow_relayed(&relayed, payload.into()),
                None => payload.into(),
            };
            writing::response(socket, relayed.lines, body, relayed.body_length).await.map(|()| Answered::Whole)
        }
        Received::Parsed(mut response) => {
            if let Some(observed) = observed {
                response = observed.follow(response);
            }
            Box::pin(write(socket, head, response, proxy)).await
        }
    }
}

/// Writes the response to the request with this `head`, unless only hyper can.
async fn write(socket: &mut Socket, head: Bytes, response: Response<Body>, proxy: &Proxy) -> Option<Answered> {
    let Some(length) = direct_length(&response).filter(|_| !proxy.draining.is_cancelled()) else {
        return Some(Answered::Unusual(NextRequest::answered(socket, head, response)));
    };
    let lines = head_lines(response.status(), response.headers());
    let body = response.into_body();
    proxy.pipeline.load().join_batch().await;
    writing::response(socket, lines, body, length).await.map(|()| Answered::Whole)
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
