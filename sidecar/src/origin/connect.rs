//! Connections to the application, plain or over verified TLS.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::stream::Dialer;

pub(super) type Connector = HttpsConnector<Dialer>;

/// The authorities in the file `ca`; or else the system's, or Mozilla's where the system has none.
pub fn trusted(ca: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    let Some(path) = ca else {
        if roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs).0 == 0 {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        return Ok(roots);
    };
    let fault = || format!("cannot read --upstream-ca {}", path.display());
    for certificate in CertificateDer::pem_file_iter(path).with_context(fault)? {
        roots.add(certificate.with_context(fault)?).with_context(fault)?;
    }
    ensure!(!roots.is_empty(), "--upstream-ca {} holds no PEM certificate", path.display());
    Ok(roots)
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but is the provider that kube links")]
pub fn provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// A client's TLS settings, which verify servers against `roots`.
pub fn tls(roots: RootCertStore) -> Result<ClientConfig, rustls::Error> {
    let builder = ClientConfig::builder_with_provider(provider());
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
}

/// One for HTTP/1.1 and one for HTTP/2.
pub(super) fn connectors(tls: ClientConfig, timeout: Duration) -> (Connector, Connector) {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_connect_timeout(Some(timeout));
    tcp.set_nodelay(true);
    let builder = || HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_or_http();
    (builder().enable_http1().wrap_connector(Dialer(tcp.clone())), builder().enable_http2().wrap_connector(Dialer(tcp)))
}
