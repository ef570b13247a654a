//! Who is calling, and what they may do.

use std::net::IpAddr;

use axum::extract::connect_info::Connected;
use axum::response::Response;
use axum::serve::IncomingStream;
use http::header::{AUTHORIZATION, FORWARDED};
use http::{HeaderMap, StatusCode};
use tokio::net::{TcpListener, UnixListener};

use super::{Api, error};
use crate::config::tokens::{Scope, Secret};
use crate::policy::fields::split_once;

#[derive(Clone, Copy)]
pub enum Peer {
    Address(IpAddr),
    Socket,
}

impl Connected<IncomingStream<'_, TcpListener>> for Peer {
    fn connect_info(stream: IncomingStream<TcpListener>) -> Self {
        Self::Address(stream.remote_addr().ip().to_canonical())
    }
}

impl Connected<IncomingStream<'_, UnixListener>> for Peer {
    fn connect_info(_: IncomingStream<UnixListener>) -> Self {
        Self::Socket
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

    /// For the purge methods. Behind a proxy every visitor has the proxy's address, so that alone is not enough.
    pub(super) fn authorize_purger(&self, client: IpAddr, headers: &HeaderMap) -> Option<String> {
        let is_direct = !headers.contains_key("x-forwarded-for") && !headers.contains_key(FORWARDED);
        let by_address = || (is_direct && self.settings.purge_allow.contains(client)).then(|| client.to_string());
        self.authorize_bearer(headers, Scope::InvalidationWrite).ok().or_else(by_address)
    }
}
