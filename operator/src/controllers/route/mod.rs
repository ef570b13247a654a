//! The controller of `CacheRoute`s. It only reports: the sync server delivers the routes.

mod plan;
mod reconcile;

pub use self::reconcile::run;
