//! The routes in force, which are swapped whole.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pannier_crds::route::Route;
use tokio::sync::watch;

use super::routes::Routes;
use crate::metrics::Requests;

pub struct Routing {
    routes: ArcSwap<Routes>,
    changes: watch::Sender<()>,
}

impl Routing {
    pub fn new(routes: Routes) -> Self {
        Self { routes: ArcSwap::from_pointee(routes), changes: watch::Sender::default() }
    }

    pub fn current(&self) -> Arc<Routes> {
        self.routes.load_full()
    }

    /// The same as [`Self::current`] for a short use. It is cheaper, because threads do not share a counter.
    pub fn borrow(&self) -> impl Deref<Target = Arc<Routes>> + use<> {
        self.routes.load()
    }

    /// Puts `routes` in force, which are in order of precedence. Stored responses stay.
    pub fn set(&self, routes: Vec<Route>) {
        let new = Arc::new(Routes::new(routes, self.routes.load().defaults.clone()));
        let old = self.routes.swap(Arc::clone(&new));
        for (site, _) in old.sites() {
            if new.sites().all(|(kept, _)| kept.route != site.route) {
                Requests::forget(&site.route);
            }
        }
        self.changes.send_replace(());
    }

    /// Is told each time that routes are set.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }
}
