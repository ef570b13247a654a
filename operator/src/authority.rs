//! The operator's own certificate authority. It lives in a Secret that Helm does not own, and so outlasts an uninstall,
//! as running sidecars trust it.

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

const CA_LIFE: Duration = Duration::days(30 * 365);
const LEAF_LIFE: Duration = Duration::days(30);

pub struct Authority {
    /// In PEM.
    pub certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    pub async fn load_or_create(client: &Client, name: &str) -> anyhow::Result<Self> {
        let secrets = Api::<Secret>::default_namespaced(client.clone());
        let secret = match secrets.get_opt(name).await? {
            Some(secret) => secret,
            None => match secrets.create(&PostParams::default(), &new_secret(name)?).await {
                Err(kube::Error::Api(status)) if status.code == 409 => secrets.get(name).await?,
                created => created?,
            },
        };
        let text =
            |key| anyhow::Ok(str::from_utf8(&secret.data.as_ref().and_then(|data| data.get(key)).context(key)?.0)?);
        let load = || Self::new(text("tls.crt")?, text("tls.key")?);
        load().with_context(|| format!("the Secret {name} holds no usable CA; delete it, then restart injected pods"))
    }

    fn new(certificate: &str, key: &str) -> anyhow::Result<Self> {
        Ok(Self {
            certificate: certificate.into(),
            issuer: Issuer::from_ca_cert_pem(certificate, KeyPair::from_pem(key)?)?,
        })
    }

    #[cfg(test)]
    pub fn for_test() -> Self {
        let data = new_secret("test").unwrap().string_data.unwrap();
        Self::new(&data["tls.crt"], &data["tls.key"]).unwrap()
    }

    /// A server certificate for `host`, and its key.
    pub fn issue(&self, host: &str) -> Result<(CertificateDer<'static>, PrivateKeyDer<'static>), rcgen::Error> {
        let mut params = params(vec![host.to_owned()], "Pannier operator", LEAF_LIFE)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        Ok((params.signed_by(&key, &self.issuer)?.into(), PrivateKeyDer::Pkcs8(key.serialize_der().into())))
    }

    /// For the sidecar of the pod `uid`, as a server and as a client of its peers.
    pub fn identify(&self, uid: &str) -> Result<Identity, rcgen::Error> {
        let mut params = params(vec![peer_name(uid)], "Pannier sidecar", LEAF_LIFE)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        Ok(Identity {
            uid: uid.into(),
            certificate: params.signed_by(&key, &self.issuer)?.pem(),
            key: key.serialize_pem(),
        })
    }
}

fn params(hosts: Vec<String>, name: &str, life: Duration) -> Result<CertificateParams, rcgen::Error> {
    let (mut params, now) = (CertificateParams::new(hosts)?, OffsetDateTime::now_utc());
    params.distinguished_name.push(DnType::CommonName, name);
    // Clocks differ between nodes.
    (params.not_before, params.not_after) = (now - Duration::DAY, now + life);
    Ok(params)
}

fn new_secret(name: &str) -> Result<Secret, rcgen::Error> {
    let mut params = params(Vec::new(), "Pannier CA", CA_LIFE)?;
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
