//! Takes a bounded sample of the traffic that passes anyway. It makes no request, and keeps no value.

mod checksum;
mod evidence;
mod gate;
mod sample;
mod vocabulary;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use http::header::LOCATION;
use http::{HeaderMap, Method, Response, StatusCode};
use parking_lot::Mutex;

use self::checksum::{Checksum, Summer};
pub use self::evidence::{Evidence, Fetch, MAX_PER_PAGE, Observation};
use self::gate::Gate;
pub use self::sample::{Answered, Asked, Effect, Input, Sample};
use self::vocabulary::keyed_hash;
pub use self::vocabulary::{NameId, Vocabulary};
use crate::body::Body;
use crate::clock::{self, Millis};
use crate::config::{Routes, Site};
use crate::policy::fields::split_once;
use crate::policy::storable::is_about_the_request;

/// What the evidence of all routes may take together.
const BUDGET: usize = 2 << 20;

/// The name under which the requests that no route covers are kept. No route has this name.
pub const UNROUTED: &str = "";

/// The evidence of each route, by the route's name.
type ByRoute = HashMap<String, Evidence>;

pub struct Sampler {
    /// Hits have a gate of their own, so that many hits do not crowd out the few misses.
    hits: Gate,
    misses: Gate,
    routes: Mutex<ByRoute>,
    is_off: AtomicBool,
}

impl Default for Sampler {
    fn default() -> Self {
        Self { hits: Gate::new(), misses: Gate::new(), routes: Mutex::default(), is_off: false.into() }
    }
}

/// A sample that has been taken, and whose response's body is yet to be seen.
pub struct Taken {
    sampler: Arc<Sampler>,
    route: String,
    sample: Arc<Sample>,
    /// Whether the response shows what the page is like.
    is_comparable: bool,
}

impl Sampler {
    /// From now on, no request is sampled.
    pub fn turn_off(&self) {
        self.is_off.store(true, Ordering::Relaxed);
    }

    pub fn is_off(&self) -> bool {
        self.is_off.load(Ordering::Relaxed)
    }

    /// If the request that began at that time is to be sampled, returns how many requests it stands for.
    #[inline]
    pub fn draw(&self, is_hit: bool, began: Instant) -> Option<u32> {
        if self.is_off() {
            return None;
        }
        if is_hit { &self.hits } else { &self.misses }.draw(began)
    }

    pub fn take(self: &Arc<Self>, asked: &Asked, answered: &Answered) -> Taken {
        let site = asked.rule.as_ref().map(|rule| &*rule.site);
        let route = site.map_or(UNROUTED, |site| &site.route).to_owned();
        let sample = self.change(&route, |evidence| {
            site.inspect(|site| evidence.follow(&site.source));
            evidence.add(asked, answered, clock::now())
        });
        let is_page = !is_about_the_request(answered.status) && !answered.status.is_server_error();
        let is_comparable = is_page && asked.method == Method::GET && !sample.is_static_file && !sample.is_incomplete;
        Taken { sampler: Arc::clone(self), route, sample, is_comparable }
    }

    /// Changes a route's evidence, and then holds the evidence to its share of the budget.
    fn change<T>(&self, route: &str, change: impl FnOnce(&mut Evidence) -> T) -> T {
        let now = clock::now();
        let mut routes = self.routes.lock();
        let share = BUDGET / (routes.len() + usize::from(!routes.contains_key(route)));
        if !routes.contains_key(route) {
            routes.values_mut().for_each(|evidence| evidence.fit(share, now));
        }
        let evidence = routes.entry(route.to_owned()).or_default();
        let result = change(evidence);
        evidence.fit(share, now);
        result
    }

    /// Drops the evidence of the routes that are no longer in force.
    pub fn keep_only(&self, routes: &Routes) {
        self.routes.lock().retain(|name, _| name == UNROUTED || routes.sites().any(|(site, _)| site.route == *name));
    }

    /// A copy of the evidence about a route, or about the requests that no route covers.
    pub fn evidence(&self, site: Option<&Site>) -> Evidence {
        let mut evidence =
            self.routes.lock().get(site.map_or(UNROUTED, |site| &site.route)).cloned().unwrap_or_default();
        site.inspect(|site| evidence.follow(&site.source));
        evidence
    }
}

impl Taken {
    /// Observes the application's response to this very request, once the client has read all of it.
    pub fn watch(self, response: &mut Response<Body>, fetch: Fetch) {
        if !self.is_comparable {
            return;
        }
        let status = response.status();
        if let Some(body) = redirect_hash(status, response.headers()) {
            return self.observe(Arc::clone(&self.sample), body, fetch);
        }
        let mut body = std::mem::take(response.body_mut());
        let done = move |checksum| self.observe(Arc::clone(&self.sample), body_hash(status, checksum), fetch);
        checksum::watch(&mut body, response.headers(), done);
        *response.body_mut() = body;
    }

    /// Observes the stored page that answered a hit, if it comes from the clean fetch after a sampled visitor's own.
    /// Those two fetches show whether what the route ignores changes the page.
    pub fn compare_stored(self, headers: &HeaderMap, content: &[u8], fetched: Millis) {
        let own = self.sampler.change(&self.route, |evidence| evidence.take_awaited(&self.sample, fetched));
        let Some(own) = own else { return };
        let status = self.sample.status;
        let summed = || Some(body_hash(status, Summer::new(headers).add(content)?.finish()));
        if let Some(body) = redirect_hash(status, headers).or_else(summed) {
            self.observe(own.sample, body, Fetch::AfterOwn { is_same: body == own.body });
        }
    }

    fn observe(&self, sample: Arc<Sample>, body: u64, fetch: Fetch) {
        self.sampler.change(&self.route, |evidence| evidence.observe(Observation { sample, body, fetch }));
    }
}

fn body_hash(status: StatusCode, checksum: Checksum) -> u64 {
    keyed_hash((status, checksum))
}

/// A redirect is compared by where it leads. Its query is left out, since it often just passes on the request's.
fn redirect_hash(status: StatusCode, response: &HeaderMap) -> Option<u64> {
    let location = response.get(LOCATION).filter(|_| status.is_redirection())?;
    Some(keyed_hash((status, split_once(location.as_bytes(), b'?').0)))
}
