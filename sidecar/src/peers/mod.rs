//! The other replicas: who they are, which of them owns what, and requests to them over mutual TLS.

pub mod notices;
pub mod questions;
mod roster;
mod tls;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version, request};
use pannier_crds::sync::{Identity, Member, peer_name};
use parking_lot::Mutex;
use rustls::RootCertStore;
use tokio::time::{sleep, timeout};

pub use self::roster::{Replica, Rosters};
use self::tls::Credentials;
use crate::body::{self, Body};
use crate::origin::remove_hop_by_hop;
use crate::policy::object::SLOTS;
use crate::{metrics, spans};

/// The fields of a request to a peer: what it is for, the route, and the asker's pod.
pub const KIND: &str = "pannier-kind";
pub const ROUTE: &str = "pannier-route";
pub const ASKER: &str = "pannier-asker";
const NOT_A_MEMBER: &str = "it does not know this sidecar as a member";
/// How long a peer may be silent before it is pinged, and then how long it has to answer that.
const PING: Duration = Duration::from_secs(1);
/// How long a peer that failed is not asked for pages.
const SHUNNED: Duration = Duration::from_secs(5);

/// The members of each route, by the route's name.
pub type Groups = BTreeMap<String, Vec<Member>>;

#[derive(Default)]
pub struct Peers {
    credentials: ArcSwapOption<Credentials>,
    groups: Arc<ArcSwap<Groups>>,
    known: ArcSwap<roster::Known>,
    /// The route whose members share objects.
    objects_route: ArcSwapOption<String>,
    failed_at: Mutex<HashMap<String, Instant>>,
}

/// Rendezvous hashing: a change of members moves only the keys of those who came or went.
fn owner<'a>(members: impl Iterator<Item = &'a Member>, key: &[u8]) -> Option<&'a Member> {
    members.max_by_key(|member| *blake3::Hasher::new().update(member.uid.as_bytes()).update(key).finalize().as_bytes())
}

fn slot_owner(members: &[Member], slot: usize) -> Option<&Member> {
    owner(members.iter().filter(|member| member.takes_objects), &(slot as u32).to_be_bytes())
}

/// An error that tells the whole chain of causes, and has the kind of the innermost I/O error.
fn with_causes(error: &anyhow::Error) -> io::Error {
    let mut innermost = error.chain().find_map(|cause| cause.downcast_ref::<io::Error>());
    while let Some(inner) = innermost.and_then(|outer| outer.get_ref()?.downcast_ref()) {
        innermost = Some(inner);
    }
    io::Error::new(innermost.map_or(io::ErrorKind::Other, io::Error::kind), format!("{error:#}"))
}

/// The slots that the membership gives to the pod `uid`.
pub fn slots_of(members: &[Member], uid: &str) -> BTreeSet<usize> {
    (0..SLOTS).filter(|slot| slot_owner(members, *slot).is_some_and(|owner| owner.uid == uid)).collect()
}

impl Peers {
    pub fn set_identity(&self, identity: &Identity, roots: &RootCertStore) -> anyhow::Result<()> {
        self.credentials.store(Some(Arc::new(Credentials::new(identity, roots, Arc::clone(&self.groups))?)));
        Ok(())
    }

    pub fn set_groups(&self, groups: Groups, objects_route: Option<String>) {
        self.failed_at.lock().retain(|_, at| at.elapsed() < SHUNNED);
        self.groups.store(groups.into());
        self.objects_route.store(objects_route.map(Arc::new));
    }

    pub fn acceptor(&self) -> Option<tokio_rustls::TlsAcceptor> {
        Some(Arc::clone(&self.credentials.load().as_ref()?.server).into())
    }

    pub fn is_us(&self, member: &Member) -> bool {
        self.credentials.load().as_ref().is_some_and(|own| own.uid == member.uid)
    }

    pub fn member(&self, route: &str, uid: &str) -> Option<Member> {
        self.groups.load().get(route)?.iter().find(|member| member.uid == uid).cloned()
    }

    /// Whether `other` runs the same version of the application.
    pub fn is_alike(&self, route: &str, other: &Member) -> bool {
        self.groups.load().get(route).into_iter().flatten().any(|own| self.is_us(own) && own.template == other.template)
    }

    /// The peer to ask for a page, unless that is this replica or has just failed.
    pub fn page_owner(&self, route: &str, key: &str) -> Option<Member> {
        let groups = self.groups.load();
        let members = groups.get(route)?;
        let own = members.iter().find(|member| self.is_us(member))?;
        let owner = owner(
            members.iter().filter(|member| member.takes_pages && member.template == own.template),
            key.as_bytes(),
        )?;
        let has_failed = self.failed_at.lock().get(&owner.uid).is_some_and(|at| at.elapsed() < SHUNNED);
        (owner != own && !has_failed).then(|| owner.clone())
    }

    /// The route whose members share objects, and those members.
    pub fn object_group(&self) -> Option<(Arc<String>, Vec<Member>)> {
        let route = self.objects_route.load_full()?;
        let members = self.groups.load().get(&*route)?.clone();
        Some((route, members))
    }

    /// How many replicas share objects, leaving out those that have just failed.
    pub fn active_for_objects(&self) -> u64 {
        let failed_at = self.failed_at.lock();
        let is_active = |member: &&Member| {
            member.takes_objects && failed_at.get(&member.uid).is_none_or(|at| at.elapsed() >= SHUNNED)
        };
        self.object_group().map_or(1, |(_, members)| members.iter().filter(is_active).count() as u64)
    }

    /// With the route, unless it is this replica.
    pub fn slot_owner(&self, slot: usize) -> Option<(Arc<String>, Member)> {
        let (route, groups) = (self.objects_route.load_full()?, self.groups.load());
        let owner = slot_owner(groups.get(&*route)?, slot).filter(|owner| !self.is_us(owner))?;
        Some((route, owner.clone()))
    }

    /// Waits for the response's head for as long as the peer answers pings. Its body may stand still for `idle`.
    pub async fn send(
        &self,
        to: &Member,
        route: &str,
        kind: &'static str,
        head: request::Parts,
        body: Body,
        idle: Duration,
    ) -> io::Result<Response<Body>> {
        let gone = async {
            loop {
                sleep(PING).await;
                let ping = self.request(to, route, "ping", Request::new(()).into_parts().0, Body::default(), PING);
                if !timeout(PING, ping).await.is_ok_and(|pong| pong.is_ok()) {
                    return io::Error::from(io::ErrorKind::TimedOut);
                }
            }
        };
        let response = tokio::select! {
            response = self.request(to, route, kind, head, body, idle) => response,
            error = gone => Err(error),
        };
        metrics::PEER_REQUESTS.with_label_values(&[if response.is_ok() { "answered" } else { "failed" }]).inc();
        response.inspect_err(|error| {
            if self.failed_at.lock().insert(to.uid.clone(), Instant::now()).is_none_or(|at| at.elapsed() >= SHUNNED) {
                tracing::warn!(peer = %to.address, "a peer does not answer: {error}");
            }
        })
    }

    async fn request(
        &self,
        to: &Member,
        route: &str,
        kind: &'static str,
        mut head: request::Parts,
        body: Body,
        idle: Duration,
    ) -> io::Result<Response<Body>> {
        let own =
            self.credentials.load_full().ok_or_else(|| io::Error::other("this sidecar has no certificate yet"))?;
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let authority = format!("{}:{}", peer_name(&to.uid), to.address.port());
        head.uri = Uri::builder()
            .scheme("https")
            .authority(authority)
            .path_and_query(target)
            .build()
            .map_err(io::Error::other)?;
        head.version = Version::HTTP_11;
        for (name, value) in [(KIND, kind), (ROUTE, route), (ASKER, &own.uid)] {
            head.headers.insert(name, HeaderValue::from_str(value).map_err(io::Error::other)?);
        }
        let span = if ["ping", notices::WRITTEN].contains(&kind) {
            tracing::Span::none()
        } else {
            spans::client(&mut head, "peer", None)
        };
        let sent = own.client.request(Request::from_parts(head, body)).await;
        spans::record_status(&span, sent.as_ref().ok().map(Response::status), 400);
        let mut response = sent.map_err(|error| with_causes(&anyhow::Error::new(error)))?;
        if response.status() == StatusCode::FORBIDDEN && response.headers().contains_key(KIND) {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, NOT_A_MEMBER));
        }
        remove_hop_by_hop(response.headers_mut());
        Ok(response.map(|body| body::received(body, idle)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_spread_evenly_and_only_those_of_a_newcomer_move() {
        let member = |n: u8| Member {
            uid: n.to_string(),
            address: ([0; 4], 0).into(),
            template: String::new(),
            takes_pages: true,
            takes_objects: true,
        };
        let members: Vec<_> = (0..5).map(member).collect();
        let all: Vec<_> = members.iter().map(|member| slots_of(&members, &member.uid)).collect();
        assert_eq!(all.iter().map(BTreeSet::len).sum::<usize>(), SLOTS);
        for (member, slots) in members.iter().zip(&all).take(4) {
            assert!((160..250).contains(&slots.len()) && slots.is_subset(&slots_of(&members[..4], &member.uid)));
        }
    }
}
