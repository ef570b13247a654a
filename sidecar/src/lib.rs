//! Pannier's HTTP cache. The `pannier` binary is the interface; this library is its inside.
//!
//! Dependencies point one way: [`commands`] wire [`proxy`], [`api`] and [`sync`] to the [`engine`], which decides with
//! [`policy`] and [`config`], keeps responses in the [`store`], and fetches through [`origin`].

pub mod api;
pub mod body;
pub mod clock;
pub mod commands;
pub mod config;
pub mod engine;
pub mod origin;
pub mod policy;
pub mod proxy;
pub mod store;
pub mod sync;
