//! How long a stored response is fresh, and when it may be used (RFC 9111 4, RFC 5861).

use std::time::Duration;

use pannier_crds::route::{Mode, Rule};

use super::head::Head;
use super::request::RequestFacts;
use crate::clock::{Millis, millis};

/// The most that the Last-Modified heuristic gives: one day.
const MAX_HEURISTIC: Millis = 86_400_000;

/// The lifetimes that Pannier supplies. They are applied when a response is used, so a change takes effect at once.
#[derive(Clone, Copy, Debug)]
pub struct Supplied {
    pub is_instant: bool,
    rule_ttl: Option<Millis>,
    default_ttl: Millis,
    stale_while_revalidate: Option<Millis>,
    stale_if_error: Option<Millis>,
}

impl Supplied {
    pub fn new(rule: &Rule, default_ttl: Duration) -> Self {
        Self {
            is_instant: rule.mode == Mode::Instant,
            rule_ttl: rule.ttl.map(millis),
            default_ttl: millis(default_ttl),
            stale_while_revalidate: rule.stale_while_revalidate.map(millis),
            stale_if_error: rule.stale_if_error.map(millis),
        }
    }

    /// Instant mode supplies the lifetime, so where that is not allowed the response is treated as in Standard mode.
    pub fn is_instant_for(&self, head: &Head, facts: &RequestFacts) -> bool {
        self.is_instant && head.status.is_success() && !head.directives.no_cache && may_supply(head, facts)
    }

    pub fn lifetime(&self, head: &Head, facts: &RequestFacts) -> Millis {
        if self.is_instant_for(head, facts) {
            return self.rule_ttl.unwrap_or(self.default_ttl);
        }
        let heuristic =
            || head.last_modified().map_or(0, |at| (head.date().saturating_sub(at) / 10).min(MAX_HEURISTIC));
        let default = || if self.default_ttl > 0 { self.default_ttl } else { heuristic() };
        match head.directives.no_cache {
            true => 0,
            false => head.origin_lifetime.or(self.rule_ttl).unwrap_or_else(default),
        }
    }
}

fn may_supply(head: &Head, facts: &RequestFacts) -> bool {
    !facts.is_personal && !head.provenance.is_origin_timed
}

/// Whether the request may have this response at all, fresh or not (promise 3).
pub fn may_share(head: &Head, facts: &RequestFacts) -> bool {
    let directives = &head.directives;
    // Frameworks put `no-cache` or `max-age=0` on personal pages; neither says that the page is everyone's.
    let origin_vouches = head.origin_lifetime.is_some_and(|lifetime| lifetime > 0) && !directives.no_cache;
    (!facts.is_authorized || directives.allows_authorized()) && (!facts.is_personal || origin_vouches)
}

/// A stored response as one request sees it at one moment.
pub struct Standing<'a> {
    head: &'a Head,
    facts: &'a RequestFacts,
    supplied: Supplied,
    pub age: Millis,
    lifetime: Millis,
    purged: bool,
}

impl<'a> Standing<'a> {
    /// `expired_at` is the time of a soft purge, which ended the lifetime there.
    pub fn new(
        head: &'a Head,
        expired_at: Option<Millis>,
        facts: &'a RequestFacts,
        supplied: Supplied,
        now: Millis,
    ) -> Self {
        let age = head.age(now);
        let cut = expired_at.map_or(Millis::MAX, |at| head.age(at).min(age));
        Self {
            head,
            facts,
            supplied,
            age,
            lifetime: supplied.lifetime(head, facts).min(cut),
            purged: expired_at.is_some(),
        }
    }

    pub fn is_fresh(&self) -> bool {
        self.age < self.lifetime
    }

    pub fn is_instant(&self) -> bool {
        self.supplied.is_instant_for(self.head, self.facts)
    }

    /// It is fresh, but in the last fifth of its lifetime, and has been stored for most of that.
    pub fn is_about_to_expire(&self) -> bool {
        let left = self.lifetime.saturating_sub(self.age);
        left > 0 && left <= self.lifetime.saturating_sub(self.head.age(0)) / 5
    }

    /// The seconds of freshness left; negative when stale.
    pub fn ttl(&self) -> i64 {
        let seconds = |span: Millis| i64::try_from(span / 1000).unwrap_or(i64::MAX);
        seconds(self.lifetime) - seconds(self.age)
    }

    fn is_stale_by_less_than(&self, window: Option<Millis>) -> bool {
        window.is_some_and(|window| self.age < self.lifetime.saturating_add(window))
    }

    fn satisfies_client(&self) -> bool {
        let wanted = &self.facts.directives;
        !wanted.no_cache
            && wanted.max_age.is_none_or(|limit| limit > 0 && self.age <= limit)
            && wanted.min_fresh.is_none_or(|margin| self.age + margin < self.lifetime)
    }

    /// `s-maxage` implies `proxy-revalidate`, yet origins pair it with their own stale directives and mean both.
    fn may_go_stale(&self) -> bool {
        !self.head.directives.forbids_stale() && self.head.directives.s_maxage.is_none()
    }

    /// The origin's window if it gave one, else the rule's: a supplied lifetime, so not for a personal request.
    fn is_within(&self, origin: Option<Millis>, rule: Option<Millis>) -> bool {
        let rule = rule.filter(|_| self.may_go_stale() && may_supply(self.head, self.facts));
        !self.head.directives.forbids_stale() && self.is_stale_by_less_than(origin.or(rule))
    }

    /// It can be served with no word from the origin.
    pub fn is_usable(&self) -> bool {
        let tolerated =
            || self.may_go_stale() && !self.purged && self.is_stale_by_less_than(self.facts.directives.max_stale);
        self.satisfies_client() && (self.is_fresh() || tolerated())
    }

    pub fn is_usable_while_revalidating(&self) -> bool {
        let (origin, rule) = (self.head.directives.stale_while_revalidate, self.supplied.stale_while_revalidate);
        self.is_instant()
            || (self.satisfies_client() && self.facts.directives.max_age.is_none() && self.is_within(origin, rule))
    }

    /// It can be served at once, be it with a revalidation behind.
    pub fn is_servable(&self) -> bool {
        self.is_usable() || self.is_usable_while_revalidating()
    }

    /// It can stand in for a 500, 502, 503 or 504.
    pub fn is_usable_on_error(&self) -> bool {
        if self.is_instant() {
            return self.is_stale_by_less_than(self.head.directives.stale_if_error.or(self.supplied.stale_if_error));
        }
        self.is_within(self.head.directives.stale_if_error, self.supplied.stale_if_error)
            || (self.may_go_stale() && self.is_stale_by_less_than(self.facts.directives.stale_if_error))
    }

    /// It can stand in for an origin that cannot be reached (RFC 9111 4.2.4).
    pub fn is_usable_disconnected(&self) -> bool {
        let unlimited = self.may_go_stale() && self.head.directives.stale_if_error.is_none();
        self.is_instant()
            || self.is_usable_on_error()
            || (!self.facts.directives.no_cache && (self.is_fresh() || unlimited))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{T0, facts, head};

    const MINUTE: Duration = Duration::from_secs(60);

    /// Which of usable, while revalidating, on error and disconnected hold after `seconds`.
    fn uses(response: &str, request: &str, rule: &Rule, seconds: u64) -> String {
        let head = head(200, &format!("cache-control: {response}"));
        let facts = facts(request, rule);
        let s = Standing::new(&head, None, &facts, Supplied::new(rule, MINUTE), T0 + seconds * 1000);
        let all = [s.is_usable(), s.is_usable_while_revalidating(), s.is_usable_on_error(), s.is_usable_disconnected()];
        "ured".chars().zip(all).filter_map(|(letter, holds)| holds.then_some(letter)).collect()
    }

    #[test]
    fn directives_decide_the_uses() {
        for (response, request, seconds, expected) in [
            ("max-age=10", "", 9, "ud"),
            ("max-age=10", "", 10, "d"),
            ("max-age=10, must-revalidate", "cache-control: max-stale", 10, ""),
            ("s-maxage=10", "", 10, ""),
            ("no-cache, max-age=10", "", 0, ""),
            ("s-maxage=10, stale-while-revalidate=5", "", 14, "r"),
            ("max-age=10, stale-while-revalidate=5", "", 15, "d"),
            ("max-age=10, stale-if-error=5", "", 14, "ed"),
            ("max-age=10, stale-if-error=5", "", 15, ""),
            ("max-age=10", "cache-control: no-cache", 0, ""),
            ("max-age=10", "cache-control: max-age=0", 0, "d"),
            ("max-age=10", "cache-control: min-fresh=5", 6, "d"),
            ("max-age=10", "cache-control: max-stale=5", 14, "ud"),
            ("max-age=10", "cache-control: stale-if-error=5", 14, "ed"),
        ] {
            assert_eq!(uses(response, request, &Rule::default(), seconds), expected, "{response} / {request}");
        }
    }

    #[test]
    fn a_rule_fills_in_only_what_the_origin_left_open() {
        let rule = Rule { stale_while_revalidate: Some(MINUTE), ignore_client_no_cache: true, ..Rule::default() };
        assert_eq!(uses("max-age=10", "cache-control: no-cache", &rule, 20), "rd");
        assert_eq!(uses("max-age=10, stale-while-revalidate=1", "", &rule, 20), "d");
        assert_eq!(uses("max-age=10", "cookie: a=1", &rule, 20), "d");
    }

    #[test]
    fn lifetimes_come_from_the_origin_the_rule_the_default_then_the_heuristic() {
        let lifetime = |lines, ttl, default| {
            Supplied::new(&Rule { ttl, ..Rule::default() }, default)
                .lifetime(&head(200, lines), &facts("", &Rule::default()))
        };
        let modified = "last-modified: Sun, 09 Sep 2001 01:45:00 GMT";
        assert_eq!(lifetime("cache-control: max-age=1", Some(MINUTE), MINUTE), 1000);
        assert_eq!(lifetime(modified, Some(2 * MINUTE), MINUTE), 120_000);
        assert_eq!(lifetime(modified, None, MINUTE), 60_000);
        assert_eq!(lifetime(modified, None, Duration::ZERO), 10_000);
    }

    #[test]
    fn a_soft_purge_ends_the_lifetime_even_if_the_clock_steps_back() {
        let (head, facts) = (head(200, "cache-control: max-age=100"), facts("", &Rule::default()));
        let supplied = Supplied::new(&Rule::default(), MINUTE);
        for now in [T0, T0 + 5000, T0 + 6000] {
            assert!(!Standing::new(&head, Some(T0 + 5000), &facts, supplied, now).is_usable());
        }
    }
}
