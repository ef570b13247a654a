//! The names under which routes and purges are sent to sidecars, answered, and entered in the ledger.
//!
//! Ledgers and the disks of sidecars store these names as text, so the text forms never change.

use std::fmt;

use kube::Resource;
use serde::{Deserialize, Serialize};

use super::object::{generation, uid};

/// Names one generation of one route or purge. Its text is `uid/generation`.
#[derive(Clone, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(transparent)]
pub struct Revision(String);

impl Revision {
    /// The revision that `object` has now.
    pub fn of(object: &impl Resource) -> Self {
        Self(format!("{}/{}", uid(object), generation(object)))
    }

    /// The revision that a sidecar has named in a report.
    pub fn from_report(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Names one generation of a purge, as limited to some hosts on one pod. Its text is `uid/generation host,host`.
///
/// The hosts are part of the name because a sidecar's answer says nothing about hosts that a route has gained since.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct ScopedRevision {
    pub revision: Revision,
    /// The host patterns, sorted. With no patterns, the purge covers every host.
    pub hosts: Vec<String>,
}

impl ScopedRevision {
    /// Reads the name of a purge that a sidecar has answered. The name may come from an earlier leader, and the purge
    /// may be deleted by now. Returns `None` for a text that no operator sends.
    pub fn from_report(text: &str) -> Option<Self> {
        let (revision, hosts) = text.split_once(' ')?;
        let hosts = hosts.split_terminator(',').map(String::from).collect();
        Some(Self { revision: Revision::from_report(revision), hosts })
    }
}

impl fmt::Display for ScopedRevision {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.revision, self.hosts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::purge;

    #[test]
    fn a_scoped_revision_keeps_the_text_that_sidecars_have_stored() {
        for (hosts, text) in [(&[][..], "x/1 "), (&["*.a.test", "b.test"], "x/1 *.a.test,b.test")] {
            let hosts = hosts.iter().map(ToString::to_string).collect();
            let scoped = ScopedRevision { revision: Revision::of(&*purge("x", &[])), hosts };
            assert_eq!(scoped.to_string(), text);
            assert_eq!(ScopedRevision::from_report(text), Some(scoped));
        }
    }
}
