//! Both ends of a connection between peers prove their pod, with certificates from the operator.

use std::future::{Ready, ready};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use arc_swap::ArcSwap;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use pannier_crds::sync::{Identity, peer_name};
use pannier_crds::tls::provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::Groups;
use crate::body::Body;
use crate::origin::{MAX_FIELDS, MAX_HEAD};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const POOL_IDLE: Duration = Duration::from_secs(30);

pub(super) struct Credentials {
    pub uid: String,
    pub client: Client<HttpsConnector<HttpConnector<Directory>>, Body>,
    pub server: Arc<ServerConfig>,
}

impl Credentials {
    pub fn new(identity: &Identity, roots: &RootCertStore, groups: Arc<ArcSwap<Groups>>) -> anyhow::Result<Self> {
        let chain = vec![CertificateDer::from_pem_slice(identity.certificate.as_bytes())?];
        let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes())?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider()).build()?;
        let server = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let server = server.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key())?;
        let client = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let client = client.with_root_certificates(roots.clone()).with_client_auth_cert(chain, key)?;

        let mut tcp = HttpConnector::new_with_resolver(Directory(groups));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE)
            .pool_max_idle_per_host(8)
            .http1_max_headers(2 * MAX_FIELDS)
            .http1_max_buf_size(2 * MAX_HEAD)
            .build(
                HttpsConnectorBuilder::new().with_tls_config(client).https_only().enable_http1().wrap_connector(tcp),
            );
        Ok(Self { uid: identity.uid.clone(), client, server: server.into() })
    }
}

/// Finds a peer's address by the name in its certificate, so that another pod that has come by the address is refused.
#[derive(Clone)]
pub(super) struct Directory(Arc<ArcSwap<Groups>>);

impl tower_service::Service<Name> for Directory {
    type Response = std::iter::Once<SocketAddr>;
    type Error = io::Error;
    type Future = Ready<io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let groups = self.0.load();
        let member = groups.values().flatten().find(|member| peer_name(&member.uid) == name.as_str());
        ready(member.map(|member| std::iter::once(member.address)).ok_or_else(|| io::ErrorKind::NotFound.into()))
    }
}
