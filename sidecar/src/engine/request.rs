//! A request that may use the cache, and who is making it. This is data only: the phases act on it.

use std::sync::Arc;

use http::header::{COOKIE, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{Method, request};
use pannier_crds::url::Upstream;

use super::shareable::PageId;
use crate::clock::{self, Millis};
use crate::config::Rule;
use crate::origin::Caller;
use crate::policy::cache_control::Directives;
use crate::policy::clean::Withheld;
use crate::policy::freshness::{Standing, may_share};
use crate::policy::head::{Cause, Head};
use crate::policy::key::Key;
use crate::policy::recipe::Recipe;
use crate::policy::request::RequestFacts;
use crate::policy::storable::Refusal;
use crate::policy::vary::{Variant, VariantSelector};
use crate::store::Entry;

/// Who is asking.
#[derive(Clone)]
pub enum Role {
    /// A client on the proxy port, whose connection waits for the response.
    Visitor(Arc<Caller>),
    /// The engine, on a visitor's behalf and with the visitor's headers. It asks for a slice, for the rest of a body, or
    /// for a page to store behind the visitor's back.
    Subrequest,
    /// Another replica, which asked at this time for a copy to keep.
    Peer { asked_at: Millis },
    /// A job of the scheduler, whose request is made from a recipe.
    Refresh(Arc<Refreshing>),
}

/// What a job of the scheduler says of its request.
pub struct Refreshing {
    pub cause: Cause,
    pub recipe: Recipe,
    pub dimension: u32,
}

/// What a request's message has that must not go into a stored response.
#[derive(Clone, Copy, PartialEq)]
pub enum Carries {
    Nothing,
    /// Unknown cookies, under a rule that lets its lifetime apply in spite of them. A response to these can be stored
    /// only if it has `Vary: Cookie`, so that they select the copy.
    UnknownCookies,
    /// Everything that was withheld: the message is the visitor's own.
    Ignored,
}

/// A GET or HEAD that has been admitted to the cache.
#[derive(Clone)]
pub struct CacheRequest {
    pub role: Role,
    pub rule: Arc<Rule>,
    /// The method, target and headers, without what the rule ignores unless `carries` says otherwise.
    pub message: request::Parts,
    /// What the rule ignores of the visitor's request.
    pub withheld: Withheld,
    pub carries: Carries,
    pub key: Key,
    pub facts: RequestFacts,
    /// See [`VariantSelector::spelling`].
    pub spelling: String,
    /// The index of the slice that this request is for, if it is not for the whole page. `key` is then the slice's.
    pub slice: Option<u64>,
}

impl CacheRequest {
    /// A GET of the same page with no range and no condition, for which no client's connection waits.
    pub fn subrequest(&self) -> Self {
        let mut subrequest = self.clone();
        if let Role::Visitor(_) = subrequest.role {
            subrequest.role = Role::Subrequest;
        }
        subrequest.message.method = Method::GET;
        for name in [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE, RANGE] {
            subrequest.message.headers.remove(name);
        }
        subrequest
    }

    /// The request as the visitor sent it.
    pub fn as_sent(&self) -> Self {
        let mut as_sent = self.clone();
        as_sent.restore_withheld();
        as_sent
    }

    /// Turns the message back into the one that the visitor sent.
    pub fn restore_withheld(&mut self) {
        if !self.withheld.is_empty() {
            self.withheld.restore(&mut self.message);
            self.carries = Carries::Ignored;
        }
    }

    /// The request whose response can be stored. It keeps unknown cookies only for a page that varies on `Cookie`.
    pub fn cleaned(&self, keeps_unknown_cookies: bool) -> Self {
        let mut cleaned = Self { withheld: Withheld::default(), ..self.clone() };
        if self.carries == Carries::UnknownCookies && !keeps_unknown_cookies {
            self.rule.cleaner.remove_unknown_cookies(&mut cleaned.message.headers);
            cleaned.carries = Carries::Nothing;
        }
        cleaned
    }

    /// Whether the visitor's own request is also the one whose response can be stored.
    pub fn is_clean(&self) -> bool {
        self.withheld.is_empty() && self.carries == Carries::Nothing
    }

    /// What in this message forbids storing a response of that `variant`, if anything does.
    pub fn taint(&self, variant: &Variant) -> Option<Refusal> {
        match self.carries {
            Carries::Nothing => None,
            Carries::UnknownCookies => (!variant.names.contains(&COOKIE)).then_some(Refusal::IgnoredCookie),
            Carries::Ignored if self.withheld.has_target() => Some(Refusal::IgnoredQuery),
            Carries::Ignored if self.withheld.has_cookies() => Some(Refusal::IgnoredCookie),
            Carries::Ignored => Some(Refusal::IgnoredHeader),
        }
    }

    /// Whether `head` is a redirect that cannot be shared with this request, because the application would have passed
    /// on the visitor's own query.
    pub fn needs_own_redirect(&self, head: &Head) -> bool {
        self.withheld.has_target() && head.status.is_redirection()
    }

    /// Whether this request may have the response at all, fresh or not.
    pub fn may_have(&self, head: &Head) -> bool {
        may_share(head, &self.facts) && !self.needs_own_redirect(head)
    }

    pub fn page_id(&self) -> PageId<'_> {
        PageId { key: &self.key, is_personal: self.facts.is_personal }
    }

    /// The client's connection, which is sent the application's interim responses.
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        if let Role::Visitor(caller) = &self.role { Some(caller) } else { None }
    }

    pub fn is_from_peer(&self) -> bool {
        matches!(self.role, Role::Peer { .. })
    }

    pub fn refreshing(&self) -> Option<&Refreshing> {
        if let Role::Refresh(refreshing) = &self.role { Some(refreshing) } else { None }
    }

    pub fn selector(&self) -> VariantSelector<'_> {
        VariantSelector {
            headers: &self.message.headers,
            target: self.message.uri.path_and_query().map_or("", |target| target.as_str()),
            spelling: &self.spelling,
            is_classified: !self.rule.site.dimensions.is_empty(),
        }
    }

    pub fn upstream(&self) -> &Upstream {
        self.rule.site.upstream_for(&self.key)
    }

    /// How fresh `entry` is for this request at this moment.
    pub fn standing<'a>(&'a self, entry: &'a Entry) -> Standing<'a> {
        Standing::new(&entry.head, entry.expired_at(), &self.facts, &self.rule.supplied, clock::now())
    }

    /// Whether the response to this request can be stored, as far as the request decides.
    pub fn may_fill(&self) -> bool {
        self.message.method == Method::GET && !self.facts.directives.no_store
    }

    /// Whether the response to this request says anything about what other requests for the page would get.
    pub fn is_typical(&self) -> bool {
        self.may_fill() && !self.message.headers.contains_key(RANGE)
    }

    /// Whether this request can be answered with a response that is arriving for another request, or has just been stored.
    pub fn can_use(&self, head: &Head) -> bool {
        self.may_have(head) && Standing::new(head, None, &self.facts, &self.rule.supplied, clock::now()).is_servable()
    }

    /// Whether this request, which was already waiting when the response came, can be answered with the response. That
    /// holds even if the fetch took longer than the page lives, since a fetch of its own would give nothing newer.
    pub fn can_use_after_waiting(&self, head: &Head) -> bool {
        let Directives { max_age, min_fresh, .. } = self.facts.directives;
        self.can_use(head) || (max_age.or(min_fresh).is_none() && self.may_have(head) && self.has_lifetime(head))
    }

    /// Whether requests like this one, but with no cache directives of their own, could wait for the response and use it.
    pub fn others_can_use(&self, head: &Head) -> bool {
        let facts = self.facts.without_directives();
        let standing = Standing::new(head, None, &facts, &self.rule.supplied, clock::now());
        self.may_have(head) && (self.has_lifetime(head) || standing.is_servable())
    }

    fn has_lifetime(&self, head: &Head) -> bool {
        self.rule.supplied.lifetime(head, &self.facts) > 0
    }
}
