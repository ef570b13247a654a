//! Carries a connection that has switched to another protocol, such as WebSocket (RFC 9110 7.8).

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue, Request, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use crate::policy::fields::{members, split_once};

/// The protocols that the client offers to switch to, and that may be offered to the application. HTTP/2 is left out:
/// after that switch, requests would reach the application unseen, and their writes would invalidate nothing.
pub fn offered<B>(request: &Request<B>) -> Option<HeaderValue> {
    let is_http2 = |protocol: &[u8]| {
        let name = split_once(protocol, b'/').0;
        [&b"h2c"[..], b"h2", b"http"].iter().any(|known| name.eq_ignore_ascii_case(known))
    };
    let protocols: Vec<_> = members(request.headers(), UPGRADE).filter(|protocol| !is_http2(protocol)).collect();
    if protocols.is_empty() || request.version() != Version::HTTP_11 {
        return None;
    }
    HeaderValue::from_bytes(&protocols.join(&b", "[..])).ok()
}

/// Puts back the two fields of an upgrade, which go with the other fields that are about one connection.
pub fn add_fields(headers: &mut HeaderMap, protocols: HeaderValue) {
    headers.extend([(CONNECTION, HeaderValue::from_static("upgrade")), (UPGRADE, protocols)]);
}

/// Copies both ways until both sides have closed.
pub async fn join(client: OnUpgrade, application: OnUpgrade) {
    if let Ok((client, application)) = tokio::try_join!(client, application) {
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(application)).await;
    }
}
