//! The messages of the protocol. Their field names are the wire format, so a field may be added but never renamed.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The version of these messages.
pub const VERSION: u32 = 1;
/// The audience of the service-account token with which a sidecar proves which pod it is.
pub const AUDIENCE: &str = "pannier.dev/sync";
/// The port on which a sidecar listens for the sidecars of other replicas.
pub const PEER_PORT: u16 = 6191;
/// The most pods that a route may have for its sidecars to tell each other of writes.
pub const MAX_REPLICAS: usize = 128;

/// The first message on a stream, which the sidecar sends.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Hello {
    /// The sidecar's [`VERSION`].
    pub version: u32,
    /// The pod's service-account token for [`AUDIENCE`].
    pub token: String,
    /// What the sidecar has applied so far. The first assignment builds on this report.
    pub report: Report,
}

/// Any message that the operator sends.
#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum FromOperator {
    /// What the sidecar must do now.
    Assigned(Box<Assignment>),
    /// This replica of the operator does not lead. Another connection may reach the leader.
    Standby,
    /// Why the operator is closing the stream.
    Refused(String),
}

/// What one sidecar must do. The sidecar applies the purges before the routes.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Assignment {
    /// The routes that select the pod, in order of precedence.
    pub routes: Vec<AssignedRoute>,
    /// The purges that the sidecar has not acknowledged.
    pub purges: Vec<AssignedPurge>,
    /// The operator cannot tell which purges the sidecar has missed, so the sidecar must drop every response.
    pub is_lost: bool,
    /// The sidecar's place in the ledger once it has applied the purges. `None` if more purges are to come.
    pub cursor: Option<Cursor>,
    /// The acknowledged purges that the sidecar must go on reporting. The sidecar may forget the others.
    pub remembered: Vec<Revision>,
    /// At least one of the routes selects other pods too.
    pub has_replicas: bool,
    /// The name of the last [`Relay`] that the operator has taken over.
    pub relayed: Option<String>,
    /// The name of the last [`Relay`] for which the API server has refused to create a purge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused: Option<String>,
    /// The relays in [`Report::awaited`] whose purges are Complete.
    pub completed: Vec<String>,
    /// The pods with which this pod is one cache. It is present if any of the routes is shared.
    pub sharing: Option<Sharing>,
    /// The pods of each route that is not shared, by the route's name. A sidecar tells them of the pages that a write
    /// has changed. A route is left out if it has only one pod, or more than [`MAX_REPLICAS`].
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub replicas: BTreeMap<String, Vec<Member>>,
    /// Every pod of each route, by the route's name. A sidecar names them when it reports on all replicas.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub rosters: BTreeMap<String, Roster>,
    /// The certificate that the sidecar shows to other pods. It is present whenever `sharing` or `replicas` name any.
    pub identity: Option<Identity>,
}

/// The pods with which a pod shares its pages and its objects.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Sharing {
    /// The members of each shared route, by the route's name.
    pub groups: BTreeMap<String, Vec<Member>>,
    /// The pods over which objects are spread now.
    pub view: View,
    /// Every pod has let go of the objects that the view gives to another pod.
    pub is_settled: bool,
}

/// Names one set of pods over which objects are spread. Pods with equal views agree on the owner of every object.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct View {
    /// The name of the route that selects the pods.
    pub route: String,
    /// A hash of the pods' UIDs.
    pub owners: String,
}

/// One pod of a route.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Member {
    /// The pod's UID.
    pub uid: String,
    /// Where the pod's sidecar listens for its peers.
    pub address: SocketAddr,
    /// A text that is the same for all pods of one version of the application.
    pub template: String,
    /// Whether the pod owns a share of the route's pages.
    pub takes_pages: bool,
    /// Whether the pod owns a share of the route's objects.
    pub takes_objects: bool,
}

/// The pods that a route selects, whether or not they can be reached.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Roster {
    /// How many pods the route selects.
    pub size: usize,
    /// The pods by their UIDs. If a route that is not shared has more than [`MAX_REPLICAS`], this is only the pod that
    /// gets the roster.
    pub pods: BTreeMap<String, ListedPod>,
}

/// One pod in a [`Roster`].
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct ListedPod {
    /// The pod's name.
    pub name: String,
    /// Why the pod is not a [`Member`] of the route, as a clause such as "it has no sidecar".
    #[serde(skip_serializing_if = "Option::is_none")]
    pub absence: Option<String>,
}

/// The certificate and key with which a sidecar proves to its peers which pod it is.
#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub struct Identity {
    /// The pod's UID.
    pub uid: String,
    /// The certificate for the pod's [`peer_name`], in PEM.
    pub certificate: String,
    /// The private key, in PEM. `Debug` leaves it out.
    pub key: String,
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Identity").field("uid", &self.uid).finish_non_exhaustive()
    }
}

/// The host name in the certificate of the pod with this UID.
pub fn peer_name(uid: &str) -> String {
    format!("{uid}.peer.pannier.internal")
}

/// Names one version of a route or a purge. Only the operator knows the form; a sidecar repeats the text in its
/// reports.
pub type Revision = String;

/// A route that a sidecar must run.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct AssignedRoute {
    /// The name of the `CacheRoute`.
    pub name: String,
    /// The key under which the sidecar answers, in [`Report::routes`].
    pub revision: Revision,
    /// A `SidecarRouteSpec`. It stays JSON here, so that a spec that a sidecar cannot read does not spoil the message.
    pub spec: Value,
}

/// A purge that a sidecar must apply.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct AssignedPurge {
    /// The name of the `CachePurge`.
    pub name: String,
    /// The key under which the sidecar answers, in [`Report::purges`].
    pub revision: Revision,
    /// The host patterns that the purge is limited to. With no patterns, the purge covers every host.
    pub hosts: Vec<String>,
    /// The W3C trace context under which the sidecar records its span for the purge.
    pub traceparent: Option<String>,
    /// A `SidecarPurgeSpec`. It stays JSON here, so that a spec that a sidecar cannot read does not spoil the message.
    pub spec: Value,
}

/// What a sidecar made of its latest assignment.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Report {
    /// For each route, whether the sidecar runs the route, or else why not.
    pub routes: BTreeMap<Revision, Result<(), String>>,
    /// The answer to each purge. `Ok` acknowledges the purge, with the number of entries that the purge reached.
    pub purges: BTreeMap<Revision, Result<u64, String>>,
    /// How many assignments the sidecar has answered on this stream.
    pub answered: u64,
    /// The sidecar has applied every purge before this place in the ledger. `None` if the sidecar has no place yet.
    pub cursor: Option<Cursor>,
    /// The next batch of purges for the operator to take over.
    pub relay: Option<Relay>,
    /// The names of the relays whose completion a client is waiting for.
    pub awaited: Vec<String>,
    /// The view that the sidecar has applied: the sidecar holds no object that this view gives to another pod.
    pub view: Option<View>,
    /// The sidecar can read a route's `cdn`, and prepares its responses for that CDN. Version 0.1.0 cannot.
    pub knows_cdns: bool,
    /// The sidecar can read a route's `warmup.popular`. Version 0.1.0 cannot.
    pub knows_popular: bool,
}

/// A place in a namespace's ledger, which is the operator's ordered list of the namespace's purges.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Cursor {
    /// The ledger's ID, which is empty if the namespace had no ledger yet.
    pub ledger: String,
    /// How many purges come before this place.
    pub position: u64,
}

/// The start of a relay's name. Thirty-two hexadecimal digits follow.
pub const RELAY_PREFIX: &str = "relay-";

/// A batch of purges that a sidecar has received over HTTP, which the operator passes on to the other replicas.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Relay {
    /// The name that the operator gives to the `CachePurge`, so that a relay that is sent twice is created once.
    pub name: String,
    /// The W3C trace contexts of the first few purges in the batch.
    #[serde(default)]
    pub traceparents: Vec<String>,
    /// A `SidecarPurgeSpec` that selects all that the batch does.
    pub spec: Value,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Whether `actual` has every field of `expected`, with the same value. Readers ignore any further fields.
    fn includes(actual: &Value, expected: &Value) -> bool {
        match expected {
            Value::Object(fields) => {
                fields.iter().all(|(name, value)| actual.get(name).is_some_and(|field| includes(field, value)))
            }
            Value::Array(items) => items.iter().enumerate().all(|(index, item)| includes(&actual[index], item)),
            _ => actual == expected,
        }
    }

    /// The message is as version 0.1.0 spells it. Do not edit it: sidecars of that version are still running.
    #[test]
    fn an_assignment_keeps_the_field_names_that_released_sidecars_read() {
        let member = json!({"uid": "u", "address": "10.0.0.1:6191", "template": "t", "takes_pages": true, "takes_objects": true});
        let released = json!({"assigned": {
            "routes": [{"name": "shop", "revision": "r/1", "spec": {"shared": true}}],
            "purges": [{"name": "p", "revision": "p/1 a", "hosts": ["a"], "traceparent": "00", "spec": {"all": true}}],
            "is_lost": true,
            "cursor": {"ledger": "l", "position": 7},
            "remembered": ["q/1 "],
            "has_replicas": true,
            "relayed": "relay-1",
            "completed": ["relay-0"],
            "sharing": {"groups": {"shop": [member]}, "view": {"route": "shop", "owners": "ff"}, "is_settled": true},
            "identity": {"uid": "u", "certificate": "c", "key": "k"},
        }});
        let sent = json!(FromOperator::deserialize(&released).unwrap());
        assert!(includes(&sent, &released), "{sent}");
    }
}
