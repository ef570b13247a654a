//! What stands before the dashboard's routes: the rate limit, the login, and the checks against forged requests.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine as _};
use http::header::{COOKIE, HOST, ORIGIN, REFERER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use pannier_crds::flags::Networks;
use pannier_crds::url::{Address, Location};

use crate::api::access::credentials;
use crate::api::{Api, Peer, error, wait0};
use crate::config::tokens::{Scope, Secret};
use crate::policy::fields::{members, split_once};

const CSRF_COOKIE: &str = "wait0_dashboard_csrf";
const TOKEN_BYTES: usize = 24;
const FIELDS: [(&str, &str); 6] = [
    ("cache-control", "no-store, max-age=0"),
    ("pragma", "no-cache"),
    ("expires", "0"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
];

/// Who has logged in.
#[derive(Clone)]
pub struct User(pub String);

pub async fn admit(
    State(api): State<Arc<Api>>,
    ConnectInfo(peer): ConnectInfo<Peer>,
    mut request: Request,
    next: Next,
) -> Response {
    let Some(login) = api.settings.dashboard_login.as_ref().filter(|_| api.has_token_for(Scope::StatsRead)) else {
        return wait0::not_found();
    };
    let given = credentials(request.headers(), "Basic").and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
    let caller = caller(peer, request.headers(), &api.settings.trusted_proxies);
    let mut response = match (api.dashboard.limit.refusal(caller), given.filter(|given| Secret::new(given) == *login)) {
        (Some(refusal), _) => refusal,
        (None, Some(given)) => {
            request.extensions_mut().insert(User(String::from_utf8_lossy(split_once(&given, b':').0).into()));
            next.run(request).await
        }
        (None, None) => {
            let mut response = error(StatusCode::UNAUTHORIZED, "unauthorized");
            let challenge = HeaderValue::from_static("Basic realm=\"Pannier dashboard\", charset=\"UTF-8\"");
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
            response
        }
    };
    for (name, value) in FIELDS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// The last address on the request's way that is not a trusted proxy's.
fn caller(peer: Peer, headers: &HeaderMap, trusted: &Networks) -> Option<IpAddr> {
    let Peer::Address(mut caller) = peer else { return None };
    let mut earlier: Vec<_> = members(headers, "x-forwarded-for").collect();
    while trusted.contains(caller)
        && let Some(address) = earlier.pop().and_then(|address| str::from_utf8(address).ok()?.parse().ok())
    {
        caller = address;
    }
    Some(caller)
}

fn csrf_cookie(headers: &HeaderMap) -> Option<&str> {
    let pairs = headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let mut values =
        pairs.filter_map(|pair| str::from_utf8(pair).ok()?.trim().strip_prefix(CSRF_COOKIE)?.strip_prefix('='));
    values.find(|value| !value.is_empty())
}

/// The token for a page, and its `Set-Cookie`. One that the browser has is kept, for its other tabs.
pub fn csrf_token(headers: &HeaderMap) -> Option<(String, String)> {
    let held = csrf_cookie(headers).and_then(|token| BASE64_URL_SAFE_NO_PAD.decode(token).ok()?.try_into().ok());
    let mut bytes: [u8; TOKEN_BYTES] = held.unwrap_or_default();
    if held.is_none() {
        getrandom::fill(&mut bytes).ok()?;
    }
    let token = BASE64_URL_SAFE_NO_PAD.encode(bytes);
    let secure = if members(headers, "x-forwarded-proto").next() == Some(b"https") { "; Secure" } else { "" };
    let cookie = format!("{CSRF_COOKIE}={token}; Path=/wait0/dashboard; HttpOnly; SameSite=Strict{secure}");
    Some((token, cookie))
}

pub fn check_csrf(headers: &HeaderMap) -> Result<(), &'static str> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let source = text(ORIGIN).or(text(REFERER)).and_then(|source| Location::parse(source).ok());
    // TLS ends before the pod, so the scheme is not known here.
    let is_ours = |source: Location| {
        let own = text(HOST).and_then(|host| Address::parse(&format!("{}://{host}", source.address.scheme())).ok());
        own == Some(source.address)
    };
    if !source.is_some_and(is_ours) {
        return Err("csrf origin check failed");
    }
    let sent = headers.get("x-wait0-csrf").map(|token| Secret::new(token.as_bytes()));
    sent.filter(|sent| Secret::given(csrf_cookie(headers)).as_ref() == Some(sent))
        .map(drop)
        .ok_or("csrf token check failed")
}
