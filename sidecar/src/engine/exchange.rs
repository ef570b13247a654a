//! One GET or HEAD that may use the cache: lookup, fetch, revalidation and fallback.

use std::sync::Arc;

use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE, SET_COOKIE};
use http::{Method, Response, StatusCode, request};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use pannier_crds::url::Url;

use super::outcome::{Forward, Outcome};
use super::{Answer, Engine, respond, unreachable};
use crate::body::Body;
use crate::clock;
use crate::config::Rule;
use crate::origin::OriginError;
use crate::policy::conditional;
use crate::policy::freshness::{Standing, may_share};
use crate::policy::head::{Head, Timing};
use crate::policy::key::Key;
use crate::policy::request::Ask;
use crate::policy::storable::{self, Refusal};
use crate::policy::vary::Selecting;
use crate::store::{Entry, Fill, Found, Ticket, Verdict};

pub(super) struct Exchange {
    engine: Arc<Engine>,
    rule: Arc<Rule>,
    request: request::Parts,
    key: Key,
    ask: Ask,
    /// The key holds the whole query, so the response is the key's page.
    is_keyed_whole: bool,
    /// See [`Selecting::spelling`].
    spelling: String,
}

impl Exchange {
    pub fn new(engine: Arc<Engine>, rule: Arc<Rule>, url: &Url, request: request::Parts) -> Self {
        let key = rule.keying.key(url);
        let (path, query) = (request.uri.path(), request.uri.query().unwrap_or_default());
        let spelling = match (path == url.path, query == url.query) {
            (true, true) => String::new(),
            (_, _) if key.query() == url.query => format!("{path}?{query}"),
            (true, false) => String::new(),
            (false, _) => format!("{path}?{}", key.query()),
        };
        let ask = Ask::new(&request.headers, &rule.spec);
        Self { is_keyed_whole: key.query() == url.query, engine, rule, request, key, ask, spelling }
    }

    fn selecting(&self) -> Selecting<'_> {
        Selecting { headers: &self.request.headers, spelling: &self.spelling }
    }

    fn standing<'a>(&'a self, entry: &'a Entry) -> Standing<'a> {
        Standing::new(&entry.head, entry.expired_at(), &self.ask, self.rule.supplied, clock::now())
    }

    pub async fn answer(self) -> Answer {
        if let Some(found) = self.engine.store.peek(&self.key, self.selecting())
            && may_share(&found.entry.head, &self.ask)
            && self.standing(&found.entry).is_usable()
        {
            return self.hit(found);
        }
        let (ticket, found) = self.lookup().await;
        match found {
            Some(found) if self.standing(&found.entry).is_usable() => self.hit(found),
            Some(found) if self.standing(&found.entry).is_usable_while_revalidating() => {
                self.refresh_behind();
                self.hit(found)
            }
            _ if self.ask.directives.only_if_cached => {
                (respond::text(StatusCode::GATEWAY_TIMEOUT, "pannier: not in the cache"), Outcome::Local)
            }
            found => self.fetch(ticket, found).await,
        }
    }

    /// The ticket comes first, so that it also fences what is found.
    async fn lookup(&self) -> (Ticket, Option<Found>) {
        let ticket = self.engine.store.ticket();
        let found = self.engine.store.lookup(&self.key, self.selecting()).await;
        (ticket, found.filter(|found| may_share(&found.entry.head, &self.ask)))
    }

    fn hit(&self, found: Found) -> Answer {
        let outcome = Outcome::Hit { ttl: self.standing(&found.entry).ttl(), from_disk: found.from_disk };
        (respond::stored(&self.request, &found.entry, found.body), outcome)
    }

    fn is_purged(&self, ticket: Ticket, head: &Head) -> bool {
        self.engine.store.judge(ticket, &self.key, &head.tags) == Verdict::Purged
    }

    /// Whether this request's response can be stored, as far as the request decides.
    fn may_fill(&self) -> bool {
        self.request.method == Method::GET && !self.ask.directives.no_store
    }

    async fn send(&self, validated: Option<&Head>) -> Result<(Response<Body>, Timing), OriginError> {
        let mut request = self.request.clone();
        // A 304 to the client's own conditions would leave the cache empty for as long as clients keep their copies.
        if validated.is_some() || (self.may_fill() && !self.ask.personal) {
            conditional::set_validators(&mut request.headers, validated);
        }
        let requested = clock::now();
        let response = self.engine.origin.send(&self.rule.upstream, request, Body::default()).await?;
        Ok((response, Timing { requested, received: clock::now() }))
    }

    async fn fetch(&self, ticket: Ticket, mut found: Option<Found>) -> Answer {
        let why = match &found {
            None => Forward::Miss,
            Some(found) if self.standing(&found.entry).is_fresh() => Forward::Request,
            Some(_) => Forward::Stale,
        };
        let validates = |found: &Found| self.may_fill() && self.is_keyed_whole && found.entry.head.has_validator();
        let mut sent = self.send(found.as_ref().filter(|found| validates(found)).map(|found| &found.entry.head)).await;
        if let Ok((response, timing)) = &mut sent
            && response.status() == StatusCode::NOT_MODIFIED
            && let Some(found) = found.take_if(|found| validates(found))
        {
            if conditional::confirms(response.headers(), &found.entry.head) {
                return (self.renew(ticket, found, response, *timing), Outcome::Revalidated(why));
            }
            sent = self.send(None).await;
        }

        let status = sent.as_ref().ok().map(|(response, _)| response.status());
        let stands_in = |found: &mut Found| match status {
            Some(status) => storable::is_error(status) && self.standing(&found.entry).is_usable_on_error(),
            None => self.standing(&found.entry).is_usable_disconnected(),
        };
        if let Some(found) = found.take_if(|found| stands_in(found) && !self.is_purged(ticket, &found.entry.head)) {
            let outcome = Outcome::Fallback { ttl: self.standing(&found.entry).ttl() };
            return (respond::stored(&self.request, &found.entry, found.body), outcome);
        }
        let (mut response, timing) = match sent {
            Ok(sent) => sent,
            Err(error) => return unreachable(&self.rule.upstream, error),
        };
        let stored = self.store(ticket, &mut response, timing).await;
        // The origin's latest word on the public page is that it is not to be cached, or is gone.
        let is_withdrawn = matches!(stored, Err(Refusal::NoStore | Refusal::Private | Refusal::Status))
            && !response.status().is_server_error()
            && !storable::is_about_the_request(response.status());
        if let Some(found) = found.filter(|_| is_withdrawn && self.is_keyed_whole && !self.ask.personal) {
            self.engine.store.forget(&found.entry);
        }
        (response, Outcome::Fetched(why, stored))
    }

    /// Has `response` fill the store as its body is read.
    async fn store(&self, ticket: Ticket, response: &mut Response<Body>, timing: Timing) -> Result<(), Refusal> {
        let variant = self.selecting().variant(response.headers()).ok_or(Refusal::VaryAll)?;
        let head = Head::new(response.status(), response.headers(), timing, variant);
        storable::check(&head, response.headers(), &self.ask, self.rule.supplied)?;
        if !self.may_fill() {
            return Err(Refusal::Request);
        }
        if !self.is_keyed_whole {
            self.refresh_behind();
            return Err(Refusal::IgnoredQuery);
        }
        if self.is_purged(ticket, &head) {
            return Err(Refusal::Purged);
        }
        let length = response.body().size_hint().exact();
        let fill = Fill::begin(&self.engine.store, ticket, self.key.clone(), head, length).ok_or(Refusal::NoRoom)?;
        *response.body_mut() = respond::filling(std::mem::take(response.body_mut()), fill).await;
        Ok(())
    }

    /// Applies a 304 to the entry that it confirms.
    fn renew(&self, ticket: Ticket, found: Found, not_modified: &Response<Body>, timing: Timing) -> Response<Body> {
        let (old, store) = (&found.entry, &self.engine.store);
        let headers = old.head.updated_headers(not_modified.headers());
        let variant = self.selecting().variant(&headers);
        let keeps_variant = variant.as_ref() == Some(&old.head.variant);
        let head = Head::new(old.head.status, &headers, timing, variant.unwrap_or_default());
        let is_storable = keeps_variant && storable::check(&head, &headers, &self.ask, self.rule.supplied).is_ok();
        let entry = Arc::new(Entry::new(self.key.clone(), head, old.content.clone()));
        if is_storable {
            store.renew(ticket, old, &entry);
        } else {
            store.forget(old);
        }
        let mut response = respond::stored(&self.request, &entry, found.body);
        for cookie in not_modified.headers().get_all(SET_COOKIE) {
            response.headers_mut().append(SET_COOKIE, cookie.clone());
        }
        response
    }

    /// Fetches the keyed URL into the store, without this request waiting for it.
    fn refresh_behind(&self) {
        let mut request = self.request.clone();
        request.method = Method::GET;
        for name in [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE, RANGE] {
            request.headers.remove(name);
        }
        if !self.is_keyed_whole {
            let separator = if self.key.query().is_empty() { "" } else { "?" };
            let Ok(keyed) = format!("{}{separator}{}", request.uri.path(), self.key.query()).parse() else { return };
            request.uri = keyed;
        }
        let (engine, rule, key) = (Arc::clone(&self.engine), Arc::clone(&self.rule), self.key.clone());
        let (ask, spelling) = (self.ask.clone(), self.spelling.clone());
        let behind = Self { engine, rule, request, key, ask, spelling, is_keyed_whole: true };
        self.engine.refresher.start(self.key.clone(), Box::pin(behind.refresh()));
    }

    async fn refresh(self) {
        let (ticket, found) = self.lookup().await;
        if let (response, Outcome::Fetched(_, Ok(()))) = self.fetch(ticket, found).await {
            let mut body = response.into_body();
            while let Some(Ok(_)) = body.frame().await {}
        }
    }
}
