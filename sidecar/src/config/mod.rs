//! The sidecar's configuration: its routes and tokens, and the files that they come from.

pub mod file;
mod routes;
mod routing;
pub mod tokens;
pub mod wait0;
pub mod watched;

pub use self::routes::{Defaults, Routes, Rule, Site};
pub use self::routing::Routing;
