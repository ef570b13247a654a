use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;

use super::{DASHBOARD, LOGIN, assert_error, launch, stats};
use crate::FRESH;

const ROUTES: [&str; 8] = ["", "/", "/stats", "/overview", "/app.js", "/explain?url=/", "/advice", "/replicas"];
const INVALIDATE: &str = "/wait0/dashboard/invalidate";
const FORM: &str =
    "origin: https://shop.test\ncookie: a=1; wait0_dashboard_csrf=t\nx-wait0-csrf: t\ncontent-type: application/json";

#[tokio::test]
async fn every_route_needs_the_login_and_none_may_be_cached() {
    let origin = Origin::start(FRESH).await;
    let cache = launch(&origin, DASHBOARD, "{}", "").await;
    for route in ROUTES {
        let target = format!("/wait0/dashboard{route}");
        for wrong in ["", "authorization: Basic b3BzOnBhc3M=", "authorization: Bearer read-secret"] {
            let refusal = cache.proxy.send("GET", &target, wrong).await;
            assert_error(&refusal, 401, "unauthorized");
            assert!(refusal.header("www-authenticate").starts_with("Basic realm="));
        }
        let reply = cache.admin.send("GET", &target, LOGIN).await;
        assert_eq!(
            (reply.status, ["cache-control", "pragma", "expires"].map(|name| reply.header(name))),
            (200, ["no-store, max-age=0", "no-cache", "0"])
        );
        assert!(
            reply.header("content-security-policy").starts_with("default-src 'none'")
                && !reply.body.contains("-secret")
        );
    }
    assert_error(&cache.proxy.post(INVALIDATE, FORM, "{}").await, 401, "unauthorized");
    for (method, target) in [("POST", "/wait0/dashboard"), ("PUT", "/wait0/dashboard/stats"), ("GET", INVALIDATE)] {
        assert_error(&cache.proxy.send(method, target, LOGIN).await, 405, "method not allowed");
    }
    let bridged =
        cache.curl(&format!(r#"-i -u "ops:pass:word" "http://{}/wait0/dashboard/stats""#, cache.proxy.0)).await;
    let bridged: serde_json::Value = serde_json::from_str(bridged.split_once("\r\n\r\n").unwrap().1).unwrap();
    assert_eq!(bridged["cache"], stats(&cache).await["cache"]);
}

#[tokio::test]
async fn invalidation_needs_the_same_origin_and_the_page_s_token() {
    let origin = Origin::start(FRESH).await;
    let cache = launch(&origin, DASHBOARD, "{}", "").await;
    let page = cache.proxy.send("GET", "/wait0/dashboard", LOGIN).await;
    let (cookie, attributes) = page.header("set-cookie").split_once("; ").unwrap();
    let token = cookie.strip_prefix("wait0_dashboard_csrf=").unwrap();
    assert!(attributes.contains("HttpOnly; SameSite=Strict") && token.len() >= 32 && page.body.contains(token));
    assert!(!cache.proxy.send("GET", "/wait0/dashboard", LOGIN).await.body.contains(token));
    assert!(
        cache.proxy.send("GET", "/wait0/dashboard", &format!("{LOGIN}\ncookie: {cookie}")).await.body.contains(token)
    );

    let (good, ours) = (format!("cookie: {cookie}\nx-wait0-csrf: {token}"), "origin: http://shop.test");
    for (source, proof, fault) in [
        ("a: b", &*good, "csrf origin check failed"),
        ("origin: null", &good, "csrf origin check failed"),
        ("origin: http://shop.test:81", &good, "csrf origin check failed"),
        ("origin: http://other.test\nreferer: http://shop.test/", &good, "csrf origin check failed"),
        (ours, &format!("cookie: {cookie}"), "csrf token check failed"),
        (ours, &format!("cookie: {cookie}\nx-wait0-csrf: other"), "csrf token check failed"),
        (ours, "cookie: wait0_dashboard_csrf=\nx-wait0-csrf: ", "csrf token check failed"),
        (ours, &good, ""),
        ("referer: https://shop.test/wait0/dashboard", &good, ""),
    ] {
        let headers = format!("{LOGIN}\ncontent-type: application/json\n{source}\n{proof}");
        let reply = cache.proxy.post(INVALIDATE, &headers, r#"{"tags": ["a"]}"#).await;
        if fault.is_empty() { assert_eq!(reply.status, 202) } else { assert_error(&reply, 403, fault) }
    }
}

#[tokio::test]
async fn it_is_off_without_both_variables_and_read_only_without_a_token_that_may_invalidate() {
    let origin = Origin::start(FRESH).await;
    let cache = launch(&origin, "WAIT0_DASHBOARD_USERNAME=ops", "{}", "").await;
    for route in ROUTES {
        assert_eq!(cache.proxy.send("GET", &format!("/wait0/dashboard{route}"), LOGIN).await.status, 404);
    }
    let cache =
        Sidecar::with(&origin, DASHBOARD, &[("t", "- {id: a, token: b, scopes: [stats:read]}")], "--tokens t").await;
    assert_eq!(cache.proxy.send("GET", "/wait0/dashboard/stats", LOGIN).await.status, 200);
    assert_error(
        &cache.proxy.post(INVALIDATE, &format!("{LOGIN}\n{FORM}"), "{}").await,
        503,
        "dashboard invalidation is unavailable",
    );
}

#[tokio::test]
async fn the_rate_limit_counts_before_the_login_and_believes_only_trusted_proxies() {
    let origin = Origin::start(FRESH).await;
    for (variable, flags, allowance, for_another) in
        [("", "", 120, 429), ("WAIT0_DASHBOARD_RATE_LIMIT_RPM=3", "--trusted-proxies 127.0.0.0/8", 3, 200)]
    {
        let cache = launch(&origin, &format!("{DASHBOARD} {variable}"), "{}", flags).await;
        let ask = async |headers: String| cache.proxy.send("GET", "/wait0/dashboard", &headers).await;
        for forged in 0..allowance {
            assert_eq!(ask(format!("x-forwarded-for: 10.0.0.{forged}, 192.0.2.1")).await.status, 401);
        }
        assert_error(&ask(format!("{LOGIN}\nx-forwarded-for: 192.0.2.1")).await, 429, "rate limit exceeded");
        assert_eq!(ask(format!("{LOGIN}\nx-forwarded-for: 192.0.2.2")).await.status, for_another);
    }
}
