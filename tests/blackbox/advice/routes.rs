//! The printed route, the warnings about the present one, and who may ask.

use serde_json::json;

use super::shop::{Crowd, Visit};
use super::*;
use crate::all_replicas::Pods;
use crate::api::{READER, WRITER};
use crate::{FRESH, start_with_tokens};

#[tokio::test]
async fn the_route_keeps_what_it_says_already() {
    let mut spec = json!({
        "selector": {"matchLabels": {"app": "shop"}},
        "hosts": ["shop.test"],
        "defaults": {"ttl": "1h", "cookies": {"ignore": ["ab_*"]}},
        "rules": [{"match": {"pathPrefix": "/admin"}, "bypass": true}, {"staleIfError": "1m"}],
    });
    let cache = start(Visit::page, &spec.to_string()).await;
    let (text, advice) = advise(&cache).await;
    assert!(text.contains("no requests yet") && advice["hit_rate"].is_null(), "{text}");
    assert_eq!(advice["route"]["spec"], spec);

    Crowd::new().browse(&cache, 400).await;
    cache.proxy.get("/", &format!("Host: {MARKER}.test")).await;
    let (text, advice) = advise(&cache).await;
    spec["defaults"] = json!({
        "ttl": "1h",
        "bypassCookies": ["who"],
        "cookies": {"key": ["cur"], "ignore": ["ab_*", "zq"]},
        "query": {"ignore": ["clk"]},
    });
    assert_eq!(advice["route"]["spec"], spec, "{text}");
    assert_eq!(advice["other_routes"][0]["causes"][0]["cause"], "no-route");
}

#[tokio::test]
async fn it_warns_of_an_ignored_cookie_that_changes_pages_and_of_no_other() {
    let ignoring = ["{bypassCookies: [who], cookies: {ignore: [zq, ab_x, cur]}}", "{bypassCookies: [who]}"];
    for defaults in ignoring {
        let cache = start(Visit::page, &format!("{{defaults: {defaults}}}")).await;
        let mut crowd = Crowd::new();
        crowd.pages = 30;
        crowd.browse(&cache, 300).await;
        let (text, advice) = advise(&cache).await;
        let [warning] = &advice["warnings"].as_array().unwrap()[..] else { panic!("{text}") };
        assert!(
            warning.as_str().unwrap().starts_with("The route ignores the cookie cur, which changes pages."),
            "{text}"
        );
        let cookies = &advice["route"]["spec"]["defaults"]["cookies"];
        assert!(cookies["key"] == json!(["cur"]) && !cookies["ignore"].to_string().contains("cur"), "{text}");
    }
    let cache = start(|visit| visit.path().into(), "{defaults: {cookies: {ignoreAll: true}}}").await;
    Crowd::new().browse(&cache, 100).await;
    assert_eq!(advise(&cache).await.1["warnings"], json!([]));
}

#[tokio::test]
async fn it_warns_of_an_ignored_parameter_that_changes_pages() {
    let render = |visit: &Visit| format!("{} {}", visit.path(), visit.query());
    let cache = start(render, "{rules: [{query: {ignore: [page, utm]}}]}").await;
    for number in 0..8 {
        let (path, query) = (format!("/p/{number}"), if number < 6 { "?page=2" } else { "" });
        cache.proxy.get(&format!("{path}{query}"), "").await;
        crate::until_stored(&cache, &path, "").await;
    }
    let (text, advice) = advise(&cache).await;
    assert!(advice["warnings"][0].as_str().unwrap().starts_with("The route ignores the parameter page,"), "{text}");
}

#[tokio::test]
async fn an_application_is_recognised_by_its_answers_and_not_by_what_scanners_ask_for() {
    let cache = start(|visit| visit.path().into(), "{}").await;
    for path in ["/wp-login.php", "/wp-content/themes/a.css", "/_next/static/a.js", "/"].repeat(5) {
        cache.proxy.get(path, "cookie: _ga=1").await;
    }
    let (text, advice) = advise(&cache).await;
    assert_eq!((&advice["preset"], changes(&advice)), (&Value::Null, vec!["preset: web"]), "{text}");

    // The preset bypasses its login page, and knows these cookies already.
    let wordpress = |visit: &Visit| format!("link: </wp-json/>; rel=\"https://api.w.org/\"\n\n{}", visit.query());
    let cache = start(wordpress, "{}").await;
    for (number, path) in ["/wp-login.php", "/wp-login.php", "/"].repeat(12).into_iter().enumerate() {
        cache.proxy.get(&format!("{path}?gclid={}", number % 4), &format!("cookie: _ga={number}")).await;
    }
    let (text, advice) = advise(&cache).await;
    assert_eq!(changes(&advice), ["preset: wordpress"]);
    assert!(text.contains("tracking parameters that change pages: gclid."), "{text}");

    let drupal = |visit: &Visit| format!("x-generator: Drupal 11\n\n{}", visit.page());
    let cache = start(drupal, "{preset: web}").await;
    Crowd::new().browse(&cache, 400).await;
    let (text, advice) = advise(&cache).await;
    // The preset ignores every cookie that it does not know, so the site's own have to be named.
    assert_eq!(
        changes(&advice),
        ["bypassCookies: who", "cookies.key: cur", "preset: drupal", "query.ignore: clk"],
        "{text}"
    );
}

#[tokio::test]
async fn the_endpoint_needs_a_token_that_may_read_stats() {
    let (_origin, cache) = start_with_tokens(FRESH, "{}", "").await;
    for _ in 0..4 {
        cache.proxy.get("/", "").await;
    }
    for (method, headers, status) in [("GET", "", 401), ("GET", WRITER, 403), ("POST", READER, 405)] {
        assert_eq!(cache.admin.send(method, "/wait0/advice", headers).await.status, status);
    }
    let advice = cache.proxy.send("GET", "/wait0/advice", READER).await.json();
    assert_eq!((&advice["hit_rate"], &advice["route"]["kind"]), (&json!(0.75), &json!("CacheRoute")));
}

#[tokio::test]
async fn all_replicas_merges_the_evidence_of_a_route_and_names_a_silent_pod() {
    let mut pods = Pods::start(&[("shop", &["a", "b", "c", "d"]), ("blog", &["b"])], false).await;
    pods.origin.serve("/", "content-type: text/html", "the same for everyone");
    for uid in ["a", "b", "c"] {
        for number in 0..6 {
            pods.caches[uid].proxy.get("/", &format!("cookie: zq={MARKER}{uid}{number}")).await;
            pods.caches["b"].proxy.get("/", &format!("Host: blog.test\ncookie: of_blog={number}")).await;
        }
    }
    let silent = pods.caches.get_mut("d").unwrap();
    silent.signal("KILL").await;
    silent.exit_status().await;

    assert_eq!(verdict(&advise(&pods.caches["a"]).await.1, "zq"), "cannot-tell");
    assert!(advise(&pods.caches["b"]).await.0.contains("of_blog"));
    let advice = pods.json("a", "advise").await;
    assert_eq!((&advice["requests"], changes(&advice)), (&json!(18), vec!["cookies.ignore: zq"]), "{advice}");
    assert_eq!(advice["route"]["spec"]["hosts"], json!(["shop.test"]));
    assert!(!advice.to_string().contains("blog") && !advice.to_string().contains(MARKER), "{advice}");
    let text = pods.text("a", "advise").await;
    assert!(text.starts_with("# 3 of 4 pods answered.\n# pod-d: "), "{text}");
}
