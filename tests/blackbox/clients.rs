//! Clients and servers that others wrote.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use pannier_tests::origin::{Origin, pattern};
use pannier_tests::sidecar::Sidecar;
use pannier_tests::{DEADLINE, eventually};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::{MIB, start};

async fn curl(cache: &Sidecar, target: &str, flags: &[&str]) -> String {
    cache.curl(&format!("'http://{}{target}' '{}'", cache.proxy.0, flags.join("' '"))).await
}

#[tokio::test]
async fn curl_decompresses_and_resumes_over_both_protocols() {
    for (protocol, version) in [("--http1.1", "HTTP/1.1 200"), ("--http2-prior-knowledge", "HTTP/2 200")] {
        let (origin, cache) = start("content-type: text/plain\netag: \"v\"", "").await;
        let page = async || curl(&cache, "/text", &[protocol, "-i", "--compressed"]).await;
        eventually("compression", async || page().await.contains("content-encoding")).await;
        let hit = page().await;
        assert!(hit.starts_with(version) && hit.ends_with(&"render 1\n".repeat(500)), "{hit}");

        std::fs::write(cache.dir.path().join("file"), pattern(0, 1000)).unwrap();
        curl(&cache, "/bytes/60000", &[protocol, "-C", "-", "-o", "file"]).await;
        assert!(std::fs::read(cache.dir.path().join("file")).unwrap() == pattern(0, 60_000));

        curl(&cache, "/", &[protocol, "-H", "Cookie: a=1", "-H", "Cookie: b=2"]).await;
        let cookie = if protocol == "--http1.1" { "a=1" } else { "a=1; b=2" };
        assert_eq!(origin.last_request().headers["cookie"], cookie);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn curl_uploads_a_large_file_in_little_memory() {
    let (origin, cache) = start("", "").await;
    std::fs::File::create(cache.dir.path().join("file")).unwrap().set_len(300 * MIB as u64).unwrap();
    let flags = ["-T", "file", "-o", "/dev/null", "-w", "%{size_upload} %{size_download}"];
    assert_eq!(curl(&cache, "/echo", &flags).await, format!("{0} {0}", 300 * MIB));
    assert_eq!(origin.last_request().headers["expect"], "100-continue");
    assert!(cache.peak_rss_mib() < 64, "{} MiB", cache.peak_rss_mib());
}

#[tokio::test]
async fn a_websocket_library_talks_to_its_server() {
    let application = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let cache = Sidecar::before(application.local_addr().unwrap(), "").await;
    tokio::spawn(async move {
        let (echo, messages) =
            tokio_tungstenite::accept_async(application.accept().await.unwrap().0).await.unwrap().split();
        messages.forward(echo).await
    });
    let stream = TcpStream::connect(cache.proxy.0).await.unwrap();
    let (mut socket, _) = tokio_tungstenite::client_async("ws://shop.test/chat", stream).await.unwrap();
    for message in [Message::text("hello"), Message::binary(pattern(0, 60_000).repeat(20))] {
        socket.send(message.clone()).await.unwrap();
        assert!(timeout(DEADLINE, socket.next()).await.unwrap().unwrap().unwrap() == message);
    }
    socket.close(None).await.unwrap();
    assert!(timeout(DEADLINE, socket.next()).await.unwrap().unwrap().unwrap().is_close());
}

#[tokio::test]
async fn a_grpc_library_makes_calls_gets_errors_and_follows_a_stream() {
    let application = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let cache = Sidecar::before(application.local_addr().unwrap(), "").await;
    let (reporter, service) = tonic_health::server::health_reporter();
    tokio::spawn(tonic::transport::Server::builder().serve_with_incoming(service, TcpIncoming::from(application)));
    let endpoint = tonic::transport::Endpoint::try_from(format!("http://{}", cache.proxy.0)).unwrap().timeout(DEADLINE);
    let mut client = HealthClient::new(endpoint.connect().await.unwrap());
    let about = |service: &str| HealthCheckRequest { service: service.into() };

    assert_eq!(client.check(about("")).await.unwrap().into_inner().status, 1);
    assert_eq!(client.check(about("unknown")).await.unwrap_err().code(), tonic::Code::NotFound);
    let mut changes = client.watch(about("")).await.unwrap().into_inner();
    for expected in [1, 2] {
        assert_eq!(timeout(DEADLINE, changes.message()).await.unwrap().unwrap().unwrap().status, expected);
        reporter.set_service_status("", ServingStatus::NotServing).await;
    }
}

#[tokio::test]
async fn an_https_upstream_needs_a_trusted_certificate_for_its_name() {
    let origin = Origin::start("").await;
    let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let tls = rustls::ServerConfig::builder_with_provider(pannier_crds::tls::provider());
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let tls = tls.with_single_cert(vec![issued.cert.der().clone()], issued.signing_key.into()).unwrap();
    let (tls, front) =
        (tokio_rustls::TlsAcceptor::from(Arc::new(tls)), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let port = front.local_addr().unwrap().port();
    tokio::spawn(async move {
        loop {
            let Ok(mut outer) = tls.accept(front.accept().await.unwrap().0).await else { continue };
            let mut inner = TcpStream::connect(origin.address).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut outer, &mut inner).await });
        }
    });
    for (host, flags, fault) in [
        ("localhost", "--upstream-ca ca.pem", ""),
        ("localhost", "", "UnknownIssuer"),
        ("127.0.0.1", "--upstream-ca ca.pem", "not valid for name"),
    ] {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("ca.pem"), issued.cert.pem()).unwrap();
        let mut cache = Sidecar::launch(dir, &[], &format!("https://{host}:{port}"), flags).await;
        assert_eq!(cache.proxy.send("GET", "/", "").await.status, if fault.is_empty() { 200 } else { 502 });
        cache.logged(fault).await;
    }
}
