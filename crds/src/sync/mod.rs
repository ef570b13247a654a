//! The protocol between the operator and a sidecar: lines of JSON on one TLS stream.
//!
//! The sidecar opens with [`Hello`]. The operator then sends the whole [`Assignment`], whenever the assignment changes
//! and at every heartbeat. The sidecar answers each assignment with a whole [`Report`], and also sends a report when it
//! has purges to relay. Every message is whole, so nothing needs repair after a reconnect.
//!
//! Sidecars outlive upgrades of the operator, so the operator accepts every version up to its own. Unknown fields of a
//! message are ignored, and missing fields are empty. Unknown fields of a spec are not ignored: a sidecar refuses a
//! route that it does not fully understand, and drops every response for such a purge. That is why sidecars are sent a
//! [`SidecarRouteSpec`] or a [`SidecarPurgeSpec`], which leave out the fields that only the operator reads.

mod messages;
mod specs;
mod stream;

pub use self::messages::{
    AUDIENCE, AssignedPurge, AssignedRoute, Assignment, Cursor, FromOperator, Hello, Identity, ListedPod, MAX_REPLICAS,
    Member, PEER_PORT, RELAY_PREFIX, Relay, Report, Revision, Roster, Sharing, VERSION, View, peer_name,
};
pub use self::specs::{SidecarPurgeSpec, SidecarRouteSpec};
pub use self::stream::{HEARTBEAT, Receiver, SILENCE, send};
