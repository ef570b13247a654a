//! Puts the operator's assignments in force, and remembers them across a restart.
//!
//! What is on disk at a start is withheld until the sidecar has caught up: until the operator has sent the purges since
//! its place in the ledger, or has said that those cannot be told. The place is saved only after those purges are
//! durable, so a saved state that is old or lost costs a purge applied again, or the stored responses, and no more.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::join_all;
use pannier_crds::flags::Upstreams;
use pannier_crds::host::HostPattern;
use pannier_crds::purge::{CachePurgeSpec, Target};
use pannier_crds::route::Route;
use pannier_crds::sync::{
    AssignedPurge, AssignedRoute, Assignment, Cursor, Identity, Report, Revision, Sharing, SidecarPurgeSpec,
};
use pannier_telemetry::trace;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::routes::{self, Running, Verdict};
use crate::engine::{Invalidator, Order, Outbox, Purger, Refresh, RelayNews, Services};
use crate::objects::{Holdings, Objects};
use crate::policy::head::Cause;
use crate::state_file::StateFile;
use crate::store::{Kind, Selection};
use crate::{clock, metrics, peers};

/// What injection says of the pod.
pub struct Pod {
    pub uid: String,
    pub upstreams: Upstreams,
    pub roots: rustls::RootCertStore,
    pub data_dir: Option<PathBuf>,
}

#[derive(Clone, Default, Deserialize, PartialEq, Serialize)]
struct Saved {
    /// Another pod that takes the volume over has routes and peers of its own.
    pod: String,
    /// The routes in force.
    routes: Vec<AssignedRoute>,
    #[serde(flatten)]
    peers: PeerState,
    cursor: Option<Cursor>,
    /// Each with the entries that it reached.
    purges: BTreeMap<Revision, u64>,
}

/// The other pods, each kind with the identity that this pod shows to them.
#[derive(Clone, Default, Deserialize, PartialEq, Serialize)]
struct PeerState {
    sharing: Option<(Sharing, Identity)>,
    /// The pods of the routes that are not shared.
    replicas: Option<(peers::Groups, Identity)>,
    #[serde(default)]
    rosters: peers::Rosters,
}

impl PeerState {
    fn identity(&self) -> Option<&Identity> {
        let of_sharing = self.sharing.as_ref().map(|(_, identity)| identity);
        of_sharing.or(self.replicas.as_ref().map(|(_, identity)| identity))
    }
}

pub struct Follower {
    pod: Pod,
    services: Services,
    purger: Arc<Purger>,
    invalidator: Invalidator,
    objects: Arc<Objects>,
    pub(super) outbox: Arc<Outbox>,
    file: StateFile,
    state: Saved,
    /// What the file has.
    written: Option<Saved>,
    /// There is a purge that the disk may not have recorded.
    is_tainted: bool,
    /// The routes that were last assigned.
    offered: Option<Vec<AssignedRoute>>,
    /// For each of those routes, whether it is accepted, or else why not.
    answers: BTreeMap<Revision, Result<(), String>>,
    /// Whether this process has put any peers in force, or the lack of them.
    has_set_peers: bool,
    /// Fires when there are routes.
    routed: CancellationToken,
}

impl Follower {
    /// Takes up what an earlier process of this pod had in force.
    pub async fn start(
        pod: Pod,
        services: Services,
        purger: Arc<Purger>,
        objects: Arc<Objects>,
        outbox: Arc<Outbox>,
        routed: CancellationToken,
    ) -> Self {
        let file = StateFile::new(pod.data_dir.clone(), "sync.json", 1);
        let saved: Option<Saved> = file.read();
        services.store.withhold_disk(true);
        // A peer's copy may be older than a purge that an earlier process has applied.
        if saved.is_some() || !file.write_unsynced(&Saved::default()).await {
            services.store.assume_purges_until(clock::now());
        }
        let mut follower = Self {
            pod,
            invalidator: Invalidator::new(Arc::clone(&services.routing), Arc::clone(&services.store)),
            services,
            purger,
            objects,
            outbox,
            file,
            state: saved.unwrap_or_default(),
            written: None,
            is_tainted: false,
            offered: None,
            answers: BTreeMap::new(),
            has_set_peers: false,
            routed,
        };
        let mut peers = std::mem::take(&mut follower.state.peers);
        peers.sharing.iter_mut().for_each(|(sharing, _)| sharing.is_settled = false);
        let is_same_pod = std::mem::replace(&mut follower.state.pod, follower.pod.uid.clone()) == follower.pod.uid;
        if !is_same_pod {
            // Purges may have completed while the volume had no pod. A place in no ledger says nothing about those,
            // because the ledger that lists them may have been deleted since.
            follower.state.cursor.take_if(|cursor| cursor.ledger.is_empty());
        } else if !follower.state.routes.is_empty() {
            follower.set_routes(follower.state.routes.clone());
            let _ = follower.set_peers(peers).await;
            follower.routed.cancel();
        }
        follower
    }

    pub(super) async fn report(&self, answered: u64) -> Report {
        let (relay, awaited) = self.outbox.next().await;
        Report {
            routes: self.answers.clone(),
            purges: self.state.purges.iter().map(|(revision, entries)| (revision.clone(), Ok(*entries))).collect(),
            answered,
            cursor: self.state.cursor.clone(),
            relay,
            awaited,
            view: self.state.peers.sharing.as_ref().map(|(sharing, _)| sharing.view.clone()),
            knows_cdns: true,
            knows_popular: true,
        }
    }

    pub(super) async fn apply(&mut self, assignment: Assignment) -> anyhow::Result<()> {
        let Assignment {
            routes,
            mut purges,
            is_lost,
            cursor,
            remembered,
            has_replicas,
            relayed,
            refused,
            completed,
            sharing,
            replicas,
            rosters,
            identity,
        } = assignment;
        if is_lost {
            let kind = if self.state.cursor.is_some() { Kind::Ordered } else { Kind::Housekeeping };
            if kind == Kind::Ordered {
                tracing::warn!("dropping every response: a purge that this sidecar has missed is gone");
            }
            self.is_tainted |=
                self.invalidator.invalidate(Selection { kind, ..Selection::hard(vec![Target::All]) }).await.is_err();
        }
        self.state.purges.retain(|revision, _| {
            remembered.contains(revision) || purges.iter().any(|purge| purge.revision == *revision)
        });
        purges.retain(|purge| !self.state.purges.contains_key(&purge.revision));
        // The hosts of a purge are those of its routes as assigned, and the last good version of a route may have others.
        let is_rejected = |route| routes::validate(route, &self.pod.upstreams).is_err();
        if !purges.is_empty() && routes.iter().any(is_rejected) {
            purges.iter_mut().for_each(|purge| purge.hosts.clear());
        }
        let results = join_all(purges.iter().map(|purge| self.purge(purge))).await;
        for (purge, entries) in purges.into_iter().zip(results) {
            // Acknowledged even if the disk failed: that tier is out of use until wiped, and a restart catches up.
            self.is_tainted |= entries.is_none();
            self.state.purges.insert(purge.revision, entries.unwrap_or(0));
        }
        if self.offered.as_ref() != Some(&routes) {
            self.set_routes(routes);
        }
        let replicas = Some(replicas).filter(|groups| !groups.is_empty()).zip(identity.clone());
        self.set_peers(PeerState { sharing: sharing.zip(identity), replicas, rosters }).await?;
        let news =
            RelayNews { has_replicas, relayed: relayed.as_deref(), refused: refused.as_deref(), completed: &completed };
        self.outbox.hear(news).await;
        if cursor.is_some() {
            self.state.cursor = cursor;
            self.services.store.withhold_disk(false);
        }
        self.save().await;
        self.routed.cancel();
        Ok(())
    }

    async fn save(&mut self) {
        if self.is_tainted {
            // A purge is durable only after all that came before it.
            self.is_tainted = self
                .invalidator
                .invalidate(Selection { kind: Kind::Housekeeping, ..Selection::default() })
                .await
                .is_err();
        }
        let is_vouched = !self.is_tainted && self.services.store.has_disk();
        let state = if is_vouched {
            self.state.clone()
        } else {
            Saved { cursor: None, purges: BTreeMap::new(), ..self.state.clone() }
        };
        if self.written.as_ref() != Some(&state) && self.file.write_unsynced(&state).await {
            self.written = Some(state);
        }
    }

    /// The entries reached, unless the disk could not record it.
    async fn purge(&self, purge: &AssignedPurge) -> Option<u64> {
        if self.outbox.is_own(&purge.name).await {
            return Some(0);
        }
        let read = || {
            let spec = CachePurgeSpec::from(SidecarPurgeSpec::read(&purge.spec)?);
            let hosts: Result<_, _> = purge.hosts.iter().map(|host| HostPattern::parse(host)).collect();
            anyhow::Ok((Selection { hosts: hosts.map_err(anyhow::Error::msg)?, ..Selection::of(&spec)? }, spec.refresh))
        };
        let (selection, refreshes) = read().unwrap_or_else(|error| {
            tracing::warn!(
                name = purge.name,
                "dropping every response, for a purge that is beyond this sidecar: {error:#}"
            );
            (Selection::hard(vec![Target::All]), false)
        });
        let refresh = refreshes.then_some(Refresh { cause: Cause::Purge, batch: None, fallback: None });
        let order = Order { refresh, ..Order::new(selection, "CachePurge", purge.name.clone()) };
        let span = tracing::info_span!("apply", otel.kind = "consumer");
        trace::set_parent(&span, purge.traceparent.as_deref());
        async { self.purger.purge(order).await.ok() }.instrument(span).await
    }

    /// Takes up who the other pods are.
    async fn set_peers(&mut self, new: PeerState) -> anyhow::Result<()> {
        if self.has_set_peers && new == self.state.peers {
            return Ok(());
        }
        let peers = &self.services.peers;
        if let Some(identity) = new.identity().filter(|own| self.state.peers.identity() != Some(*own)) {
            peers.set_identity(identity, &self.pod.roots)?;
        }
        peers.set_rosters(self.pod.uid.clone(), new.rosters.clone());
        let mut groups = new.replicas.as_ref().map(|(groups, _)| groups.clone()).unwrap_or_default();
        match &new.sharing {
            None => {
                peers.set_groups(groups, None);
                self.objects.hold(Holdings::alone(), true).await;
            }
            Some((Sharing { groups: shared, view, is_settled }, identity)) => {
                let slots = peers::slots_of(shared.get(&view.route).map_or(&[], Vec::as_slice), &identity.uid);
                groups.extend(shared.clone());
                peers.set_groups(groups, Some(view.route.clone()));
                let holdings = Holdings { group: Some((identity.uid.clone(), view.route.clone())), slots };
                self.objects.hold(holdings, *is_settled).await;
            }
        }
        self.state.peers = new;
        self.has_set_peers = true;
        Ok(())
    }

    /// Purges that name a route did not come here for the hosts that it is only now bringing.
    fn forget_gained_hosts(&self, had: Option<&Vec<HostPattern>>, route: &Route) {
        let is_new = |host: &&HostPattern| had.is_none_or(|had| !had.contains(host));
        let gained: Vec<_> = route.hosts.iter().filter(is_new).cloned().collect();
        if !had.is_some_and(Vec::is_empty) && (route.hosts.is_empty() || !gained.is_empty()) {
            drop(self.invalidator.invalidate(Selection {
                hosts: gained,
                kind: Kind::Housekeeping,
                ..Selection::hard(vec![Target::All])
            }));
        }
    }

    /// Puts each of the `assigned` routes in force, or else [what stands in for it](routes).
    fn set_routes(&mut self, assigned: Vec<AssignedRoute>) {
        let earlier = std::mem::take(&mut self.state.routes);
        let mut in_force = Vec::new();
        self.answers.clear();
        for offered in &assigned {
            let Verdict { answer, running } = routes::judge(offered, &earlier, &self.pod.upstreams);
            if let Err(fault) = &answer {
                tracing::error!("keeping the last good version of a route, or else only proxying its hosts: {fault}");
            }
            self.answers.insert(offered.revision.clone(), answer);
            let Some(Running { source, route }) = running else { continue };
            if !routes::is_placeholder(&source) {
                let before = routes::last_good(&source.name, &earlier);
                let before = before.and_then(|before| routes::validate(before, &self.pod.upstreams).ok());
                self.forget_gained_hosts(before.as_ref().map(|before| &before.hosts), &route);
            }
            self.state.routes.push(source);
            in_force.push(route);
        }
        tracing::info!(routes = ?in_force.iter().map(|route| &route.name).collect::<Vec<_>>(), "routes applied");
        self.services.routing.set(in_force);
        // The saved routes must not get ahead of the disk's forgetting.
        self.is_tainted = true;
        metrics::CONFIG_REJECTED.with_label_values(&["routes"]).set(self.answers.values().any(Result::is_err).into());
        self.offered = Some(assigned);
    }
}
