//! A visitor's request under a rule that has `esi`. Its page is either assembled, or delivered like any other.

use std::sync::Arc;

use http::header::{CONTENT_TYPE, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE, SET_COOKIE};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode, request};
use hyper::body::Body as _;
use pannier_crds::route::Esi;
use pannier_crds::url::Url;

use super::buffer::PageBytes;
use super::examine::{Examined, Unassembled, Visit};
use super::failure::Failure;
use super::fragments::{Assembler, Assembly, Phases};
use super::part::Part;
use super::response::{add_fragment_fields, body, limit_lifetimes};
use crate::body::Body;
use crate::boxed;
use crate::config::Rule;
use crate::engine::admit::Admission;
use crate::engine::deliver::{self, Delivery};
use crate::engine::report::Outcome;
use crate::engine::source::{Page, PageContent, Source, Sourced};
use crate::origin::Caller;
use crate::policy::esi::{self, Limits};

/// The headers with which a client asks for less than the whole page.
const NARROWING: [HeaderName; 4] = [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE, RANGE];

impl Assembler {
    /// Takes a visitor's request through the phases up to and including delivery. `rule` is that of the `admission`.
    pub async fn answer(
        &self,
        phases: &impl Phases,
        rule: &Rule,
        url: &Url,
        admission: Admission,
        body: Body,
        caller: &Arc<Caller>,
    ) -> (Response<Body>, Outcome) {
        let visit = Visit { rule, url, caller, page_bytes: PageBytes::default() };
        let can_repeat = body.is_end_stream() && matches!(message(&admission).method, Method::GET | Method::HEAD);
        let Sourced { source, mut outcome } = phases.source(url, &admission, body, caller).await;
        let examined = if is_whole(message(&admission), &source) {
            self.examine(&visit, &admission, source).await
        } else if can_repeat && self.may_have_tags(&visit, &source) {
            // The application has answered about its own bytes, which are not those that the client gets.
            match boxed::future(|| self.examine_whole(phases, &visit, &admission)).await {
                Some((page, of_whole)) => {
                    outcome = of_whole;
                    Examined::ToAssemble(page)
                }
                None => Examined::Ordinary(source),
            }
        } else {
            Examined::Ordinary(source)
        };
        match examined {
            Examined::Ordinary(source) => (self.deliver(url, &admission, Sourced { source, outcome }), outcome),
            Examined::ToAssemble(page) => self.assemble(phases, &visit, &admission, page, outcome).await,
        }
    }

    fn deliver(&self, url: &Url, admission: &Admission, sourced: Sourced) -> Response<Body> {
        match admission {
            Admission::Cacheable(request) => self.delivery.deliver(request, sourced),
            Admission::Bypassed(bypassed) => {
                let response = self.open(admission, sourced.source);
                deliver::passed(bypassed.rule.as_deref(), &url.path, response, sourced.outcome)
            }
        }
    }

    /// Whether a response that lacks some or all of its body may be about a page with ESI tags.
    fn may_have_tags(&self, visit: &Visit, source: &Source) -> bool {
        let (_, headers) = source.status_and_headers();
        let mode = visit.rule.spec.esi;
        // Several ranges come in a type of their own, which hides the page's.
        let hides_type = headers.get(CONTENT_TYPE).is_some_and(|it| it.as_bytes().starts_with(b"multipart/byteranges"));
        esi::search(mode, StatusCode::OK, headers).is_some()
            || (hides_type && (mode == Esi::Always || esi::is_asked(headers)))
            || self.assembled.contains(visit.url)
    }

    /// Asks again, for the whole page. Returns `None` if that is an ordinary page.
    async fn examine_whole(
        &self,
        phases: &impl Phases,
        visit: &Visit<'_>,
        admission: &Admission,
    ) -> Option<(Unassembled, Outcome)> {
        let whole = for_whole_page(admission);
        let Sourced { source, outcome } = phases.source(visit.url, &whole, Body::default(), visit.caller).await;
        match self.examine(visit, &whole, source).await {
            Examined::ToAssemble(page) => Some((page, outcome)),
            Examined::Ordinary(_) => {
                self.assembled.forget(visit.url);
                None
            }
        }
    }

    async fn assemble(
        &self,
        phases: &impl Phases,
        visit: &Visit<'_>,
        admission: &Admission,
        page: Unassembled,
        outcome: Outcome,
    ) -> (Response<Body>, Outcome) {
        let Unassembled { part, response: mut fields, head, limits } = page;
        let (body, of_fragments) = match self.join(phases, visit, admission, part, &mut fields.headers).await {
            Ok(joined) => joined,
            Err(failure) => {
                let mut response = failure.response(visit.url);
                // The application has acted on the request, which may have logged the visitor in.
                for cookie in fields.headers.get_all(SET_COOKIE) {
                    response.headers_mut().append(SET_COOKIE, cookie.clone());
                }
                Outcome::Unreachable.mark(&mut response);
                return (response, Outcome::Unreachable);
            }
        };
        visit.rule.header_changes.tag_as_assembled(&mut fields.headers);
        let mut response = Response::from_parts(fields, body);
        match admission {
            Admission::Cacheable(request) => {
                Delivery::finish_assembled(request, head.as_deref(), outcome, &mut response)
            }
            Admission::Bypassed(_) => response = deliver::passed(Some(visit.rule), &visit.url.path, response, outcome),
        }
        limit_lifetimes(&mut response, limits.and(of_fragments));
        (response, outcome)
    }

    /// Gets the page's fragments, and turns the page's `headers` into those of the assembled body. Returns that body, and
    /// what the fragments allow downstream.
    async fn join(
        &self,
        phases: &impl Phases,
        visit: &Visit<'_>,
        admission: &Admission,
        page: Result<Part, Failure>,
        headers: &mut HeaderMap,
    ) -> Result<(Body, Limits), Failure> {
        let mut page = page?;
        // A fragment's rule may need what the page's rule ignores, such as the session cookie.
        let restored = match admission {
            Admission::Cacheable(request) if !request.withheld.is_empty() => Some(Box::new(request.as_sent().message)),
            _ => None,
        };
        let sent = restored.as_deref().unwrap_or(message(admission));
        let Visit { rule, url, caller, page_bytes } = visit;
        let assembly = Assembly::new(self, phases, &rule.site, url, sent.version, caller, page_bytes);
        let of_failures = assembly.complete(&mut page, &esi::fragment_headers(&sent.headers)).await?;

        let mut fragments = Vec::new();
        page.list_fragments(&mut fragments);
        let body = body(&self.store, sent, &page, &fragments, headers).await?;
        add_fragment_fields(headers, &fragments);
        Ok((body, fragments.iter().fold(of_failures, |limits, fragment| limits.and(fragment.limits))))
    }
}

fn message(admission: &Admission) -> &request::Parts {
    match admission {
        Admission::Cacheable(request) => &request.message,
        Admission::Bypassed(bypassed) => &bypassed.message,
    }
}

/// Whether the source that was found for `request` has all of the page's body.
fn is_whole(request: &request::Parts, source: &Source) -> bool {
    let is_head = request.method == Method::HEAD;
    match source {
        Source::Cached(Page { content: PageContent::Sliced(_), .. }) => {
            !is_head && !NARROWING.iter().any(|name| request.headers.contains_key(name))
        }
        Source::Cached(_) => true,
        Source::Unstored(response) => !is_head && !matches!(response.status().as_u16(), 206 | 304 | 416),
    }
}

/// The same request as a GET with no conditions and no range.
fn for_whole_page(admission: &Admission) -> Admission {
    let mut whole = admission.clone();
    let message = match &mut whole {
        Admission::Cacheable(request) => &mut Arc::make_mut(request).message,
        Admission::Bypassed(bypassed) => &mut bypassed.message,
    };
    message.method = Method::GET;
    for name in NARROWING {
        message.headers.remove(name);
    }
    whole
}
