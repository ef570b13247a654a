//! A plain hit as the bytes of an HTTP/1.1 response.
//!
//! It is decided by the same code as any other hit. Its head is made by that code too, once for each entry and coding,
//! and only the two fields that change with time are written anew.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{AGE, IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE};
use http::{Request, request};
use pannier_crds::url::Url;

use super::exchange::Exchange;
use super::{Answer, Engine, Outcome, finish};
use crate::body::Body;
use crate::config::Rule;
use crate::origin::Caller;
use crate::policy::coding::Coding;
use crate::policy::fields::{head_lines, is_plain_head};
use crate::policy::request::bypass;
use crate::store::{Entry, Opened, Prepared};

pub struct Hit {
    entry: Arc<Entry>,
    coding: Option<Coding>,
    end_of_head: String,
    body: Bytes,
}

impl Hit {
    pub fn parts(&self) -> [&[u8]; 3] {
        let head = self.entry.prepared(self.coding).get().map_or(&[][..], |prepared| &prepared.bytes);
        [head, self.end_of_head.as_bytes(), &self.body]
    }
}

/// A request that is not a plain hit. Looking for one has had no effect.
pub struct Miss(Progress);

#[expect(clippy::large_enum_variant, reason = "a box would cost each miss an allocation")]
enum Progress {
    Untouched(request::Parts),
    /// RAM has nothing for the exchange, which began then.
    LookedUp(Exchange, Instant),
}

impl Engine {
    /// For a GET with no body, as [`Self::answer`] takes it.
    #[expect(clippy::result_large_err, reason = "a box would cost each miss an allocation")]
    pub fn hit(self: &Arc<Self>, url: &Url, mut request: request::Parts) -> Result<Hit, Miss> {
        let (began, routes) = (Instant::now(), self.routes.load());
        let is_whole = !request.headers.keys().any(|name| matches!(*name, RANGE | IF_NONE_MATCH | IF_MODIFIED_SINCE));
        let may_hit =
            |rule: &&Arc<Rule>| is_whole && bypass(&request.method, url, &request.headers, false, &rule.spec).is_none();
        let Some(rule) = routes.rule(url).filter(may_hit) else { return Err(Miss(Progress::Untouched(request))) };
        rule.site.set_host(&mut request.headers);
        let exchange = Exchange::of_visitor(self, rule, url, request);
        exchange.plain_hit(began).ok_or_else(|| Miss(Progress::LookedUp(exchange, began)))
    }

    /// The same as [`Self::answer`], without doing again what has been done.
    pub async fn answer_miss(self: &Arc<Self>, url: Url, miss: Miss, caller: &Arc<Caller>) -> Answer {
        match miss.0 {
            Progress::LookedUp(mut exchange, began) => {
                exchange.caller = Some(Arc::clone(caller));
                let answer = exchange.answer_slowly().await;
                self.conclude(Some(&exchange.rule), &url, answer, began)
            }
            Progress::Untouched(request) => {
                Box::pin(self.answer(url, Request::from_parts(request, Body::default()), caller)).await
            }
        }
    }
}

impl Exchange {
    fn plain_hit(&self, began: Instant) -> Option<Hit> {
        let ((found, standing), rule) = (self.usable_in_ram()?, &self.rule);
        let (entry, Opened::Memory(plain)) = (found.entry, found.body) else { return None };
        let (coding, body) = self.encoded(&entry).map_or((None, plain), |(coding, body)| (Some(coding), body));
        let outcome = Outcome::Hit { ttl: standing.ttl, from_disk: false };
        let settings = [rule.site.strip_tags, rule.site.dimensions.is_empty()];
        let prepare = || Prepared { settings, bytes: self.prepare(&entry, coding, body.len(), outcome) };
        let prepared = entry.prepared(coding).get_or_init(prepare);
        if prepared.settings != settings || prepared.bytes.is_empty() {
            return None;
        }
        self.note_hit(&entry);
        self.engine.activity.count(Some(rule), outcome, began);

        let mut end_of_head = String::with_capacity(96);
        end_of_head.extend(["age: ", itoa::Buffer::new().format(standing.age / 1000), "\r\ncache-status: "]);
        outcome.write_cache_status(&mut end_of_head);
        end_of_head.push_str("\r\n\r\n");
        Some(Hit { entry, coding, end_of_head, body })
    }

    /// Empty for a response that hyper would write otherwise than as it is.
    fn prepare(&self, entry: &Entry, coding: Option<Coding>, length: usize, outcome: Outcome) -> Box<[u8]> {
        let mut response = self.bodiless(&entry.head, Some(entry.content.size()));
        let (status, headers) = (response.status(), response.headers_mut());
        coding.inspect(|coding| coding.apply(headers, length));
        finish(&self.rule, outcome, headers);
        outcome.mark_decision(status, headers);
        headers.remove(AGE);
        if is_plain_head(status, headers) { head_lines(status, headers).into() } else { Box::default() }
    }
}
