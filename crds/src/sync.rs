//! The messages between the operator and a sidecar: lines of JSON on one TLS stream.
//!
//! The sidecar opens with [`Hello`]. The operator then sends the whole [`Assignment`], when it changes and at every
//! heartbeat, and the sidecar answers each with a whole [`Report`], so a reconnect needs no repair.
//!
//! Unknown fields of a message are ignored; unknown fields of a spec are not, so a sidecar refuses
//! a route or purge that it does not fully understand.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;
use tokio_util::codec::{FramedRead, LinesCodec};

/// The version of these messages.
pub const VERSION: u32 = 1;
/// The audience of the service-account token with which a sidecar proves which pod it is.
pub const AUDIENCE: &str = "pannier.dev/sync";
/// How often the operator repeats an assignment.
pub const HEARTBEAT: Duration = Duration::from_secs(10);
/// A stream that is silent for this long is dead.
pub const SILENCE: Duration = Duration::from_secs(30);

#[derive(Deserialize, Serialize)]
pub struct Hello {
    pub version: u32,
    pub token: String,
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum FromOperator {
    Assigned(Assignment),
    /// Why the operator is closing the stream.
    Refused(String),
}

/// What one sidecar must do. It applies the purges before the routes.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Assignment {
    /// In order of precedence.
    pub routes: Vec<AssignedRoute>,
    /// Purges that the sidecar has not acknowledged.
    pub purges: Vec<AssignedPurge>,
}

/// Names one generation of one object.
pub type Revision = String;

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct AssignedRoute {
    pub name: String,
    pub revision: Revision,
    /// A [`crate::route::CacheRouteSpec`].
    pub spec: Value,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct AssignedPurge {
    pub name: String,
    pub revision: Revision,
    /// The host patterns that the purge is limited to; empty for any host.
    pub hosts: Vec<String>,
    /// A [`crate::purge::CachePurgeSpec`].
    pub spec: Value,
}

/// What a sidecar made of its latest assignment.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Report {
    pub routes: BTreeMap<Revision, Result<(), String>>,
    /// `Ok` acknowledges the purge, with the number of entries that it reached.
    pub purges: BTreeMap<Revision, Result<u64, String>>,
}

/// The reading half of a stream.
pub struct Receiver<R>(FramedRead<R, LinesCodec>);

impl<R: AsyncRead + Unpin> Receiver<R> {
    /// A message over `limit` bytes is an error.
    pub fn new(stream: R, limit: usize) -> Self {
        Self(FramedRead::new(stream, LinesCodec::new_with_max_length(limit)))
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let line = timeout(SILENCE, self.0.next()).await?.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(serde_json::from_str(&line.map_err(io::Error::other)?)?)
    }
}

pub async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    timeout(SILENCE, async {
        stream.write_all(&line).await?;
        stream.flush().await
    })
    .await?
}
