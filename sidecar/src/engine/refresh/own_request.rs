//! The request that Pannier makes by itself for a job. It resembles a browser's, so that browsers can use the response.

use std::sync::Arc;

use http::header::{ACCEPT, ACCEPT_ENCODING, USER_AGENT};
use http::{HeaderValue, Request};
use pannier_crds::url::Url;

use crate::config::{Routes, Site};
use crate::engine::admit::{Admission, admit};
use crate::engine::request::{CacheRequest, Refreshing, Role};
use crate::policy::esi;
use crate::policy::recipe::Recipe;
use crate::scheduler::{Failure, Job};

pub const OWN_USER_AGENT: &str = concat!("Mozilla/5.0 Pannier/", env!("CARGO_PKG_VERSION"));
const BROWSER_ACCEPT: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7";
/// The client address of these requests, from the range for documentation. With no address at all, an application could
/// take a refresh for a trusted local request.
const OWN_ADDRESS: &str = "192.0.2.1";

/// The admitted request for the variant of the job's page that `recipe` describes.
pub fn own_request(routes: &Routes, job: &Job, recipe: &Recipe) -> Result<CacheRequest, Failure> {
    let uncached = || Failure::lasting("no rule caches it");
    let rule = routes.rule(&job.url).ok_or_else(uncached)?;
    let url = Url { query: rule.keying.key(&job.url).query().into(), ..job.url.clone() };
    let target = recipe.spelling().map_or_else(|| url.target(), String::from);
    let (mut message, ()) = Request::get(target).body(()).map_err(Failure::lasting)?.into_parts();

    message.headers = recipe.headers();
    // The recipe may come from a page with another rule. Admission announces ESI again if this page's rule has it.
    esi::withdraw(&mut message.headers);
    if !message.headers.contains_key(USER_AGENT) {
        message.headers.insert(USER_AGENT, user_agent(&rule.site, job.dimension)?);
    }
    if let Recipe::Address { .. } = recipe {
        message.headers.insert(ACCEPT, HeaderValue::from_static(BROWSER_ACCEPT));
    }
    message.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    message.headers.insert("x-forwarded-for", HeaderValue::from_static(OWN_ADDRESS));

    let refreshing = Refreshing { cause: job.cause, recipe: recipe.clone(), dimension: job.dimension };
    match admit(routes, &url, message, false, Role::Refresh(Arc::new(refreshing))) {
        Admission::Cacheable(request) => Ok(Arc::unwrap_or_clone(request)),
        Admission::Bypassed(_) => Err(uncached()),
    }
}

/// The `User-Agent` that asks for a page in this dimension.
fn user_agent(site: &Site, dimension: u32) -> Result<HeaderValue, Failure> {
    if dimension == 0 {
        return Ok(HeaderValue::from_static(OWN_USER_AGENT));
    }
    let dimension = site.dimension(dimension).ok_or_else(|| Failure::lasting("its dimension is gone"))?;
    dimension.refresh_user_agent.clone().ok_or_else(|| Failure::lasting("its dimension needs a refreshUserAgent"))
}
