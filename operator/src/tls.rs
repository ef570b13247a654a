//! Accepts TLS connections under a certificate that is renewed every day.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::authority::Authority;

pub const RENEWAL: Duration = Duration::from_secs(86_400);
const HANDSHAKE: Duration = Duration::from_secs(10);
const MAX_CONNECTIONS: usize = 20_000;

pub struct Tls {
    pub authority: Authority,
    host: String,
    config: ArcSwap<ServerConfig>,
}

impl Tls {
    pub fn new(authority: Authority, host: String) -> anyhow::Result<Self> {
        Ok(Self { config: ArcSwap::from_pointee(config(&authority, &host)?), authority, host })
    }

    pub async fn renew(self: Arc<Self>) {
        loop {
            sleep(RENEWAL).await;
            match config(&self.authority, &self.host) {
                Ok(config) => self.config.store(config.into()),
                Err(error) => tracing::error!("cannot renew the certificate: {error:#}"),
            }
        }
    }

    /// Runs `handle` on each connection, in a task of its own.
    pub async fn serve<F>(
        &self,
        listener: TcpListener,
        handle: impl FnOnce(TlsStream<TcpStream>) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = ()> + Send,
    {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = Arc::clone(&places).acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await.inspect_err(|error| tracing::warn!(%error, "cannot accept"))
            else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let (handshake, handle) = (TlsAcceptor::from(self.config.load_full()).accept(stream), handle.clone());
            tokio::spawn(async move {
                if let Ok(Ok(stream)) = timeout(HANDSHAKE, handshake).await {
                    handle(stream).await;
                }
                drop(place);
            });
        }
    }
}

fn config(authority: &Authority, host: &str) -> anyhow::Result<ServerConfig> {
    let (certificate, key) = authority.issue(host)?;
    let builder = ServerConfig::builder_with_provider(pannier_crds::tls::provider());
    Ok(builder.with_safe_default_protocol_versions()?.with_no_client_auth().with_single_cert(vec![certificate], key)?)
}

#[cfg(test)]
mod tests {
    use rustls::pki_types::CertificateDer;
    use rustls::pki_types::pem::PemObject;

    use super::*;

    #[tokio::test]
    async fn a_day_later_the_same_listener_has_a_new_certificate_that_the_same_client_trusts() {
        let tls = Arc::new(Tls::new(Authority::for_test(), "operator".into()).unwrap());
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(tls.authority.certificate.as_bytes()).unwrap()).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(Arc::clone(&tls).renew());
        tokio::spawn(async move { tls.serve(listener, |_| async {}).await });
        let certificate = async || {
            let client = tokio_rustls::TlsConnector::from(Arc::new(pannier_crds::tls::client(roots.clone()).unwrap()));
            let stream = client.connect("operator".try_into().unwrap(), TcpStream::connect(address).await.unwrap());
            stream.await.unwrap().get_ref().1.peer_certificates().unwrap().to_vec()
        };
        let first = certificate().await;
        assert_eq!(certificate().await, first);
        tokio::time::pause();
        sleep(RENEWAL + Duration::from_secs(1)).await;
        tokio::time::resume();
        assert_ne!(certificate().await, first);
    }
}
