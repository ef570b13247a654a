//! Tells another replica which pages of a route this pod has served most.

use axum::Json;
use axum::extract::Query;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, Uri};

use super::scope::RouteScope;
use super::{Api, error};
use crate::warmup::learn::{self, Answer};

/// The question names one route. This pod may not have been given that route yet.
pub fn answer(api: &Api, uri: &Uri, scope: &RouteScope) -> Response {
    let Ok(Query(wanted)) = Query::try_from_uri(uri) else {
        return error(StatusCode::BAD_REQUEST, "give count and bytes, as whole numbers");
    };
    let routes = api.services.routing.current();
    let site =
        routes.sites().map(|(site, _)| site).find(|site| scope.includes(&site.route) && site.popular_pages() > 0);
    Json(site.map_or_else(Answer::default, |site| learn::answer(&api.services, site, &wanted))).into_response()
}
