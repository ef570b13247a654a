//! The messages between the operator and a sidecar: lines of JSON on one TLS stream.
//!
//! The sidecar opens with [`Hello`]. The operator then sends the whole [`Assignment`], when it changes and at every
//! heartbeat. The sidecar answers each with a whole [`Report`], and also sends one when it has purges to relay. So a
//! reconnect needs no repair.
//!
//! Sidecars outlive upgrades of the operator, which therefore takes every version up to its own. Unknown fields of a
//! message are ignored, and missing ones are empty. Unknown fields of a spec are not ignored: a sidecar refuses a route
//! that it does not fully understand, and for such a purge it drops everything.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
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
pub const PEER_PORT: u16 = 6191;
/// How often the operator repeats an assignment.
pub const HEARTBEAT: Duration = Duration::from_secs(10);
/// A stream that is silent for this long is dead.
pub const SILENCE: Duration = Duration::from_secs(30);

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Hello {
    pub version: u32,
    pub token: String,
    pub report: Report,
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum FromOperator {
    Assigned(Box<Assignment>),
    /// This replica does not lead; another connection may reach the one that does.
    Standby,
    /// Why the operator is closing the stream.
    Refused(String),
}

/// What one sidecar must do. It applies the purges before the routes.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Assignment {
    /// In order of precedence.
    pub routes: Vec<AssignedRoute>,
    /// Purges that the sidecar has not acknowledged.
    pub purges: Vec<AssignedPurge>,
    /// It cannot be told what the sidecar has missed, so that must drop every response.
    pub is_lost: bool,
    /// Where the sidecar is once it has applied the purges. `None` if there are more to come.
    pub cursor: Option<Cursor>,
    /// The acknowledged purges that the sidecar must go on reporting. It may forget the others.
    pub remembered: Vec<Revision>,
    /// One of the routes selects other pods too.
    pub has_replicas: bool,
    /// The name of the last [`Relay`] that has been taken over.
    pub relayed: Option<String>,
    /// Those of [`Report::awaited`] that are Complete.
    pub completed: Vec<String>,
    /// Both are there if any of the routes is shared.
    pub sharing: Option<Sharing>,
    pub identity: Option<Identity>,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Sharing {
    /// The members of each shared route, by its name.
    pub groups: BTreeMap<String, Vec<Member>>,
    pub view: View,
    /// Every pod has let go of the objects that the view gives to another.
    pub is_settled: bool,
}

/// Names the route over whose pods objects hash, and the set of those pods.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct View {
    pub route: String,
    pub owners: String,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Member {
    /// Of the pod.
    pub uid: String,
    pub address: SocketAddr,
    /// The same for pods of one version of the application.
    pub template: String,
    pub takes_pages: bool,
    pub takes_objects: bool,
}

/// What a sidecar proves its pod to its peers with, in PEM.
#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub struct Identity {
    pub uid: String,
    pub certificate: String,
    pub key: String,
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Identity").field("uid", &self.uid).finish_non_exhaustive()
    }
}

/// The name in a pod's certificate.
pub fn peer_name(uid: &str) -> String {
    format!("{uid}.peer.pannier.internal")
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
    pub traceparent: Option<String>,
    /// A [`crate::purge::CachePurgeSpec`].
    pub spec: Value,
}

/// What a sidecar made of its latest assignment.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Report {
    pub routes: BTreeMap<Revision, Result<(), String>>,
    /// `Ok` acknowledges the purge, with the number of entries that it reached.
    pub purges: BTreeMap<Revision, Result<u64, String>>,
    /// How many assignments it has answered on this stream.
    pub answered: u64,
    /// It has applied all purges before this place. `None` for a sidecar that has nothing to catch up on.
    pub cursor: Option<Cursor>,
    pub relay: Option<Relay>,
    /// The names of relays whose completion someone waits for.
    pub awaited: Vec<String>,
    /// It holds no objects that this view gives to another.
    pub view: Option<View>,
}

/// A place in a namespace's ledger of purges.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Cursor {
    pub ledger: String,
    pub position: u64,
}

/// Starts the name of a relay, and 32 hexadecimal digits follow.
pub const RELAY_PREFIX: &str = "relay-";

/// Purges that a sidecar has had over HTTP, for the other replicas.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Relay {
    pub name: String,
    /// Of the first few of them.
    #[serde(default)]
    pub traceparents: Vec<String>,
    /// A [`crate::purge::CachePurgeSpec`].
    pub spec: Value,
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
