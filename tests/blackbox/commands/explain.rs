//! `pannier explain`: the host of a bare path, and what tells variants apart.

use std::collections::BTreeSet;

use pannier_tests::sidecar::Sidecar;

use super::remote;
use crate::{FRESH, start, start_with_route};

async fn explain(cache: &Sidecar, page: &str) -> String {
    let (text, succeeded) = remote(cache, &format!("explain {page}")).await;
    assert!(succeeded, "{text}");
    text
}

#[tokio::test]
async fn a_bare_path_is_on_the_host_where_it_was_refused_or_stored() {
    for spec in ["{}", "{hosts: [first.test, shop.test, blog.test]}", "{hosts: ['*.test']}", "{ignoreHost: true}"] {
        let (origin, cache) = start_with_route(FRESH, spec).await;
        origin.serve("/cart", "cache-control: private", "");
        let unseen = explain(&cache, "/cart").await;
        assert!(unseen.contains("Host:    assumed") && unseen.contains("Rule:"), "{spec}: {unseen}");
        assert!(!unseen.contains("localhost"), "{spec}: {unseen}");

        cache.proxy.get("/cart", "").await;
        cache.proxy.get("/page?a=1", "").await;
        cache.proxy.get("/page?a=2", "Host: blog.test").await;
        let refused = explain(&cache, "/cart").await;
        assert!(refused.starts_with("shop.test/cart: The application sent Cache-Control: private."), "{refused}");
        let stored = explain(&cache, "/page?a=1").await;
        assert!(stored.contains("/page?a=1: It is stored.") && !stored.contains("Host:"), "{spec}: {stored}");
    }
}

#[tokio::test]
async fn a_path_on_several_hosts_names_the_others_and_a_health_check_comes_last() {
    let (_origin, cache) = start(FRESH, "--pod-ips 10.1.2.3").await;
    for host in ["shop.test", "10.1.2.3"] {
        cache.proxy.get("/", &format!("Host: {host}")).await;
    }
    let text = explain(&cache, "/").await;
    assert!(text.starts_with("shop.test/: It is stored.") && text.contains("also seen on 10.1.2.3;"), "{text}");
}

#[tokio::test]
async fn a_stored_page_still_says_why_its_last_request_was_refused() {
    let (_origin, cache) = start_with_route(FRESH, "{defaults: {bypassCookies: [session]}}").await;
    for headers in ["", "cookie: session=1"] {
        cache.proxy.get("/page", headers).await;
    }
    let text = explain(&cache, "/page").await;
    assert!(text.contains("It is stored.") && text.contains("had one of the rule's bypassCookies"), "{text}");
}

#[tokio::test]
async fn no_two_variants_look_alike_and_none_shows_an_unkeyed_cookie_or_a_credential() {
    let mobile = "{dimensions: [{id: 1, name: mobile, userAgents: ['*Mobile*']}]}";
    let keyed_cookie = "{defaults: {cookies: {key: [plan]}}}";
    for (spec, vary, header, shown) in [
        ("{}", "cookie", "cookie: session=secret", "cookie: none"),
        ("{}", "cookie, accept-language", "cookie: session=secret", "accept-language and cookie: [hidden 2]"),
        ("{}", "authorization", "authorization: Bearer secret", "authorization: [hidden 2]"),
        ("{}", "x-device", "x-device: secret", "x-device: [hidden 1]"),
        ("{}", "accept-language", "accept-language: de-", "accept-language: de-1"),
        ("{}", "origin", "x-http-method: secret", "other headers: [hidden 2]"),
        (keyed_cookie, "origin", "cookie: plan=gold", "cookie: plan=gold2"),
        (keyed_cookie, "cookie", "cookie: plan=gold; session=secret", "cookie: plan=gold, cookie: [hidden"),
        ("{defaults: {headers: {key: [X-API-Key]}}}", "origin", "x-api-key: secret", "other headers: [hidden 2]"),
        (mobile, "user-agent", "user-agent: Mobile", "for: dimension mobile"),
    ] {
        let (_origin, cache) =
            start_with_route(&format!("cache-control: public, max-age=600\nvary: {vary}"), spec).await;
        for headers in [String::new(), format!("{header}1"), format!("{header}2")] {
            cache.proxy.get("/page", &headers).await;
        }
        let text = explain(&cache, "/page").await;
        let selectors: BTreeSet<_> = text.lines().filter(|line| line.trim_start().starts_with("for:")).collect();
        assert!(selectors.len() > 1 && selectors.len() == text.matches("Variant:").count(), "{header}: {text}");
        assert!(text.contains(shown), "{header}: {text}");
        let json = explain(&cache, "/page --json").await;
        assert!(!text.contains("secret") && !json.contains("secret"), "{header}: {json}");
    }
}
