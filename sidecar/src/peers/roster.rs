//! Lists every pod of some routes, including the pods that cannot be asked anything.
//!
//! There are two sources. A route's *group* has the pods that can be reached, with their addresses. Its *roster* has the
//! name of every pod that the route selects. An operator of version 0.1.0 sends no rosters, and then a pod goes by its UID.

use std::collections::{BTreeMap, BTreeSet};

use pannier_crds::sync::{MAX_REPLICAS, Member, Roster};

use super::{Groups, Peers};

pub(super) const NO_ADDRESS: &str = "it has no address yet";

/// The roster of each route, by the route's name.
pub type Rosters = BTreeMap<String, Roster>;

/// Another pod that is on some of this pod's routes.
#[derive(Clone, Debug, PartialEq)]
pub struct Replica {
    /// The pod's name, or its UID if the operator has not given the name.
    pub name: String,
    /// The routes that both pods are on, of those that were asked for.
    pub routes: Vec<String>,
    /// Where the pod's sidecar is, or else why the sidecar cannot be asked.
    pub member: Result<Member, String>,
}

/// This pod's UID, and the rosters of its routes.
#[derive(Default)]
pub(super) struct Known {
    own_uid: String,
    rosters: Rosters,
}

impl Peers {
    pub fn set_rosters(&self, own_uid: String, rosters: Rosters) {
        self.known.store(Known { own_uid, rosters }.into());
    }

    /// The name of this pod. A sidecar that runs alone goes by the name of its host.
    pub fn own_name(&self) -> String {
        let known = self.known.load();
        let listed = known.rosters.values().find_map(|roster| roster.pods.get(&known.own_uid)).map(|pod| &pod.name);
        let uid = Some(&known.own_uid).filter(|uid| !uid.is_empty());
        listed.or(uid).cloned().or_else(|| std::env::var("HOSTNAME").ok()).unwrap_or_else(|| "pannier".into())
    }

    /// The other pods of `routes`, each once, in the order of their names.
    pub fn replicas(&self, routes: &[String]) -> Vec<Replica> {
        let known = self.known.load();
        list(routes, &self.groups.load(), &known.rosters, &known.own_uid)
    }

    /// Those of `routes` that have too many pods for the operator to list, each with its number of pods.
    pub fn unlisted(&self, routes: &[String]) -> Vec<(String, usize)> {
        let (known, groups) = (self.known.load(), self.groups.load());
        let unlisted = |route: &String| {
            let roster = known.rosters.get(route).filter(|_| !groups.contains_key(route))?;
            (roster.size > MAX_REPLICAS).then(|| (route.clone(), roster.size))
        };
        routes.iter().filter_map(unlisted).collect()
    }
}

fn list(routes: &[String], groups: &Groups, rosters: &Rosters, own_uid: &str) -> Vec<Replica> {
    let mut by_uid = BTreeMap::<&String, Replica>::new();
    for route in routes {
        let members = groups.get(route).map_or(&[][..], Vec::as_slice);
        let listed = rosters.get(route).map(|roster| &roster.pods);
        let mut uids: BTreeSet<_> = members.iter().map(|member| &member.uid).collect();
        uids.extend(listed.into_iter().flat_map(BTreeMap::keys));
        for uid in uids.into_iter().filter(|uid| *uid != own_uid) {
            let pod = listed.and_then(|pods| pods.get(uid));
            let replica = by_uid.entry(uid).or_insert_with(|| Replica {
                name: pod.map_or(uid, |pod| &pod.name).clone(),
                routes: Vec::new(),
                member: Err(pod.and_then(|pod| pod.absence.clone()).unwrap_or_else(|| NO_ADDRESS.into())),
            });
            // The first route is the one under which the pod is asked, so that route must have the pod as a member.
            match members.iter().find(|member| member.uid == *uid).filter(|_| replica.member.is_err()) {
                Some(member) => {
                    replica.member = Ok(member.clone());
                    replica.routes.insert(0, route.clone());
                }
                None => replica.routes.push(route.clone()),
            }
        }
    }
    let mut replicas: Vec<_> = by_uid.into_values().collect();
    replicas.sort_by(|a, b| a.name.cmp(&b.name));
    replicas
}
