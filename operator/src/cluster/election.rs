//! Leader election on a Lease: the reads and writes around the decisions in the model.
//!
//! Every write names the version of the Lease that was read, so when two replicas race, only one of them succeeds.

use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::{sleep, timeout_at};

use crate::model::election::{Candidate, LEASE_DURATION, Renewal, Term, holder};

/// How often a leader renews the Lease.
const RENEW_INTERVAL: Duration = Duration::from_secs(2);
/// How often a candidate reads the Lease.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// One replica's part in the election.
pub struct Election {
    api: Api<Lease>,
    lease_name: String,
    /// The name of this replica's pod, under which the replica holds the Lease.
    replica: String,
}

impl Election {
    pub fn new(client: &Client, lease_name: &str, replica: String) -> Self {
        Self { api: Api::default_namespaced(client.clone()), lease_name: lease_name.into(), replica }
    }

    /// Waits until this replica leads.
    pub async fn win(&self) {
        let mut candidate = Candidate::new(&self.replica, Instant::now());
        loop {
            match self.api.get_opt(&self.lease_name).await {
                Ok(lease) => {
                    let may_take = candidate.may_take(lease.as_ref(), Instant::now());
                    if may_take && self.write(lease.as_ref(), Some(&self.replica)).await.is_ok() {
                        return;
                    }
                }
                Err(error) => tracing::warn!(%error, "cannot read the lease"),
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Renews the Lease again and again, and returns when this replica no longer leads.
    pub async fn hold(&self) {
        let mut term = Term::begin(Instant::now());
        loop {
            sleep(RENEW_INTERVAL).await;
            let began = Instant::now();
            let renewal = match timeout_at(term.deadline().into(), self.write_if_held(Some(&self.replica))).await {
                Ok(Ok(Some(_))) => Renewal::Written { began },
                Ok(Err(error)) => {
                    tracing::warn!(%error, "cannot renew the lease");
                    Renewal::Failed
                }
                Ok(Ok(None)) | Err(_) => Renewal::Lost,
            };
            if !term.continues_after(renewal, Instant::now()) {
                return;
            }
        }
    }

    /// Gives up the Lease if this replica holds it, so that another replica need not wait for the Lease to expire.
    pub async fn release(&self) -> kube::Result<()> {
        self.write_if_held(None).await.map(drop)
    }

    /// Makes `next_holder` the holder of the Lease. Returns `None`, and writes nothing, unless this replica holds it.
    async fn write_if_held(&self, next_holder: Option<&str>) -> kube::Result<Option<Lease>> {
        match self.api.get_opt(&self.lease_name).await? {
            Some(lease) if holder(&lease) == Some(&self.replica) => {
                self.write(Some(&lease), next_holder).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Replaces the Lease that was `read`, or creates the Lease if there was none.
    async fn write(&self, read: Option<&Lease>, next_holder: Option<&str>) -> kube::Result<Lease> {
        let metadata = ObjectMeta {
            name: Some(self.lease_name.clone()),
            resource_version: read.and_then(ResourceExt::resource_version),
            ..ObjectMeta::default()
        };
        let spec = LeaseSpec {
            holder_identity: next_holder.map(String::from),
            lease_duration_seconds: Some(LEASE_DURATION.as_secs() as i32),
            renew_time: Some(MicroTime(Timestamp::now())),
            ..LeaseSpec::default()
        };
        let lease = Lease { metadata, spec: Some(spec) };
        match read {
            Some(_) => self.api.replace(&self.lease_name, &PostParams::default(), &lease).await,
            None => self.api.create(&PostParams::default(), &lease).await,
        }
    }
}
