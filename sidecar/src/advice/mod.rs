//! Why requests miss, and which route would hit more. This only ever advises: no route changes by itself.
//!
//! 1. [`sampling`] keeps a bounded sample of each route's requests, in which every value is a keyed hash.
//! 2. [`inference`] compares the sampled responses, and writes a [`Summary`] that has only names, paths and counts.
//! 3. [`report`] turns the summary, of one replica or of all, into the advice.

mod inference;
pub mod report;
pub mod sampling;
mod signs;
mod summary;

pub use self::inference::summarize;
pub use self::summary::Summary;
