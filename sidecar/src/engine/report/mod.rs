//! The last phase: saying what the cache did, in response headers, on spans, in metrics and to the APIs.

mod activity;
mod outcome;
mod popular;
pub mod wait0;

pub use self::activity::Activity;
pub use self::outcome::{CACHE_NAME, Forward, Outcome};
pub use self::popular::PopularPage;
