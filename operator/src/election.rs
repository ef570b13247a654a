//! Leader election on a Lease. Every write names the version that was read, and a leader that cannot renew gives up by
//! its own clock before the others may take over by theirs.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::{Instant, sleep, timeout_at};

const DURATION: Duration = Duration::from_secs(15);
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RENEW_INTERVAL: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(1);

pub struct Election {
    api: Api<Lease>,
    name: String,
    /// The pod's name. A restarted container takes its own lease back at once.
    candidate: String,
}

fn holder(lease: &Lease) -> &str {
    lease.spec.as_ref().and_then(|spec| spec.holder_identity.as_deref()).unwrap_or_default()
}

impl Election {
    pub fn new(client: &Client, name: &str, candidate: String) -> Self {
        Self { api: Api::default_namespaced(client.clone()), name: name.into(), candidate }
    }

    async fn write(&self, read: Option<&Lease>, holder: Option<&str>) -> kube::Result<Lease> {
        let metadata = ObjectMeta {
            name: Some(self.name.clone()),
            resource_version: read.and_then(ResourceExt::resource_version),
            ..ObjectMeta::default()
        };
        let spec = LeaseSpec {
            holder_identity: holder.map(String::from),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            renew_time: Some(MicroTime(Timestamp::now())),
            ..LeaseSpec::default()
        };
        let lease = Lease { metadata, spec: Some(spec) };
        match read {
            Some(_) => self.api.replace(&self.name, &PostParams::default(), &lease).await,
            None => self.api.create(&PostParams::default(), &lease).await,
        }
    }

    /// Returns when this replica leads.
    pub async fn win(&self) {
        let mut unchanged = (None, Instant::now());
        loop {
            match self.api.get_opt(&self.name).await {
                Ok(lease) => {
                    let version = lease.as_ref().and_then(ResourceExt::resource_version);
                    if version != unchanged.0 {
                        unchanged = (version, Instant::now());
                    }
                    let is_free = lease.as_ref().is_none_or(|lease| ["", &self.candidate].contains(&holder(lease)))
                        || unchanged.1.elapsed() > DURATION;
                    if is_free && self.write(lease.as_ref(), Some(&self.candidate)).await.is_ok() {
                        return;
                    }
                }
                Err(error) => tracing::warn!(%error, "cannot read the lease"),
            }
            sleep(POLL).await;
        }
    }

    /// Returns when this replica no longer leads.
    pub async fn hold(&self) {
        let mut renewed = Instant::now();
        loop {
            sleep(RENEW_INTERVAL).await;
            let began = Instant::now();
            match timeout_at(renewed + RENEW_DEADLINE, self.pass_to(Some(&self.candidate))).await {
                Ok(Ok(true)) => renewed = began,
                Ok(Err(error)) if renewed.elapsed() < RENEW_DEADLINE => {
                    tracing::warn!(%error, "cannot renew the lease")
                }
                _ => return,
            }
        }
    }

    /// False if this replica does not have the lease.
    pub async fn pass_to(&self, next: Option<&str>) -> kube::Result<bool> {
        match self.api.get_opt(&self.name).await?.filter(|lease| holder(lease) == self.candidate) {
            Some(lease) => self.write(Some(&lease), next).await.map(|_| true),
            None => Ok(false),
        }
    }
}
