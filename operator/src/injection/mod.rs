//! The admission webhook that adds the sidecar. It never refuses a pod: one that it cannot serve starts uncached, with
//! an annotation and a warning that say why.

mod mutate;
mod trust;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use axum::{Json, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::api::{DynamicObject, ListParams};
use kube::core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview};
use kube::{Api, Client};
use pannier_crds::units;
use serde_json::json;
use tokio::net::TcpListener;

pub use self::trust::keep_trusted;
use crate::metrics;
use crate::pki::TlsServer;

/// The label that asks for a sidecar.
pub const LABEL: &str = "pannier.dev/inject";
/// The annotation that says why a pod did not get one.
pub const SKIPPED: &str = "pannier.dev/not-injected";
/// The annotation of a pod that did: the name and the number of the application's port, as in `http=3000`.
pub const INJECTED: &str = "pannier.dev/injected";
pub const PROXY_PORT: u16 = 6180;
/// How long an injection waits for the NetworkPolicies.
const POLICY_WAIT: Duration = Duration::from_secs(2);
/// The name of the sidecar's container.
pub const CONTAINER: &str = "pannier";

#[derive(clap::Args)]
#[group(id = "sidecar")]
pub struct Settings {
    /// The sidecar's image.
    #[arg(long, env = "PANNIER_SIDECAR_IMAGE", value_name = "IMAGE")]
    sidecar_image: String,
    /// Its imagePullPolicy.
    #[arg(long, env = "PANNIER_SIDECAR_PULL_POLICY", value_name = "POLICY", default_value = "IfNotPresent")]
    sidecar_pull_policy: String,
    /// Pull secrets to add to injected pods, separated by commas.
    #[arg(long, env = "PANNIER_SIDECAR_PULL_SECRETS", value_name = "NAMES", value_delimiter = ',')]
    sidecar_pull_secrets: Vec<String>,
    /// Its RAM budget, unless the pod has the annotation pannier.dev/memory.
    #[arg(long, env = "PANNIER_SIDECAR_MEMORY", value_name = "SIZE", default_value = "128Mi", value_parser = units::memory_budget)]
    sidecar_memory: u64,
    /// Its disk budget, unless the pod has the annotation pannier.dev/disk.
    #[arg(long, env = "PANNIER_SIDECAR_DISK", value_name = "SIZE", default_value = "1Gi", value_parser = units::disk_budget)]
    sidecar_disk: u64,
    /// Its CPU request, unless the pod has the annotation pannier.dev/cpu.
    #[arg(long, env = "PANNIER_SIDECAR_CPU", value_name = "CPUS", default_value = "50m", value_parser = millicores)]
    sidecar_cpu: u64,
    /// A variable for every sidecar. It can be given many times.
    #[arg(long, value_name = "NAME=VALUE", value_parser = variable)]
    sidecar_env: Vec<(String, String)>,
}

fn millicores(text: &str) -> Result<u64, String> {
    let (number, scale) = text.trim().strip_suffix('m').map_or((text.trim(), 1000.0), |number| (number, 1.0));
    let millis = number.parse::<f64>().ok().map(|number| number * scale).filter(|millis| (0.0..=1e6).contains(millis));
    millis
        .map(|millis| millis.round() as u64)
        .ok_or_else(|| format!("{text:?} is not an amount of CPU; write it like 50m or 0.5"))
}

fn variable(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}

/// All that goes into a sidecar besides its pod.
pub struct Template {
    pub settings: Settings,
    /// The sync server's host and port.
    pub operator: String,
    pub ca: String,
}

pub async fn serve(listener: TcpListener, tls: Arc<TlsServer>, client: Client, template: Template) {
    let router = Router::new().route("/inject", post(review)).layer(DefaultBodyLimit::max(8 << 20));
    let service = TowerToHyperService::new(router.with_state((client, Arc::new(template))));
    tls.serve(listener, |stream| async {
        let mut http = hyper::server::conn::http1::Builder::new();
        // Longer than the API server keeps an idle connection, so that none is closed under a request.
        http.timer(TokioTimer::new()).header_read_timeout(Duration::from_secs(300));
        let _ = http.serve_connection(TokioIo::new(stream), service).await;
    })
    .await;
}

/// The pod stays untyped, so that fields from newer versions of Kubernetes come through untouched.
async fn review(
    State((client, template)): State<(Client, Arc<Template>)>,
    Json(review): Json<AdmissionReview<DynamicObject>>,
) -> Json<AdmissionReview<DynamicObject>> {
    let Ok::<AdmissionRequest<_>, _>(request) = review.try_into() else {
        return Json(AdmissionResponse::invalid("the review has no request").into_review());
    };
    let mut response = AdmissionResponse::from(&request);
    let pod = json!(request.object);
    // Asked for each time, since a namespace's first pods often come before its first route, and so before any watch.
    let policies = Api::<NetworkPolicy>::namespaced(client, request.namespace.as_deref().unwrap_or_default());
    let policies = tokio::time::timeout(POLICY_WAIT, policies.list(&ListParams::default().match_any())).await;
    let policies = policies.ok().and_then(Result::ok).map(|list| list.items).unwrap_or_default();
    let injected = mutate::inject(&pod, &policies, &template);
    metrics::INJECTIONS.with_label_values(&[if injected.is_ok() { "injected" } else { "skipped" }]).inc();
    let mutated = injected.unwrap_or_else(|why| {
        response.warnings = Some(vec![format!("Pannier added no sidecar: {why}")]);
        let mut marked = pod.clone();
        json_patch::merge(&mut marked, &json!({"metadata": {"annotations": {SKIPPED: why}}}));
        marked
    });
    Json(response.clone().with_patch(json_patch::diff(&pod, &mutated)).unwrap_or(response).into_review())
}
