//! What the cache did with a request, and the two headers that say so.

use std::sync::Arc;

use http::header::{ACCESS_CONTROL_EXPOSE_HEADERS, CACHE_STATUS};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use crate::body::Body;
use crate::config::Rule;
use crate::metrics::OUTCOMES;
use crate::policy::fields;
use crate::policy::request::Bypass;
use crate::policy::storable::Refusal;

const DECISION: HeaderName = HeaderName::from_static("x-wait0");

/// Why a request that could use the cache went to the origin.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Forward {
    Miss,
    Stale,
    /// There was a fresh response, which the request ruled out.
    Request,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Hit {
        ttl: i64,
        from_disk: bool,
    },
    Revalidated(Forward),
    /// The origin failed, and a stale response stood in.
    Fallback {
        ttl: i64,
    },
    Fetched(Forward, Result<(), Refusal>),
    /// It has the response of another request's fetch.
    Collapsed(Forward),
    Bypassed(Bypass),
    Unreachable,
    /// Pannier answered by itself.
    Local,
}

impl Outcome {
    /// Whether the response was not stored, and the next like it would not be either.
    pub(super) fn is_unshareable(self) -> bool {
        matches!(self, Self::Fetched(_, Err(refusal)) if refusal != Refusal::Purged)
    }

    /// Why the response to a GET was not stored.
    pub(super) fn reason(self) -> Option<&'static str> {
        match self {
            Self::Fetched(_, Err(refusal)) => Some(refused(refusal)),
            Self::Bypassed(why) if why != Bypass::Method => Some(bypassed(why)),
            Self::Unreachable => Some("origin-failed"),
            _ => None,
        }
    }

    /// Its place in [`OUTCOMES`].
    pub(super) fn index(self) -> usize {
        match self {
            Self::Hit { .. } => 0,
            Self::Revalidated(_) => 1,
            Self::Fallback { .. } => 2,
            Self::Fetched(_, Ok(())) => 3,
            Self::Collapsed(_) => 4,
            Self::Fetched(_, Err(_)) => 5,
            Self::Bypassed(_) | Self::Local => 6,
            Self::Unreachable => 7,
        }
    }

    /// On the request's span.
    pub(super) fn record(self, rule: Option<&Arc<Rule>>) {
        if !pannier_telemetry::is_tracing() {
            return;
        }
        let (reason, tier) = match self {
            Self::Hit { from_disk, .. } => (None, Some(if from_disk { "disk" } else { "memory" })),
            Self::Revalidated(why) | Self::Collapsed(why) | Self::Fetched(why, Ok(())) => (Some(forward(why)), None),
            Self::Bypassed(why) => (Some(bypassed(why)), None),
            Self::Fallback { .. } => (Self::Unreachable.reason(), None),
            _ => (self.reason(), None),
        };
        tracing::Span::current()
            .record("pannier.route", rule.map(|rule| &*rule.site.route))
            .record("pannier.rule", rule.map(|rule| rule.number as i64))
            .record("pannier.decision", OUTCOMES[self.index()].0)
            .record("pannier.reason", reason)
            .record("pannier.tier", tier);
    }

    pub fn mark(self, mut response: Response<Body>) -> Response<Body> {
        self.mark_decision(response.status(), response.headers_mut());
        let mut status = String::with_capacity(64);
        self.write_cache_status(&mut status);
        if let Ok(status) = HeaderValue::try_from(status) {
            response.headers_mut().append(CACHE_STATUS, status);
        }
        response
    }

    pub(super) fn mark_decision(self, status: StatusCode, headers: &mut HeaderMap) {
        let has = |wanted| headers.keys().any(|name| name.as_str() == wanted);
        let exposed = match ["x-wait0-revalidated-at", "x-wait0-discovered-by"].map(has) {
            [false, false] => "X-Wait0",
            [false, true] => "X-Wait0, X-Wait0-Discovered-By",
            [true, false] => "X-Wait0, X-Wait0-Revalidated-At, X-Wait0-Revalidated-By",
            [true, true] => "X-Wait0, X-Wait0-Revalidated-At, X-Wait0-Revalidated-By, X-Wait0-Discovered-By",
        };
        fields::add_member(headers, ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
        headers.insert(DECISION, HeaderValue::from_static(self.wait0(status)));
    }

    /// RFC 9211.
    pub(super) fn write_cache_status(self, text: &mut String) {
        let mut digits = itoa::Buffer::new();
        let parameters: &[&str] = match self {
            Self::Hit { ttl, from_disk } => {
                &["hit; ttl=", digits.format(ttl), if from_disk { "; detail=disk" } else { "; detail=memory" }]
            }
            Self::Revalidated(why) => &["fwd=", forward(why), "; fwd-status=304"],
            Self::Fallback { ttl } => &["fwd=stale; ttl=", digits.format(ttl), "; detail=origin-failed"],
            Self::Fetched(why, Ok(())) => &["fwd=", forward(why), "; stored"],
            Self::Fetched(why, Err(refusal)) => &["fwd=", forward(why), "; detail=", refused(refusal)],
            Self::Collapsed(why) => &["fwd=", forward(why), "; collapsed"],
            Self::Bypassed(Bypass::Method) => &["fwd=method"],
            Self::Bypassed(why) => &["fwd=bypass; detail=", bypassed(why)],
            Self::Unreachable => &["detail=origin-failed"],
            Self::Local => &["detail=local"],
        };
        text.push_str("pannier; ");
        text.extend(parameters.iter().copied());
    }

    fn wait0(self, status: StatusCode) -> &'static str {
        match self {
            Self::Hit { .. } | Self::Revalidated(_) | Self::Fallback { .. } => "hit",
            Self::Fetched(_, Ok(())) | Self::Collapsed(_) => "miss",
            Self::Fetched(..) if !status.is_success() => "ignore-by-status",
            Self::Bypassed(Bypass::Cookie) => "ignore-by-cookie",
            Self::Fetched(..) | Self::Bypassed(_) | Self::Local => "bypass",
            Self::Unreachable => "bad-gateway",
        }
    }
}

fn forward(why: Forward) -> &'static str {
    match why {
        Forward::Miss => "miss",
        Forward::Stale => "stale",
        Forward::Request => "request",
    }
}

fn bypassed(why: Bypass) -> &'static str {
    match why {
        Bypass::NoRoute => "no-route",
        Bypass::Rule => "rule",
        Bypass::Cookie => "cookie",
        Bypass::Header => "header",
        Bypass::Method => "method",
        Bypass::Stream => "stream",
        Bypass::Request => "request",
        Bypass::Url => "url",
    }
}

fn refused(why: Refusal) -> &'static str {
    match why {
        Refusal::NoStore => "no-store",
        Refusal::Private => "private",
        Refusal::Status => "status",
        Refusal::VaryAll => "vary",
        Refusal::Stream => "stream",
        Refusal::Authorization => "authorization",
        Refusal::PersonalRequest => "personal-request",
        Refusal::SetCookie => "set-cookie",
        Refusal::NoLifetime => "no-lifetime",
        Refusal::TooManyTags => "too-many-tags",
        Refusal::Request => "request",
        Refusal::IgnoredQuery => "ignored-query",
        Refusal::Purged => "purged",
        Refusal::NoRoom => "no-room",
        Refusal::Partial => "partial",
    }
}
