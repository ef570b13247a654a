//! Whatever one client sends that the key leaves out, the page that others get is not made from it.

use pannier_tests::origin::MIRROR;
use pannier_tests::sidecar::Sidecar;
use pannier_tests::wire::{RawApplication, Wire};

use crate::{FRESH, start};

#[tokio::test]
async fn a_header_from_which_an_application_may_build_the_page_spoils_no_other_visitor_s_page() {
    let (origin, cache) = start("", "").await;
    for (number, (spoiling, ordinary)) in [
        ("forwarded: for=_host=spoiled.test", "forwarded: for=192.0.2.1"),
        ("forwarded: by=\"host=spoiled.test\"", ""),
        ("forwarded: for=\"x;host=spoiled.test\"", ""),
        ("forwarded: for=spoiled;host=a.test, for=b", "forwarded: for=a, for=b;host=a.test"),
        ("x_forwarded_host: spoiled.test", ""),
        ("surrogate-capability: spoiled=\"ESI/1.0\"", ""),
        ("surrogate_capability: spoiled=\"ESI/1.0\"", ""),
        ("accept_language: spoiled", ""),
    ]
    .into_iter()
    .enumerate()
    {
        let path = format!("/{number}");
        origin.serve(&path, &format!("{FRESH}\nvary: accept-language"), MIRROR);
        assert!(cache.proxy.get(&path, spoiling).await.contains("spoiled"), "{spoiling}");
        assert!(!cache.proxy.get(&path, ordinary).await.contains("spoiled"), "{spoiling}");
        assert!(cache.proxy.get(&path, ordinary).await.starts_with("hit"), "{spoiling}");
    }
}

#[tokio::test]
async fn a_redirect_to_the_normal_form_is_never_stored_under_that_form() {
    let application = RawApplication::start(|requests| {
        let request = requests.last().unwrap();
        let is_normal = request.subject == "GET /a%2F~" && request.field("host") == "shop.test";
        let status = if is_normal { "200 OK" } else { "301 Moved\r\nLocation: http://shop.test/a%2F~" };
        format!("HTTP/1.1 {status}\r\nCache-Control: max-age=600\r\nContent-Length: 0\r\n\r\n").into()
    })
    .await;
    for (target, host, first_status) in [
        ("/a%2F~?", "shop.test", "200"),
        ("/a%2f~", "shop.test", "301"),
        ("/%61%2F~", "shop.test", "301"),
        ("/a%2F%7E", "shop.test", "301"),
        ("/./a%2F~", "shop.test", "301"),
        ("/a%2F~", "SHOP.test", "301"),
        ("/a%2F~", "shop.test:80", "301"),
        ("/a%2F~", "shop.test.", "301"),
    ] {
        let cache = Sidecar::before(application.address, "").await;
        let mut wire = Wire::to(cache.proxy.0).await;
        let mut status =
            async |target, host| wire.exchange(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n")).await.subject;
        assert_eq!(status(target, host).await, first_status, "{host}{target}");
        for _ in 0..2 {
            assert_eq!(status("/a%2F~", "shop.test").await, "200", "{host}{target}");
        }
    }
}

#[tokio::test]
async fn a_target_that_had_to_be_escaped_shares_no_response_with_its_escaped_form() {
    let application = RawApplication::start(|requests| {
        let line = &requests.last().unwrap().subject;
        format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{line}", line.len()).into()
    })
    .await;
    let cache = Sidecar::before(application.address, "").await;
    let mut wire = Wire::to(cache.proxy.0).await;
    let mut get = async |target| {
        let response = wire.exchange(format!("GET {target} HTTP/1.1\r\nHost: shop.test\r\n\r\n")).await;
        format!("{} {}", response.field("x-wait0"), response.text())
    };
    for outcome in ["miss", "hit", "miss"] {
        for target in ["/a?<b>", "/a?%3Cb%3E"] {
            assert_eq!(get(target).await, format!("{outcome} GET {target}"));
        }
        if outcome == "hit" {
            assert_eq!(cache.proxy.purge("/a?%3Cb%3E", "hard").await, 200);
        }
    }
}

#[tokio::test]
async fn the_page_of_a_request_with_any_kind_of_credential_gets_no_supplied_lifetime() {
    let (origin, cache) = start("", "").await;
    for name in [
        "proxy-authorization",
        "client-cert",
        "client-cert-chain",
        "x-amzn-mtls-clientcert",
        "x-arr-clientcert",
        "ssl-client-subject-dn",
        "x-original-authorization",
        "dpop",
        "private-token",
        "x_access_token",
        "remote-email",
        "x-ms-client-principal",
    ] {
        let path = format!("/{name}");
        origin.serve(&path, "", MIRROR);
        assert!(cache.proxy.get(&path, &format!("{name}: alice")).await.contains("alice"), "{name}");
        assert!(!cache.proxy.get(&path, "").await.contains("alice"), "{name}");
        assert!(cache.proxy.get(&path, &format!("{name}: bob")).await.contains("bob"), "{name}");
    }
}
