//! Accepts TLS connections under a certificate that is renewed every day. The certificate's key never leaves memory.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::authority::{Authority, RENEWAL_INTERVAL};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most connections that one listener has open at a time.
const MAX_CONNECTIONS: usize = 20_000;

/// The server side of TLS, which the webhook and the sync server share.
pub struct TlsServer {
    pub authority: Authority,
    /// The host name in the certificate.
    host: String,
    config: ArcSwap<ServerConfig>,
}

impl TlsServer {
    pub fn new(authority: Authority, host: String) -> anyhow::Result<Self> {
        let config = ArcSwap::from_pointee(config_with_new_certificate(&authority, &host)?);
        Ok(Self { authority, host, config })
    }

    /// Replaces the certificate at every renewal interval, for as long as the process runs.
    pub async fn renew(self: Arc<Self>) {
        loop {
            sleep(RENEWAL_INTERVAL).await;
            match config_with_new_certificate(&self.authority, &self.host) {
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
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let _ = stream.set_nodelay(true);
            let handshake = TlsAcceptor::from(self.config.load_full()).accept(stream);
            let handle = handle.clone();
            tokio::spawn(async move {
                if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, handshake).await {
                    handle(stream).await;
                }
                drop(permit);
            });
        }
    }
}

fn config_with_new_certificate(authority: &Authority, host: &str) -> anyhow::Result<ServerConfig> {
    let (certificate, key) = authority.issue_for_server(host)?;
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
        let tls = Arc::new(TlsServer::new(Authority::for_test(), "operator".into()).unwrap());
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(tls.authority.certificate_pem.as_bytes()).unwrap()).unwrap();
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
        sleep(RENEWAL_INTERVAL + Duration::from_secs(1)).await;
        tokio::time::resume();
        assert_ne!(certificate().await, first);
    }
}
