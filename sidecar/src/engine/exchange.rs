//! One GET or HEAD that may use the cache: what it is, and whether the store can answer it.

use std::sync::Arc;

use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{Method, StatusCode, request};
use pannier_crds::url::{Upstream, Url};

use super::outcome::{Forward, Outcome};
use super::{Answer, Engine, respond};
use crate::clock::{self, Millis};
use crate::config::Rule;
use crate::origin::Caller;
use crate::policy::context::Canonical;
use crate::policy::freshness::{Standing, may_share};
use crate::policy::head::{Cause, Head};
use crate::policy::key::Key;
use crate::policy::range;
use crate::policy::request::Ask;
use crate::policy::vary::Selecting;
use crate::store::{Entry, Found, Ticket};

#[derive(Clone)]
pub(super) struct Exchange {
    pub engine: Arc<Engine>,
    pub rule: Arc<Rule>,
    pub request: request::Parts,
    pub key: Key,
    pub ask: Ask,
    /// The key holds the whole query, so the response is the key's page.
    pub is_keyed_whole: bool,
    /// It is for this slice of the body, under the slice's key.
    pub slice: Option<u64>,
    /// The client's connection, while it waits for this exchange's head.
    pub caller: Option<Arc<Caller>>,
    /// A peer asked at this time, for a copy to keep.
    pub asked_at: Option<Millis>,
    /// Pannier makes this request by itself.
    pub own: Option<Arc<Own>>,
    /// See [`Selecting::spelling`].
    pub spelling: String,
}

pub(super) struct Own {
    pub cause: Cause,
    pub recipe: Box<str>,
    pub canonical: Option<Canonical>,
}

/// What the store holds for a request, and the ticket that was taken before looking.
pub(super) struct Lookup {
    pub ticket: Ticket,
    pub found: Option<Found>,
}

pub(super) struct Lifetime {
    pub age: Millis,
    pub ttl: i64,
}

/// Whether `text` is `normal`, but for the case of its escapes, which no application tells apart.
fn is_spelled(text: &str, normal: &str) -> bool {
    text.eq_ignore_ascii_case(normal)
}

impl Exchange {
    pub fn new(engine: Arc<Engine>, rule: Arc<Rule>, url: &Url, dimension: u32, request: request::Parts) -> Self {
        let key = rule.keying.key(url).in_dimension(dimension);
        let (path, query) = (request.uri.path(), request.uri.query().unwrap_or_default());
        let is_keyed_whole = url.query.is_empty() || key.query() == url.query;
        let spelling = match (is_spelled(path, &url.path), is_spelled(query, &url.query)) {
            (true, true) => String::new(),
            (_, _) if is_keyed_whole => format!("{path}?{query}"),
            (true, false) => String::new(),
            (false, _) => format!("{path}?{}", key.query()),
        };
        let ask = Ask::new(&request.headers, &rule.spec);
        Self {
            engine,
            rule,
            request,
            key,
            ask,
            is_keyed_whole,
            slice: None,
            caller: None,
            asked_at: None,
            own: None,
            spelling,
        }
    }

    /// In the dimension that the request's own fields give.
    pub fn of_visitor(engine: &Arc<Engine>, rule: &Arc<Rule>, url: &Url, request: request::Parts) -> Self {
        Self::new(Arc::clone(engine), Arc::clone(rule), url, rule.site.classify(&request.headers), request)
    }

    /// A GET of the same page, with no range, condition or client.
    pub fn plain(&self) -> Self {
        let mut plain = Self { caller: None, ..self.clone() };
        plain.request.method = Method::GET;
        for name in [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE, RANGE] {
            plain.request.headers.remove(name);
        }
        plain
    }

    pub fn selecting(&self) -> Selecting<'_> {
        Selecting {
            headers: &self.request.headers,
            spelling: &self.spelling,
            is_classified: !self.rule.site.dimensions.is_empty(),
        }
    }

    pub fn upstream(&self) -> &Upstream {
        self.rule.site.upstream_for(&self.key)
    }

    pub fn standing<'a>(&'a self, entry: &'a Entry) -> Standing<'a> {
        Standing::new(&entry.head, entry.expired_at(), &self.ask, self.rule.supplied, clock::now())
    }

    /// Whether this request's response can be stored, as far as the request decides.
    pub fn may_fill(&self) -> bool {
        self.request.method == Method::GET && !self.ask.directives.no_store
    }

    /// Whether a response that has just been fetched for another request can answer this one.
    pub fn can_use(&self, head: &Head, ask: &Ask) -> bool {
        may_share(head, ask) && Standing::new(head, None, ask, self.rule.supplied, clock::now()).is_servable()
    }

    /// What can answer it from RAM, with no word from the origin.
    pub fn usable_in_ram(&self) -> Option<(Found, Lifetime)> {
        let found = self.engine.store.peek(&self.key, self.selecting())?;
        let standing = self.standing(&found.entry);
        let is_usable = may_share(&found.entry.head, &self.ask) && standing.is_usable();
        let lifetime = Lifetime { age: standing.age, ttl: standing.ttl() };
        is_usable.then_some((found, lifetime))
    }

    pub async fn answer(self) -> Answer {
        if let Some((found, _)) = self.usable_in_ram() {
            return self.hit(found);
        }
        // Boxed, so that a hit does not pay for the size of a miss.
        Box::pin(self.answer_slowly()).await
    }

    pub async fn answer_slowly(&self) -> Answer {
        // The disk is not asked for a page that keeps proving uncacheable.
        let (store, flights) = (&self.engine.store, &self.engine.flights);
        let vary = store.vary(&self.key);
        let is_unknown = vary.is_none() || store.peek_head(&self.key, self.selecting()).is_none();
        if is_unknown && self.is_typical() && !self.ask.directives.only_if_cached {
            let id = self.flight_id(&vary.unwrap_or_default());
            if let Some(pilot) = flights.solo_if_unshared(id) {
                return self.fetch(Lookup { ticket: store.ticket(), found: None }, pilot).await;
            }
        }
        let mut lookup = Box::pin(self.lookup()).await;
        if let Some(answer) = self.without_origin(&mut lookup) {
            return answer;
        }
        match range::first_offset(&self.request.headers) {
            Some(offset) if lookup.found.is_none() && self.may_fill() && self.is_keyed_whole => {
                Box::pin(self.by_slices(lookup, offset)).await
            }
            _ => Box::pin(self.collapse(lookup)).await,
        }
    }

    /// The ticket comes first, so that it also fences what is found.
    pub async fn lookup(&self) -> Lookup {
        let ticket = self.engine.store.ticket();
        let found = self.engine.store.lookup(&self.key, self.selecting()).await;
        Lookup { ticket, found: found.filter(|found| may_share(&found.entry.head, &self.ask)) }
    }

    /// The answer, if the request need not or may not wait for the origin.
    pub fn without_origin(&self, lookup: &mut Lookup) -> Option<Answer> {
        // A peer would take a page that a soft purge has made stale for a fresh one.
        let serves = |standing: Standing| standing.is_usable() || (standing.is_servable() && self.asked_at.is_none());
        if let Some(found) = lookup.found.take_if(|found| serves(self.standing(&found.entry))) {
            if !self.standing(&found.entry).is_usable() {
                self.refresh_stale(&found.entry);
            }
            return Some(self.hit(found));
        }
        let refusal = || (respond::text(StatusCode::GATEWAY_TIMEOUT, "pannier: not in the cache"), Outcome::Local);
        self.ask.directives.only_if_cached.then(refusal)
    }

    pub fn note_hit(&self, entry: &Arc<Entry>) {
        self.refresh_ahead(entry, self.engine.activity.note_hit(entry));
    }

    fn hit(&self, found: Found) -> Answer {
        self.note_hit(&found.entry);
        let outcome = Outcome::Hit { ttl: self.standing(&found.entry).ttl(), from_disk: found.from_disk };
        (self.stored(&found.entry, found.body), outcome)
    }

    pub fn why_forward(&self, lookup: &Lookup) -> Forward {
        match &lookup.found {
            None => Forward::Miss,
            Some(found) if self.standing(&found.entry).is_fresh() => Forward::Request,
            Some(_) => Forward::Stale,
        }
    }
}
