//! Carries a trace between processes, as W3C Trace Context. With tracing off, none of this does anything.

use std::collections::HashMap;

use http::HeaderMap;
use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TraceContextExt;
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const FIELD: &str = "traceparent";

/// `span` has not been entered yet.
pub fn continue_from(span: &Span, request: &HeaderMap) {
    if !span.is_disabled() {
        let _ = span.set_parent(TraceContextPropagator::new().extract(&HeaderExtractor(request)));
    }
}

pub fn pass_on(span: &Span, request: &mut HeaderMap) {
    if !span.is_disabled() {
        request.remove("tracestate");
        TraceContextPropagator::new().inject_context(&span.context(), &mut HeaderInjector(request));
    }
}

pub fn traceparent(span: &Span) -> Option<String> {
    let (context, mut fields) = ((!span.is_disabled()).then(|| span.context())?, HashMap::new());
    TraceContextPropagator::new().inject_context(&context, &mut fields);
    fields.remove(FIELD)
}

pub fn current() -> Option<String> {
    crate::is_tracing().then(|| traceparent(&Span::current()))?
}

fn context(traceparent: &str) -> Context {
    let fields = HashMap::from([(FIELD.to_owned(), traceparent.to_owned())]);
    TraceContextPropagator::new().extract_with_context(&Context::new(), &fields)
}

/// `None` if it is malformed.
pub fn id(traceparent: &str) -> Option<String> {
    let span = context(traceparent).span().span_context().clone();
    span.is_valid().then(|| span.trace_id().to_string())
}

/// `span` has not been entered yet. Without a good `traceparent`, it starts a trace.
pub fn set_parent(span: &Span, traceparent: Option<&str>) {
    let _ = span.set_parent(context(traceparent.unwrap_or_default()));
}

pub fn link(span: &Span, traceparent: &str) {
    span.add_link(context(traceparent).span().span_context().clone());
}
