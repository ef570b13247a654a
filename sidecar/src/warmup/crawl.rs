//! Follows a route's sitemaps to its pages. Whatever host a sitemap names, it is asked of the route's upstream.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use http::header::{LOCATION, USER_AGENT};
use http::{HeaderValue, Request, StatusCode};
use http_body_util::BodyExt;
use pannier_crds::route::Warmup;
use pannier_crds::url::{Address, Location};
use tokio::time::{sleep, timeout};
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::progress::Run;
use super::sitemap::{self, Listed};
use crate::body::Body;
use crate::config::Site;
use crate::engine::OWN_USER_AGENT;
use crate::origin::Origin;
use crate::policy::recipe::Recipe;

/// How many indexes may lead to a sitemap, and how many files a route may have.
const MAX_DEPTH: usize = 4;
const MAX_FILES: usize = 1000;
const MAX_REDIRECTS: usize = 5;
const FILE_DEADLINE: Duration = Duration::from_secs(120);
/// The pauses before a sitemap that got a 5xx or no answer is asked for again.
const RETRY_DELAYS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(2)];

/// The URLs of the pages, within `budget` bytes. Faults are reported to `run`.
pub async fn pages(origin: &Origin, site: &Site, warmup: &Warmup, mut budget: usize, run: &Run) -> Vec<Box<str>> {
    let own = Address::parse(&site.upstream.to_string()).ok();
    let addresses = if warmup.addresses.is_empty() { own.as_slice() } else { &warmup.addresses[..] };
    let roots = addresses.iter().flat_map(|address| warmup.sitemaps.iter().map(|sitemap| address.locate(sitemap)));
    let mut waiting: VecDeque<_> = roots.flatten().map(|sitemap| (sitemap, 0)).collect();
    let (mut seen, mut pages) = (HashSet::new(), Vec::new());
    while let Some((sitemap, depth)) = waiting.pop_front() {
        if !seen.insert(sitemap.url.clone()) {
            continue;
        }
        if depth > MAX_DEPTH || seen.len() > MAX_FILES {
            run.fail_sitemap(&sitemap, &format!("it is past the limit of {MAX_FILES} files, {MAX_DEPTH} indexes deep"));
            continue;
        }
        let read = timeout(FILE_DEADLINE, read(origin, site, &sitemap, budget)).await;
        let (listed, mut result) = read.unwrap_or_else(|_| (Vec::new(), Err("it took too long".into())));
        for item in listed {
            let (Listed::Page(text) | Listed::Sitemap(text)) = &item;
            budget = budget.saturating_sub(cost(text));
            match (sitemap.address.locate(text), item) {
                (Ok(page), Listed::Page(_)) => pages.push(page.to_string().into()),
                (Ok(child), Listed::Sitemap(_)) => waiting.push_back((child, depth + 1)),
                (Err(why), _) => result = result.and(Err(why)),
            }
        }
        if let Err(why) = result {
            run.fail_sitemap(&sitemap, &why);
        }
    }
    pages
}

/// The RAM that a listed URL takes.
fn cost(url: &str) -> usize {
    url.len() + 64
}

async fn read(
    origin: &Origin,
    site: &Site,
    sitemap: &Location,
    mut budget: usize,
) -> (Vec<Listed>, Result<(), String>) {
    let body = match fetch(origin, site, sitemap.clone()).await {
        Ok(body) => SyncIoBridge::new(StreamReader::new(body.into_data_stream())),
        Err(why) => return (Vec::new(), Err(why)),
    };
    let read = tokio::task::spawn_blocking(move || {
        let mut listed = Vec::new();
        let result = sitemap::read(body, |item| {
            let (Listed::Page(text) | Listed::Sitemap(text)) = &item;
            budget = budget.checked_sub(cost(text)).ok_or("its URLs take more than an eighth of --memory")?;
            listed.push(item);
            Ok(())
        });
        (listed, result)
    });
    read.await.unwrap_or_else(|error| (Vec::new(), Err(error.to_string())))
}

async fn fetch(origin: &Origin, site: &Site, mut sitemap: Location) -> Result<Body, String> {
    let (mut delays, mut redirects) = (RETRY_DELAYS.into_iter(), 0..MAX_REDIRECTS);
    loop {
        let (mut request, ()) =
            Request::get(sitemap.url.target()).body(()).map_err(|error| error.to_string())?.into_parts();
        request.headers = Recipe::from(sitemap.address.clone()).headers();
        request.headers.insert(USER_AGENT, HeaderValue::from_static(OWN_USER_AGENT));
        site.set_host(&mut request.headers);
        let fault = match origin.send(&site.upstream, request, Body::default(), None).await {
            Ok(response) if response.status() == StatusCode::OK => return Ok(response.into_body()),
            Ok(response) if response.status().is_redirection() => {
                redirects.next().ok_or("it redirects too often")?;
                let target = response.headers().get(LOCATION).and_then(|target| target.to_str().ok());
                sitemap = sitemap.address.locate(target.ok_or("it redirects to nowhere")?)?;
                continue;
            }
            Ok(response) if !response.status().is_server_error() => {
                return Err(format!("status {}", response.status()));
            }
            Ok(response) => format!("status {}", response.status()),
            Err(error) => format!("{:#}", anyhow::Error::new(error)),
        };
        sleep(delays.next().ok_or(fault)?).await;
    }
}
