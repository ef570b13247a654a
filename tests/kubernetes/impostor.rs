//! The test as a sidecar, on the real sync protocol with a pod's real token.

use std::sync::Arc;

use pannier_crds::sync::{self, Assignment, FromOperator, Hello, Identity, Receiver};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::{ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::tools::*;

pub fn ca() -> CertificateDer<'static> {
    let template = r#"go-template={{index .data "tls.crt" | base64decode}}"#;
    let mut command = kubectl_command(&format!("-n {OPERATOR_NAMESPACE} get secret pannier-ca -o"));
    CertificateDer::from_pem_slice(&command.arg(template).output().unwrap().stdout).unwrap()
}

pub fn token(namespace: &str, pod: &str) -> String {
    kubectl(&format!(
        "-n {namespace} create token default --audience {} --bound-object-kind Pod --bound-object-name {pod}",
        sync::AUDIENCE
    ))
}

pub struct Stream {
    pub receiver: Receiver<ReadHalf<TlsStream<TcpStream>>>,
    pub writer: WriteHalf<TlsStream<TcpStream>>,
}

impl Stream {
    pub async fn open(ca: &CertificateDer<'static>, token: &str) -> Self {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(ca.clone()).unwrap();
        let tls = tokio_rustls::TlsConnector::from(Arc::new(pannier_crds::tls::client(roots).unwrap()));
        let host = format!("pannier.{OPERATOR_NAMESPACE}.svc");
        let stream = TcpStream::connect(format!("{host}.cluster.local:9444")).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (reader, mut writer) = tokio::io::split(tls.connect(host.try_into().unwrap(), stream).await.unwrap());
        sync::send(&mut writer, &Hello { version: sync::VERSION, token: token.into(), ..Hello::default() })
            .await
            .unwrap();
        Self { receiver: Receiver::new(reader, 1 << 24), writer }
    }

    /// The first assignment from the leader, or why it refuses.
    pub async fn connect(ca: &CertificateDer<'static>, token: &str) -> Result<(Self, Assignment), String> {
        for _ in 0..200 {
            let mut stream = Self::open(ca, token).await;
            match stream.receiver.receive().await.unwrap() {
                FromOperator::Assigned(assignment) => return Ok((stream, *assignment)),
                FromOperator::Refused(why) => return Err(why),
                FromOperator::Standby => {}
            }
        }
        Err("no leader".into())
    }
}

/// What the operator gives the pod for its peers.
pub async fn identity(namespace: &str, pod: &str) -> Identity {
    Stream::connect(&ca(), &token(namespace, pod)).await.unwrap().1.identity.unwrap()
}
