//! The dashboard: one page, embedded, and the routes that it calls.

mod guard;
mod history;

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, any};
use axum::{Extension, Router, middleware};
use http::header::{CONTENT_TYPE, SET_COOKIE};
use http::{Method, StatusCode};
use serde_json::json;

use self::guard::User;
use self::history::History;
use super::limit::Limit;
use super::wait0::{self, invalidate, only};
use super::{Api, Settings, advise, edgecomet, error, explain, reply, stats};
use crate::config::tokens::Scope;
use crate::engine::Services;

const HOTTEST: usize = 10;
const SCRIPT: &str = "text/javascript; charset=utf-8";

pub(super) struct Dashboard {
    limit: Limit<Option<IpAddr>>,
    history: Arc<History>,
}

impl Dashboard {
    pub fn start(services: &Services, settings: &Settings) -> Self {
        let history = Arc::<History>::default();
        if settings.dashboard_login.is_some() {
            tokio::spawn(Arc::clone(&history).record(services.clone()));
        }
        Self { limit: Limit::new(settings.dashboard_rate_limit), history }
    }
}

fn get<F: Future<Output = Response> + Send + 'static>(handle: fn(Arc<Api>, Request) -> F) -> MethodRouter<Arc<Api>> {
    any(
        async move |State(api), request: Request| {
            if request.method() == Method::GET { handle(api, request).await } else { only("GET") }
        },
    )
}

fn asset(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<Api>> {
    axum::routing::get(async move || ([(CONTENT_TYPE, content_type)], text))
}

pub fn routes(api: &Arc<Api>) -> Router<Arc<Api>> {
    Router::new()
        .route("/wait0/dashboard", get(page))
        .route("/wait0/dashboard/", get(page))
        .route("/wait0/dashboard/advice.js", asset(SCRIPT, include_str!("advice.js")))
        .route("/wait0/dashboard/app.js", asset(SCRIPT, include_str!("app.js")))
        .route("/wait0/dashboard/charts.js", asset(SCRIPT, include_str!("charts.js")))
        .route("/wait0/dashboard/explain.js", asset(SCRIPT, include_str!("explain.js")))
        .route("/wait0/dashboard/page.js", asset(SCRIPT, include_str!("page.js")))
        .route("/wait0/dashboard/replicas.js", asset(SCRIPT, include_str!("replicas.js")))
        .route("/wait0/dashboard/style.css", asset("text/css; charset=utf-8", include_str!("style.css")))
        .route("/wait0/dashboard/stats", get(|api, _| async move { wait0::stats::snapshot(&api) }))
        .route("/wait0/dashboard/overview", get(overview))
        .route(
            "/wait0/dashboard/explain",
            get(|api, request| async move { explain::here_or_everywhere(&api, &request.into_parts().0.uri).await }),
        )
        .route(
            "/wait0/dashboard/advice",
            get(|api, request| async move { advise::here_or_everywhere(&api, &request.into_parts().0.uri).await }),
        )
        .route(
            "/wait0/dashboard/replicas",
            get(|api, _| async move { reply(StatusCode::OK, stats::of_all_replicas(&api).await) }),
        )
        .route("/wait0/dashboard/invalidate", any(invalidate))
        .route_layer(middleware::from_fn_with_state(Arc::clone(api), guard::admit))
}

async fn page(_: Arc<Api>, request: Request) -> Response {
    let Some((token, cookie)) = guard::csrf_token(request.headers()) else {
        return error(StatusCode::INTERNAL_SERVER_ERROR, "the system has no source of randomness");
    };
    let page = include_str!("index.html").replace("{csrf}", &token);
    ([(CONTENT_TYPE, "text/html; charset=utf-8".to_owned()), (SET_COOKIE, cookie)], page).into_response()
}

fn may_invalidate(api: &Api) -> bool {
    api.settings.invalidation.enabled && api.has_token_for(Scope::InvalidationWrite)
}

/// All that the page shows, as of now.
async fn overview(api: Arc<Api>, _: Request) -> Response {
    let (services, scheduler) = (&api.services, edgecomet::scheduler_status(&api).await);
    let hottest =
        services.activity.hottest(HOTTEST).into_iter().map(|(url, hits)| json!({"url": url.to_string(), "hits": hits}));
    let overview = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "may_invalidate": may_invalidate(&api),
        "stats": wait0::stats::current(&api),
        "tiers": stats::tiers(&api),
        "scheduler": scheduler,
        "samples": api.dashboard.history.until_now(services),
        "purges": api.purger.recent(),
        "hottest": hottest.collect::<Vec<_>>(),
    });
    reply(StatusCode::OK, overview)
}

async fn invalidate(State(api): State<Arc<Api>>, Extension(User(name)): Extension<User>, request: Request) -> Response {
    if request.method() != Method::POST {
        return only("POST");
    }
    if let Err(why) = guard::check_csrf(request.headers()) {
        return error(StatusCode::FORBIDDEN, why);
    }
    if !may_invalidate(&api) {
        return error(StatusCode::SERVICE_UNAVAILABLE, "dashboard invalidation is unavailable");
    }
    match invalidate::not_json(request.headers()) {
        Some(refusal) => refusal,
        None => invalidate::accept(&api, request, "dashboard", name).await,
    }
}
