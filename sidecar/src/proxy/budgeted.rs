//! Lets a request into the engine when there is memory for it. A direct hit and a purge never come this way.

use std::sync::Arc;

use http::Response;

use super::answered_locally;
use crate::body::Body;
use crate::engine::{Admitted, Pipeline, Relay, RelayedHead};
use crate::memory;
use crate::origin::{Caller, Received};

/// The same as [`Pipeline::answer`], but the request may wait first, and may get a 503.
pub async fn answer(pipeline: &Pipeline, admitted: Admitted, body: Body, caller: &Arc<Caller>) -> Response<Body> {
    match memory::admit_request().await {
        Ok(_room) => pipeline.answer(admitted, body, caller).await,
        Err(exhausted) => answered_locally(exhausted.response()),
    }
}

/// The same for [`Pipeline::relay`].
pub async fn relay(
    pipeline: &Pipeline,
    relay: Relay,
    caller: &Arc<Caller>,
    is_wanted: impl Fn() -> bool,
) -> Received<RelayedHead> {
    match memory::admit_request().await {
        Ok(_room) => pipeline.relay(relay, caller, is_wanted).await,
        Err(exhausted) => Received::Parsed(answered_locally(exhausted.response())),
    }
}
