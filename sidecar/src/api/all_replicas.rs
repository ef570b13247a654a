//! One answer from every pod of this pod's routes, for `--all-replicas` and the dashboard.

use http::Uri;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Api;
use crate::peers::questions::{Question, Reply};

/// Whether the query of a call has the parameter `all-replicas`.
pub fn is_asked_for(uri: &Uri) -> bool {
    uri.query().unwrap_or_default().split('&').any(|parameter| parameter == "all-replicas")
}

#[derive(Serialize)]
pub struct AllReplicas<T> {
    /// This pod and the others, in the order of their names.
    pub replicas: Vec<Row<T>>,
    /// The routes whose other pods are missing, because the routes have too many.
    pub unlisted: Vec<Unlisted>,
}

/// One pod, with either its answer or the reason why it gave none.
#[derive(Serialize)]
pub struct Row<T> {
    pub pod: String,
    pub is_this_pod: bool,
    /// The routes that the answer is about.
    pub routes: Vec<String>,
    pub answer: Option<T>,
    pub error: Option<String>,
}

#[derive(Serialize)]
pub struct Unlisted {
    route: String,
    pods: usize,
}

/// Asks the other pods of this pod's routes, and puts their answers together with `own`, the answer of this pod.
pub async fn gather<T: DeserializeOwned>(api: &Api, question: &Question, own: T) -> AllReplicas<T> {
    let peers = &api.services.peers;
    let routes: Vec<_> = api.services.routing.current().sites().map(|(site, _)| site.route.clone()).collect();
    let row = |Reply { replica, answer }: Reply<T>| {
        let error = answer.as_ref().err().cloned();
        Row { pod: replica.name, is_this_pod: false, routes: replica.routes, answer: answer.ok(), error }
    };
    let mut replicas: Vec<_> = peers.ask(peers.replicas(&routes), question).await.into_iter().map(row).collect();
    let unlisted = peers.unlisted(&routes).into_iter().map(|(route, pods)| Unlisted { route, pods }).collect();
    replicas.push(Row { pod: peers.own_name(), is_this_pod: true, routes, answer: Some(own), error: None });
    replicas.sort_by(|a, b| a.pod.cmp(&b.pod));
    AllReplicas { replicas, unlisted }
}
