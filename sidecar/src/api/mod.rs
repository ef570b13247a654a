//! Pannier's own HTTP APIs, each a thin translation onto the engine.

pub mod admin;
pub mod tavern;
