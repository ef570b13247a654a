//! EdgeComet's cache daemon: recache, invalidate, status, pause and resume.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::{HeaderMap, StatusCode};
use pannier_crds::purge::{Strategy, Target};
use pannier_crds::url::Location;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Api, reach, reply};
use crate::clock;
use crate::config::tokens::Scope;
use crate::engine::{Order, jobs};
use crate::policy::head::Cause;
use crate::scheduler::{Priority, RESERVED_PERCENT};
use crate::store::Selection;

const MAX_URLS: usize = 10_000;
const MAX_BODY: usize = 8 << 20;

struct Fault(StatusCode, String);

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        super::log_refusal(self.0, &self.1);
        reply(self.0, json!({"status": "error", "success": false, "message": self.1}))
    }
}

type Answer = Result<Response, Fault>;

fn bad(message: impl Into<String>) -> Fault {
    Fault(StatusCode::BAD_REQUEST, message.into())
}

fn ok(field: &str, value: Value) -> Answer {
    Ok(reply(StatusCode::OK, json!({"status": "ok", "success": true, field: value})))
}

pub fn not_found() -> Response {
    Fault(StatusCode::NOT_FOUND, "not found".into()).into_response()
}

pub fn routes() -> Router<Arc<Api>> {
    Router::new()
        .route("/internal/cache/recache", post(recache))
        .route("/internal/cache/invalidate", post(invalidate))
        .route("/internal/scheduler/pause", post(async |api, headers| control(api, headers, true)))
        .route("/internal/scheduler/resume", post(async |api, headers| control(api, headers, false)))
        .route("/status", get(status))
        .method_not_allowed_fallback(async || Fault(StatusCode::METHOD_NOT_ALLOWED, "method not allowed".into()))
}

fn authorize(api: &Api, headers: &HeaderMap, scope: Scope) -> Result<String, Fault> {
    let token = headers.get("x-internal-auth").map(|token| token.as_bytes());
    api.authorize(token, scope).map_err(|_| Fault(StatusCode::UNAUTHORIZED, "unauthorized".into()))
}

#[derive(Deserialize)]
struct Request {
    host_id: Option<i64>,
    urls: Option<Vec<String>>,
    dimension_ids: Option<Vec<i64>>,
    priority: Option<String>,
}

/// A request whose host, pages and dimensions exist.
struct Checked {
    host_id: u32,
    pages: Vec<Location>,
    dimensions: BTreeSet<u32>,
    names_dimensions: bool,
    priority: Option<String>,
}

async fn read(api: &Api, body: Body) -> Result<Checked, Fault> {
    let bytes =
        to_bytes(body, MAX_BODY).await.map_err(|_| bad(format!("the body is over {MAX_BODY} bytes, or broke off")))?;
    let fields = serde_json::from_slice::<Map<_, _>>(&bytes).and_then(|fields| serde_json::from_value(fields.into()));
    let Request { host_id, urls, dimension_ids, priority } =
        fields.map_err(|error| bad(format!("invalid JSON: {error}")))?;
    let host_id = host_id.filter(|id| *id != 0).ok_or_else(|| bad("host_id is required"))?;
    let urls = urls
        .filter(|urls| (1..=MAX_URLS).contains(&urls.len()))
        .ok_or_else(|| bad(format!("urls is required, with 1 to {MAX_URLS} entries")))?;
    let routes = api.services.routing.current();
    let sites: Vec<_> =
        routes.sites().map(|(site, _)| site).filter(|site| site.host_id.map(i64::from) == Some(host_id)).collect();
    let id = sites.first().and_then(|site| site.host_id).ok_or_else(|| bad(format!("host_id {host_id} not found")))?;

    let configured: BTreeSet<_> = sites.iter().flat_map(|site| site.dimension_ids()).collect();
    let dimension = |given: &i64| {
        let known = u32::try_from(*given).ok().filter(|given| configured.contains(given));
        known.ok_or_else(|| bad(format!("dimension_id {given} not configured for host_id {id}")))
    };
    let named = dimension_ids.iter().flatten().map(dimension).collect::<Result<BTreeSet<_>, _>>()?;
    let page = |(index, text): (usize, &String)| {
        let page = Location::parse(text).map_err(|why| bad(format!("urls[{index}]: {why}")))?;
        let is_ours = routes.rule(&page.url).is_some_and(|rule| rule.site.host_id == Some(id));
        if is_ours {
            Ok(page)
        } else {
            Err(bad(format!("urls[{index}]: {} is not a host of host_id {id}", page.url.host)))
        }
    };
    let pages = urls.iter().enumerate().map(page).collect::<Result<_, _>>()?;
    let names_dimensions = !named.is_empty();
    Ok(Checked {
        host_id: id,
        pages,
        dimensions: if names_dimensions { named } else { configured },
        names_dimensions,
        priority,
    })
}

impl Checked {
    fn selection(&self) -> Selection {
        let dimensions = self.dimensions.iter().copied().filter(|_| self.names_dimensions).collect();
        Selection {
            dimensions,
            ..Selection::hard(self.pages.iter().map(|page| Target::Url(page.url.clone())).collect())
        }
    }

    fn data(&self, field: &str, count: u64) -> Value {
        json!({"host_id": self.host_id, "urls_count": self.pages.len(), "dimension_ids_count": self.dimensions.len(), field: count})
    }
}

async fn recache(State(api): State<Arc<Api>>, headers: HeaderMap, body: Body) -> Answer {
    authorize(&api, &headers, Scope::InvalidationWrite)?;
    let request = read(&api, body).await?;
    let priority =
        [Priority::High, Priority::Normal].into_iter().find(|it| request.priority.as_deref() == Some(it.name()));
    let priority = priority.ok_or_else(|| bad("priority must be 'high' or 'normal'"))?;
    let routes = api.services.routing.current();
    let jobs_for = |page: &Location| jobs::for_url(&routes, &page.url, &page.address.clone().into(), Cause::Recache);
    let mut jobs: Vec<_> = request.pages.iter().flat_map(jobs_for).collect();
    jobs.retain(|job| request.dimensions.contains(&job.dimension));
    let mut seen = HashSet::new();
    jobs.retain(|job| seen.insert((job.url.clone(), job.dimension, job.recipe.clone())));
    let queued = api.services.scheduler.enqueue(&jobs, priority, None).await;
    queued.map_err(|full| {
        Fault(StatusCode::SERVICE_UNAVAILABLE, format!("{full}, so nothing was queued; retry later"))
    })?;
    // For the other replicas it is a soft purge with a refresh.
    let specs = Selection { strategy: Strategy::Soft, ..request.selection() }.to_specs(true);
    api.purger.relay(&specs, true, reach(&headers)).await.map_err(|error| Fault(error.status(), error.to_string()))?;
    let mut data = request.data("entries_enqueued", jobs.len() as u64);
    data["priority"] = priority.name().into();
    ok("data", data)
}

async fn invalidate(State(api): State<Arc<Api>>, headers: HeaderMap, body: Body) -> Answer {
    let by = authorize(&api, &headers, Scope::InvalidationWrite)?;
    let request = read(&api, body).await?;
    let purged =
        api.purger.purge(Order { reach: reach(&headers), ..Order::new(request.selection(), "EdgeComet", by) }).await;
    let entries = purged.map_err(|error| Fault(error.status(), error.to_string()))?;
    ok("data", request.data("entries_invalidated", entries))
}

fn control(State(api): State<Arc<Api>>, headers: HeaderMap, pauses: bool) -> Answer {
    let by = authorize(&api, &headers, Scope::InvalidationWrite)?;
    if !api.settings.scheduler_control {
        return Err(Fault(StatusCode::FORBIDDEN, "scheduler control API not enabled".into()));
    }
    api.services.scheduler.set_paused(pauses);
    let message = if pauses { "Scheduler paused" } else { "Scheduler resumed" };
    tracing::info!(by, "{message}");
    ok("message", message.into())
}

async fn status(State(api): State<Arc<Api>>, headers: HeaderMap) -> Answer {
    authorize(&api, &headers, Scope::StatsRead)?;
    Ok(reply(StatusCode::OK, scheduler_status(&api).await))
}

pub(super) async fn scheduler_status(api: &Api) -> Value {
    let scheduler = &api.services.scheduler;
    let ((depths, capacity), slots) = (scheduler.depths().await, scheduler.slots());
    let configured: Vec<_> = api.services.routing.current().sites().filter_map(|(site, _)| site.host_id).collect();
    let queues_of = |host_id: u32| {
        let queue = |priority: Priority| {
            let depth = depths.iter().find(|depth| depth.host_id == host_id && depth.priority == priority);
            let (total, due) = depth.map_or((0, 0), |depth| (depth.total, depth.due));
            (priority.name(), json!({"total": total, "due_now": due}))
        };
        (host_id.to_string(), Value::from_iter(Priority::ALL.map(queue)))
    };
    let size: u64 = depths.iter().map(|depth| depth.total).sum();
    json!({
        "daemon": {
            "daemon_id": std::env::var("HOSTNAME").unwrap_or_else(|_| "pannier".into()),
            "uptime_seconds": api.started.elapsed().as_secs(),
            "last_tick": clock::rfc3339(scheduler.last_tick()),
            "paused": scheduler.is_paused(),
        },
        "internal_queue": {"size": size, "max_size": capacity.max(size), "capacity_used_percent": size as f64 * 100.0 / capacity.max(size) as f64},
        "rs_capacity": {
            "total_free_tabs": slots.free,
            "reserved_for_online": slots.free - slots.spare(),
            "available_for_recache": slots.spare(),
            "reservation_percent": f64::from(RESERVED_PERCENT),
        },
        "queues": Value::from_iter(configured.into_iter().chain(depths.iter().map(|depth| depth.host_id)).map(queues_of)),
    })
}
