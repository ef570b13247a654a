//! A few places for connections that there is no room for, so that a health check is answered under any load.
//!
//! A connection whose request has arrived gets a place only if that request is a probe. The others that get a place
//! have sent nothing yet, and the oldest of those gives way to the newest. The places are driven by the task that
//! accepts connections, so a probe does not queue behind the load, and a connection that gives way is closed at once.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::task::Context;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rustix::net::{RecvFlags, SendFlags};
use tokio::time::timeout;

use crate::overload::Exhausted;

const PLACES: usize = 32;
/// How long a connection may keep its place.
const STAY: Duration = Duration::from_secs(10);
/// What the kubelet, Prometheus and the `preStop` hook ask for.
const PROBES: [&str; 4] = ["/health", "/ready", "/metrics", "/drain"];

pub fn is_probe(path: &str) -> bool {
    PROBES.contains(&path)
}

#[derive(Default)]
pub struct SparePlaces(VecDeque<Place>);

struct Place {
    is_known_probe: bool,
    served: BoxFuture<'static, ()>,
}

impl SparePlaces {
    /// Has `serve` answer the connection from a spare place, or else refuses it.
    pub fn offer<S: AsFd, F>(&mut self, stream: S, exhausted: Exhausted, serve: impl FnOnce(S) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let is_known_probe = match peek_path(&stream) {
            Some(path) if !is_probe(&path) => {
                let _ = rustix::net::send(&stream, exhausted.last_words().as_bytes(), SendFlags::NOSIGNAL);
                return;
            }
            path => path.is_some(),
        };
        if self.0.len() >= PLACES {
            self.0.remove(self.0.iter().position(|place| !place.is_known_probe).unwrap_or(0));
        }
        self.0.push_back(Place { is_known_probe, served: timeout(STAY, serve(stream)).map(drop).boxed() });
    }

    pub fn drive(&mut self, cx: &mut Context) {
        self.0.retain_mut(|place| place.served.as_mut().poll(cx).is_pending());
    }
}

/// The path that the connection asks for, if it has sent all of that path or more than any probe's.
fn peek_path(stream: &impl AsFd) -> Option<String> {
    let mut start = [0; 32];
    let (count, _) = rustix::net::recv(stream, &mut start, RecvFlags::PEEK).ok()?;
    let text = String::from_utf8_lossy(&start[..count]);
    let mut words = text.split([' ', '?']).skip(1);
    let path = words.next()?;
    (words.next().is_some() || count == start.len()).then(|| path.into())
}
