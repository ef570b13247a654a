//! The operator's own certificate authority (CA).
//!
//! A sidecar gets the CA's certificate at injection and trusts it for the life of the pod. The CA is therefore kept in
//! a Secret that Helm does not own, which outlasts an uninstall.

use anyhow::Context;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use pannier_crds::sync::{Identity, peer_name};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use time::{Duration, OffsetDateTime};

/// How long an issued certificate is used before it is replaced. This is far less than the certificate's lifetime, so
/// that sidecars can still reach each other through a long outage of the operator.
pub const RENEWAL_INTERVAL: std::time::Duration = std::time::Duration::from_secs(86_400);
const ISSUED_LIFETIME: Duration = Duration::days(30);
const CA_LIFETIME: Duration = Duration::days(30 * 365);

/// The CA, which signs the certificates of the operator and of the sidecars.
pub struct Authority {
    /// The CA's own certificate, which clients must trust.
    pub certificate_pem: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// Loads the CA from the Secret `name` in the operator's namespace, and first creates the Secret if there is none.
    pub async fn load_or_create(client: &Client, name: &str) -> anyhow::Result<Self> {
        let secrets = Api::<Secret>::default_namespaced(client.clone());
        let secret = match secrets.get_opt(name).await? {
            Some(secret) => secret,
            None => match secrets.create(&PostParams::default(), &new_secret(name)?).await {
                // Another replica has just created the Secret.
                Err(kube::Error::Api(status)) if status.code == 409 => secrets.get(name).await?,
                created => created?,
            },
        };
        let text = |key| {
            let bytes = secret.data.as_ref().and_then(|data| data.get(key)).context(key)?;
            anyhow::Ok(str::from_utf8(&bytes.0)?)
        };
        let load = || Self::from_pem(text("tls.crt")?, text("tls.key")?);
        load().with_context(|| format!("the Secret {name} holds no usable CA; delete it, then restart injected pods"))
    }

    fn from_pem(certificate: &str, key: &str) -> anyhow::Result<Self> {
        let issuer = Issuer::from_ca_cert_pem(certificate, KeyPair::from_pem(key)?)?;
        Ok(Self { certificate_pem: certificate.into(), issuer })
    }

    #[cfg(test)]
    pub fn for_test() -> Self {
        let data = new_secret("test").unwrap().string_data.unwrap();
        Self::from_pem(&data["tls.crt"], &data["tls.key"]).unwrap()
    }

    /// Issues a server certificate for `host`, with its key.
    pub fn issue_for_server(
        &self,
        host: &str,
    ) -> Result<(CertificateDer<'static>, PrivateKeyDer<'static>), rcgen::Error> {
        let mut params = params(vec![host.to_owned()], "Pannier operator", ISSUED_LIFETIME)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?;
        Ok((certificate.into(), PrivateKeyDer::Pkcs8(key.serialize_der().into())))
    }

    /// Issues the identity of a pod's sidecar, which is both a server and a client to its peers.
    pub fn issue_for_sidecar(&self, pod_uid: &str) -> Result<Identity, rcgen::Error> {
        let mut params = params(vec![peer_name(pod_uid)], "Pannier sidecar", ISSUED_LIFETIME)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?;
        Ok(Identity { uid: pod_uid.into(), certificate: certificate.pem(), key: key.serialize_pem() })
    }
}

fn params(hosts: Vec<String>, common_name: &str, lifetime: Duration) -> Result<CertificateParams, rcgen::Error> {
    let now = OffsetDateTime::now_utc();
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, common_name);
    // The certificate is backdated because clocks differ between nodes.
    params.not_before = now - Duration::DAY;
    params.not_after = now + lifetime;
    Ok(params)
}

/// Makes a Secret that holds a new CA.
fn new_secret(name: &str) -> Result<Secret, rcgen::Error> {
    let mut params = params(Vec::new(), "Pannier CA", CA_LIFETIME)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let key = KeyPair::generate()?;
    let data = [("tls.crt".into(), params.self_signed(&key)?.pem()), ("tls.key".into(), key.serialize_pem())];
    Ok(Secret {
        metadata: ObjectMeta { name: Some(name.to_owned()), ..ObjectMeta::default() },
        type_: Some("kubernetes.io/tls".into()),
        string_data: Some(data.into()),
        ..Secret::default()
    })
}
