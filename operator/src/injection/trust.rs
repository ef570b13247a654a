//! Has the API server trust the webhook's certificate.

use std::time::Duration;

use futures_util::StreamExt;
use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::MutatingWebhookConfiguration;
use kube::api::PostParams;
use kube::{Api, Client};
use kube_runtime::{WatchStreamExt, watcher};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// Keeps `ca` in the webhook configuration `name`, whatever rewrites it. The result fires once it has been seen there.
pub fn keep_trusted(client: &Client, name: String, ca: String, tasks: &mut JoinSet<()>) -> CancellationToken {
    let api = Api::<MutatingWebhookConfiguration>::all(client.clone());
    let trusted = CancellationToken::new();
    let seen = trusted.clone();
    tasks.spawn(async move {
        let bundle = Some(ByteString(ca.into_bytes()));
        loop {
            let config = watcher::Config::default().fields(&format!("metadata.name={name}"));
            let mut versions = watcher(api.clone(), config).default_backoff().applied_objects().boxed();
            while let Some(Ok(mut configuration)) = versions.next().await {
                let webhooks = configuration.webhooks.get_or_insert_default();
                if webhooks.iter().all(|webhook| webhook.client_config.ca_bundle == bundle) {
                    seen.cancel();
                    continue;
                }
                webhooks.iter_mut().for_each(|webhook| webhook.client_config.ca_bundle.clone_from(&bundle));
                if let Err(error) = api.replace(&name, &PostParams::default(), &configuration).await {
                    tracing::warn!(%error, "cannot put the CA in the webhook configuration");
                    break;
                }
            }
            tracing::warn!("watching the webhook configuration {name} anew");
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    });
    trusted
}
