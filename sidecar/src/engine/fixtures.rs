//! Routes, requests and stored responses for the engine's unit tests.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Request, StatusCode};
use pannier_crds::url::{Upstream, Url};

use super::admit::{Admission, admit};
use super::request::{CacheRequest, Role};
use crate::clock;
use crate::config::{Defaults, Routes, file};
use crate::policy::fixtures::headers;
use crate::policy::head::{Head, Timing};
use crate::store::{Content, Entry, Found, Opened, Options, Store};

/// One route with this spec, in front of `http://app`.
pub fn routes(spec: &str) -> Routes {
    let upstream = Upstream::parse("http://app").unwrap();
    let defaults = Defaults { upstream, ttl: Duration::from_secs(60), is_caching: true, pod_names: Default::default() };
    Routes::new(file::parse(format!("kind: CacheRoute\nspec: {spec}").as_bytes()).unwrap(), defaults)
}

pub fn visitor() -> Role {
    Role::Visitor(Arc::default())
}

/// Admits a GET with these header lines. The host is `shop.test` unless the lines give one.
pub fn admission(routes: &Routes, target: &str, lines: &str, role: Role) -> Admission {
    let (mut message, ()) = Request::get(target).body(()).unwrap().into_parts();
    message.headers = headers(lines);
    let host = message.headers.entry(HOST).or_insert(HeaderValue::from_static("shop.test")).to_str().unwrap();
    let url = Url::new(host, message.uri.path(), message.uri.query().unwrap_or_default()).unwrap();
    admit(routes, &url, message, false, role)
}

pub fn cacheable(routes: &Routes, target: &str, lines: &str, role: Role) -> CacheRequest {
    match admission(routes, target, lines, role) {
        Admission::Cacheable(request) => Arc::unwrap_or_clone(request),
        Admission::Bypassed(bypassed) => panic!("{target} bypasses: {:?}", bypassed.why),
    }
}

/// A 200 with these header lines, as if it had just been stored in RAM for `request`.
pub fn found(request: &CacheRequest, lines: &str, body: &str) -> Found {
    let fields = headers(lines);
    let timing = Timing { requested: clock::now(), received: clock::now() };
    let head = Head::new(StatusCode::OK, &fields, timing, request.selector().variant(&fields).unwrap());
    let body = Bytes::from(body.to_owned());
    let entry = Entry::new(request.key.clone(), Arc::new(head), Content::Memory(body.clone()));
    Found { entry: Arc::new(entry), body: Opened::Memory(body), from_disk: false }
}

/// A store with no disk tier.
pub async fn store() -> Arc<Store> {
    Store::open(Options { memory: 8 << 20, disk: 0, data_dir: Default::default(), must_start: false }).await.unwrap()
}
