//! Who is calling, and what they may do.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use axum::response::Response;
use http::header::{AUTHORIZATION, FORWARDED, ORIGIN};
use http::{HeaderMap, StatusCode};
use tokio::net::UnixStream;

use super::{Api, error};
use crate::config::tokens::{Scope, Secret};
use crate::policy::fields::split_once;

#[derive(Clone, Copy)]
pub enum Peer {
    Address(IpAddr),
    Socket,
    /// Another sidecar, on the peer port.
    Replica,
}

/// Behind a proxy every visitor has the proxy's address.
fn is_direct(headers: &HeaderMap) -> bool {
    !headers.contains_key("x-forwarded-for") && !headers.contains_key(FORWARDED)
}

impl Peer {
    /// Not all of 127/8, from where a mesh proxy can deliver outside traffic; nor a web page in a local browser.
    pub(super) fn is_own_application(self, headers: &HeaderMap) -> bool {
        let is_local = match self {
            Self::Address(address) => address == Ipv4Addr::LOCALHOST || address == Ipv6Addr::LOCALHOST,
            Self::Socket | Self::Replica => false,
        };
        is_local && is_direct(headers) && !headers.contains_key(ORIGIN)
    }
}

/// Who is at the other end of a Unix socket.
#[derive(Clone)]
pub struct User(pub(super) Option<u32>);

impl User {
    pub fn of(stream: &UnixStream) -> Self {
        Self(stream.peer_cred().ok().map(|peer| peer.uid()))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Denied {
    Unknown,
    /// The token is good, but not for this.
    OutOfScope,
}

impl Denied {
    pub fn response(self) -> Response {
        match self {
            Self::Unknown => error(StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::OutOfScope => error(StatusCode::FORBIDDEN, "forbidden"),
        }
    }
}

/// What follows `scheme` in `Authorization`.
pub(super) fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a [u8]> {
    let (given, rest) = split_once(headers.get(AUTHORIZATION)?.as_bytes(), b' ');
    rest.filter(|_| given.eq_ignore_ascii_case(scheme.as_bytes())).map(<[u8]>::trim_ascii)
}

impl Api {
    /// Names the token for the journal, if it has the scope.
    pub(super) fn authorize(&self, token: Option<&[u8]>, scope: Scope) -> Result<String, Denied> {
        let (given, tokens) = (Secret::new(token.ok_or(Denied::Unknown)?), self.tokens.load());
        let token = tokens.iter().find(|token| token.secret == given).ok_or(Denied::Unknown)?;
        token.scopes.contains(&scope).then(|| format!("token {}", token.id)).ok_or(Denied::OutOfScope)
    }

    pub(super) fn authorize_bearer(&self, headers: &HeaderMap, scope: Scope) -> Result<String, Denied> {
        self.authorize(credentials(headers, "Bearer"), scope)
    }

    pub(super) fn has_token_for(&self, scope: Scope) -> bool {
        self.tokens.load().iter().any(|token| token.scopes.contains(&scope))
    }

    /// Whether the request comes straight from an address in `--purge-allow`.
    pub fn may_purge_by_address(&self, client: IpAddr, headers: &HeaderMap) -> bool {
        is_direct(headers) && self.settings.purge_allow.contains(client)
    }

    /// Names the client of a purge method for the journal, if it may purge.
    pub(super) fn authorize_purger(&self, client: IpAddr, headers: &HeaderMap) -> Option<String> {
        let by_address = || self.may_purge_by_address(client, headers).then(|| client.to_string());
        self.authorize_bearer(headers, Scope::InvalidationWrite).ok().or_else(by_address)
    }
}
