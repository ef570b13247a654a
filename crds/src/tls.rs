//! The TLS settings of both binaries.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

#[derive(Debug, thiserror::Error)]
#[error("cannot read {path}: {why}")]
pub struct Unreadable {
    path: String,
    why: String,
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but is the provider that kube links")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// The authorities in the file `ca`; or else the system's, or Mozilla's where the system has none.
pub fn trusted(ca: Option<&Path>) -> Result<RootCertStore, Unreadable> {
    let mut roots = RootCertStore::empty();
    let Some(path) = ca else {
        if roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs).0 == 0 {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        return Ok(roots);
    };
    let fault = |why: &dyn ToString| Unreadable { path: path.display().to_string(), why: why.to_string() };
    for certificate in CertificateDer::pem_file_iter(path).map_err(|error| fault(&error))? {
        roots.add(certificate.map_err(|error| fault(&error))?).map_err(|error| fault(&error))?;
    }
    if roots.is_empty() { Err(fault(&"it holds no PEM certificate")) } else { Ok(roots) }
}

/// A client's settings, which verify servers against `roots`.
pub fn client(roots: RootCertStore) -> Result<ClientConfig, rustls::Error> {
    let builder = ClientConfig::builder_with_provider(provider());
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
}
