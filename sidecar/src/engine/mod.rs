//! The cache engine: it answers requests, carries out purges and refreshes pages.
//!
//! Start with [`phases`], which takes a request through its life. This file only builds the parts, and hands each part
//! the others that it uses. No part imports a part that is built after it.

mod admit;
mod collapse;
mod compress;
mod deliver;
mod discovery;
mod esi;
mod fetch;
#[cfg(test)]
mod fixtures;
mod flights;
mod invalidate;
pub mod jobs;
pub mod local;
mod lookup;
mod pass;
mod peer_copy;
mod phases;
mod purge;
mod refresh;
mod relay;
mod report;
mod request;
mod resume;
mod sampling;
mod shareable;
mod slices;
mod source;
mod unshared;
mod unsliceable;

use std::sync::Arc;

use self::collapse::Collapser;
use self::compress::Compressor;
use self::deliver::Delivery;
pub use self::deliver::{DirectHit, RelayedHead, partial};
pub use self::discovery::Discovery;
use self::esi::Assembler;
pub use self::esi::stored_includes;
use self::fetch::{Fetcher, Keeper};
use self::flights::Flights;
pub use self::invalidate::Invalidator;
use self::pass::Passer;
pub use self::phases::{Admitted, Pipeline};
pub use self::purge::{Journal, Order, Outbox, PurgeError, Purger, Reach, Refresh, RelayNews};
pub use self::refresh::{OWN_USER_AGENT, Refresher};
pub use self::relay::Relay;
pub use self::report::{Activity, Outcome, PopularPage};
use self::shareable::ShareablePages;
use self::slices::Slicer;
use crate::config::Routing;
use crate::origin::Origin;
use crate::peers::Peers;
use crate::peers::notices::Notices;
use crate::scheduler::Scheduler;
use crate::store::Store;

/// What the engine is built on. The APIs, warm-up and sync read from these services too.
#[derive(Clone)]
pub struct Services {
    pub routing: Arc<Routing>,
    pub store: Arc<Store>,
    pub origin: Arc<Origin>,
    pub peers: Arc<Peers>,
    pub scheduler: Arc<Scheduler>,
    pub activity: Arc<Activity>,
    pub discovery: Arc<Discovery>,
}

/// The three things that the engine does for the rest of the sidecar.
pub struct Engine {
    pub pipeline: Arc<Pipeline>,
    pub purger: Arc<Purger>,
    pub refresher: Arc<Refresher>,
}

/// Builds the engine's parts. Only an injected sidecar has an `outbox`, through which its purges reach other replicas.
pub fn start(services: &Services, journal: Journal, outbox: Option<Arc<Outbox>>) -> Engine {
    let Services { routing, store, origin, peers, scheduler, activity, discovery } = services;
    let flights = Flights::new();
    let shareable = Arc::new(ShareablePages::default());
    let compressor = Compressor::start(store.clone());
    let invalidator = Invalidator::new(routing.clone(), store.clone());
    let delivery = Delivery { origin: origin.clone(), compressor: compressor.clone() };
    let keeper = Keeper {
        store: store.clone(),
        peers: peers.clone(),
        compressor,
        invalidator: invalidator.clone(),
        shareable: shareable.clone(),
        discovery: discovery.clone(),
        activity: activity.clone(),
    };
    let fetcher = Arc::new(Fetcher {
        store: store.clone(),
        origin: origin.clone(),
        peers: peers.clone(),
        flights: flights.clone(),
        shareable: shareable.clone(),
        keeper,
    });
    let collapser = Collapser { store: store.clone(), flights, fetcher: fetcher.clone() };
    let refresher = Arc::new(Refresher {
        routing: routing.clone(),
        store: store.clone(),
        scheduler: scheduler.clone(),
        shareable: shareable.clone(),
        collapser: collapser.clone(),
        delivery: delivery.clone(),
        invalidator: invalidator.clone(),
        discovery: discovery.clone(),
        activity: activity.clone(),
    });
    let slicer = Arc::new(Slicer {
        store: store.clone(),
        unsliceable: Default::default(),
        has_sliced: false.into(),
        shareable: shareable.clone(),
        collapser: collapser.clone(),
        refresher: refresher.clone(),
        delivery: delivery.clone(),
        invalidator: invalidator.clone(),
    });
    let pipeline = Arc::new(Pipeline {
        routing: routing.clone(),
        store: store.clone(),
        passer: Passer {
            origin: origin.clone(),
            routing: routing.clone(),
            invalidator: invalidator.clone(),
            notices: Notices::new(peers.clone()),
        },
        assembler: Assembler {
            routing: routing.clone(),
            store: store.clone(),
            delivery: delivery.clone(),
            activity: activity.clone(),
            patience: origin.timeouts.header,
            assembled: Default::default(),
        },
        collapser,
        slicer,
        refresher: refresher.clone(),
        delivery,
        activity: activity.clone(),
        sampling: Default::default(),
    });
    let purger = Arc::new(Purger {
        routing: routing.clone(),
        store: store.clone(),
        scheduler: scheduler.clone(),
        activity: activity.clone(),
        journal,
        outbox,
    });
    Engine { pipeline, purger, refresher }
}
