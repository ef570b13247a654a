//! Moves a body from the origin into a fill at the origin's pace, whatever its readers do.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::sync::oneshot;

use crate::body::{self, Body};
use crate::store::{Entry, Feed, Fill};

/// How long a fill goes on with no reader. It ends the fetch of a body that would never end.
const GRACE: Duration = Duration::from_secs(10);

/// Calls `ended` with the entry, if there is one. What the fill could not take, be it trailers or the rest of a body
/// that has no room, is offered to the client whose request it was.
pub fn start(
    origin: Body,
    fill: Fill,
    ended: impl FnOnce(Option<Arc<Entry>>) + Send + 'static,
) -> oneshot::Receiver<Body> {
    let (offer, rest) = oneshot::channel();
    tokio::spawn(async move {
        let feed = fill.feed();
        ended(tokio::select! {
            biased;
            entry = pump(origin, fill, offer) => entry,
            () = abandoned(&feed) => None,
        });
    });
    rest
}

async fn pump(mut origin: Body, mut fill: Fill, offer: oneshot::Sender<Body>) -> Option<Arc<Entry>> {
    while !origin.is_end_stream()
        && let Some(frame) = origin.frame().await.transpose().ok()?
    {
        let Some(data) = frame.data_ref() else {
            let _ = offer.send(body::streamed(futures_util::stream::iter([Ok(frame)])));
            fill.discard();
            return None;
        };
        let Some(going_on) = fill.write(data).await else {
            let _ = offer.send(origin);
            return None;
        };
        fill = going_on;
    }
    drop(offer);
    fill.finish().await
}

async fn abandoned(feed: &Feed) {
    loop {
        feed.deserted().await;
        tokio::time::sleep(GRACE).await;
        if !feed.is_read() {
            return;
        }
    }
}
