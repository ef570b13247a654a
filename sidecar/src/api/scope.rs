//! The routes that a caller may be told about.

use crate::config::Routes;

pub enum RouteScope {
    /// For a caller of this pod's own APIs.
    All,
    /// For another replica: the routes that both pods are on.
    Only(Vec<String>),
}

impl RouteScope {
    pub fn includes(&self, route: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(routes) => routes.iter().any(|name| name == route),
        }
    }

    /// Whether the caller may be told about every route of this pod, and so about the pod as a whole.
    pub fn includes_all(&self, routes: &Routes) -> bool {
        routes.sites().all(|(site, _)| self.includes(&site.route))
    }
}
