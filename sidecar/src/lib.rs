//! Pannier's HTTP cache. The `pannier` binary is the interface; this library is its inside.
//!
//! Dependencies point one way: [`commands`] wire [`proxy`], [`api`], [`sync`] and [`warmup`] to the [`engine`], which
//! decides with [`policy`] and [`config`], keeps responses in the [`store`], fetches through [`origin`], and leaves the
//! timing of its own fetches to the [`scheduler`].

pub mod advice;
pub mod api;
pub mod body;
mod boxed;
pub mod clock;
pub mod commands;
pub mod config;
pub mod descriptors;
pub mod engine;
pub mod guarded;
pub mod intake;
pub mod memory;
pub mod metrics;
pub mod objects;
pub mod origin;
pub mod overload;
pub mod peers;
pub mod policy;
pub mod proxy;
pub mod refusal;
pub mod scheduler;
pub mod spans;
pub mod state_file;
pub mod store;
pub mod sync;
mod takeover;
mod tcp;
pub mod transfer_coding;
pub mod warmup;
pub mod zero_copy;
