//! Finds out which pod a sidecar belongs to. The API server vouches for the pod; nothing that the sidecar says is
//! trusted.

use anyhow::{Context, ensure};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec, UserInfo};
use kube::api::PostParams;
use kube::{Api, Client};
use pannier_crds::sync::AUDIENCE;

/// The pod to which a sidecar's token is bound.
pub struct AuthenticatedPod {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

/// Has the API server review a sidecar's service-account `token`.
pub async fn authenticate(client: &Client, token: String) -> anyhow::Result<AuthenticatedPod> {
    let spec = TokenReviewSpec { token: Some(token), audiences: Some(vec![AUDIENCE.into()]) };
    let review = TokenReview { spec, ..TokenReview::default() };
    let reviewed = Api::all(client.clone()).create(&PostParams::default(), &review).await?;
    let status = reviewed.status.unwrap_or_default();
    let is_for_sync = status.audiences.iter().flatten().any(|audience| audience == AUDIENCE);
    ensure!(status.authenticated == Some(true) && is_for_sync, "its token is not valid for {AUDIENCE}");
    status.user.as_ref().and_then(bound_pod).context("its token is not bound to a pod")
}

fn bound_pod(user: &UserInfo) -> Option<AuthenticatedPod> {
    let extra = |name| user.extra.as_ref()?.get(&format!("authentication.kubernetes.io/{name}"))?.first().cloned();
    let (namespace, _account) = user.username.as_ref()?.strip_prefix("system:serviceaccount:")?.split_once(':')?;
    Some(AuthenticatedPod { namespace: namespace.to_owned(), name: extra("pod-name")?, uid: extra("pod-uid")? })
}
