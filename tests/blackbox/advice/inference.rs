//! What is concluded about names that no preset knows.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::json;

use super::shop::{CURRENCIES, Crowd, MARKER, Visit, serve};
use super::*;

type Render = fn(&Visit) -> String;

/// A number that differs at every call.
fn nonce() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// The advice after the crowd has browsed a site that has an empty route.
async fn advice_for(render: Render, mut crowd: Crowd) -> (String, Value) {
    let cache = start(render, "{}").await;
    crowd.browse(&cache, 400).await;
    advise(&cache).await
}

fn shop_changes_and(more: &[&'static str]) -> Vec<&'static str> {
    let mut lines = [&SHOP_CHANGES[..], more].concat();
    lines.sort_unstable();
    lines
}

#[tokio::test]
async fn the_advised_route_for_unknown_cookies_hits_and_keeps_visitors_apart() {
    let mut cache = start(Visit::page, "{}").await;
    let mut crowd = Crowd::new();
    crowd.browse(&cache, 400).await;
    let (text, advice) = advise(&cache).await;
    assert_eq!((&advice["hit_rate"], &advice["requests"]), (&json!(0.0), &json!(400)));
    let cause = &advice["causes"][0];
    assert_eq!((&cause["cause"], &cause["share"]), (&json!("personal-request"), &json!(1.0)));
    assert_eq!(cause["cookies"], json!(["zq", "cur", "ab_x", "who"]));
    assert!(cause["paths"][0].as_str().unwrap().starts_with("/p/"), "{cause}");
    assert_eq!(changes(&advice), SHOP_CHANGES, "{text}");
    assert!(CURRENCIES.iter().all(|currency| !text.contains(currency)), "{text}");
    assert!(cache.proxy.get("/p/0", &crowd.visitors[9]).await.starts_with("bypass"), "advice changes no route");

    std::fs::write(cache.dir.path().join("routes.yaml"), &text).unwrap();
    cache.logged("routes reloaded").await;
    let views = crowd.browse(&cache, 1000).await;
    for (lines, seen) in &views {
        let cookie = |name: &str| lines.split("; ").find_map(|cookie| cookie.strip_prefix(name));
        let own = format!(" in {} for {}", cookie("cur=").unwrap_or("USD"), cookie("who=").unwrap_or_default());
        assert!(seen.ends_with(&own), "{lines} got {seen}");
    }
    let hit_rate = |views: &[(String, String)]| {
        views.iter().filter(|(_, seen)| seen.starts_with("hit")).count() as f64 / views.len() as f64
    };
    let expected = advice["expected_hit_rate"].as_f64().unwrap();
    eprintln!("expected {expected}; got {} in 400 views, and {} in all", hit_rate(&views[..400]), hit_rate(&views));
    assert!(hit_rate(&views) >= 0.9, "{}", hit_rate(&views));
    assert!((hit_rate(&views[..400]) - expected).abs() < 0.05, "{expected}");

    let (text, advice) = advise(&cache).await;
    assert_eq!(advice["requests"], 1000, "only the traffic under the new route counts");
    assert!(changes(&advice).is_empty() && advice["warnings"] == json!([]), "{text}");
}

#[tokio::test]
async fn a_random_token_a_rotating_banner_and_too_few_samples_cannot_be_told() {
    let token = |visit: &Visit| format!("{} {}", visit.page(), nonce());
    let banner = |visit: &Visit| format!("{} {}", visit.path(), fastrand::Rng::with_seed(nonce().into()).bool());
    let cases: [(Render, _, _); 3] =
        [(token, 200, "differ at every fetch"), (banner, 200, "Cannot tell"), (Visit::page, 8, "too few samples")];
    for (render, views, reason) in cases {
        let cache = start(render, "{}").await;
        Crowd::new().browse(&cache, views).await;
        let (text, advice) = advise(&cache).await;
        assert!(advice.to_string().contains(reason) && text.contains("Cannot tell"), "{text}");
        assert_eq!((verdict(&advice, "zq"), &advice["route"]["spec"]), ("cannot-tell", &json!({})), "{text}");
    }
}

#[tokio::test]
async fn a_page_with_a_token_is_kept_out_of_the_cache_that_the_others_go_into() {
    let render = |visit: &Visit| format!("{} {}", visit.page(), if visit.path() == "/p/3" { nonce() } else { 0 });
    let (text, advice) = advice_for(render, Crowd::new()).await;
    assert_eq!(changes(&advice), shop_changes_and(&["bypass: /p/3"]), "{text}");
    assert_eq!(advice["route"]["spec"]["rules"], json!([{"match": {"path": "/p/3"}, "bypass": true}]));
}

#[tokio::test]
async fn edits_during_the_sample_are_not_blamed_on_a_cookie() {
    let version = Arc::new(AtomicU32::new(0));
    let read = Arc::clone(&version);
    let cache = start(move |visit| format!("{} v{}", visit.page(), read.load(Ordering::Relaxed)), "{}").await;
    let mut crowd = Crowd::new();
    for views in [120, 120, 80] {
        crowd.browse(&cache, views).await;
        version.fetch_add(1, Ordering::Relaxed);
    }
    let (text, advice) = advise(&cache).await;
    assert_eq!(changes(&advice), SHOP_CHANGES, "{text}");
}

#[tokio::test]
async fn the_same_is_found_whatever_else_the_application_does() {
    let with_tokens_for_users = |visit: &Visit| format!("{} {}", visit.page(), visit.user().len() * nonce() as usize);
    let varying_on_cookie = |visit: &Visit| {
        let lifetime = if visit.user().is_empty() { "max-age=600" } else { "private" };
        format!("vary: Cookie\ncache-control: {lifetime}\n\n{}", visit.page())
    };
    let with_few_dependent_pages =
        |visit: &Visit| if visit.path() < "/p/2" { visit.page() } else { visit.path().into() };
    for render in [with_tokens_for_users, varying_on_cookie, with_few_dependent_pages] {
        let (text, advice) = advice_for(render, Crowd::new()).await;
        assert_eq!(changes(&advice), SHOP_CHANGES, "{text}");
    }
}

#[tokio::test]
async fn visitors_who_come_one_kind_after_another_are_not_taken_for_edits() {
    let cache = start(Visit::page, "{}").await;
    for (kind, cookie) in ["cur=USD", "cur=EUR", "cur=GBP", "who=user"].into_iter().enumerate() {
        for number in 0..12 {
            let user = if kind == 3 { format!("{MARKER}{}", number / 3) } else { String::new() };
            cache.proxy.get("/", &format!("cookie: zq={MARKER}{kind}x{number}; {cookie}{user}")).await;
        }
    }
    let (text, advice) = advise(&cache).await;
    let verdicts = ["zq", "cur", "who"].map(|name| verdict(&advice, name));
    assert_eq!(verdicts, ["ignore", "key", "bypass"], "{text}");
}

#[tokio::test]
async fn a_session_cookie_that_anonymous_visitors_have_too_is_never_ignored() {
    let with_session = |number: usize, lines: &str| match number < Crowd::USERS {
        true => lines.to_owned(),
        false => format!("{lines}; who=guest{MARKER}{number}"),
    };
    // While everyone has both, nothing tells the session from the tracker.
    let (text, advice) = advice_for(Visit::page, Crowd::new().with(with_session)).await;
    assert_eq!((verdict(&advice, "who"), &advice["route"]["spec"]), ("cannot-tell", &json!({})), "{text}");

    let only_session = |number: usize, lines: &str| {
        let kept = lines.split("; ").filter(|cookie| cookie.starts_with("cur=") || cookie.starts_with("who="));
        with_session(number, &kept.fold("cookie: consent=1".to_owned(), |all, cookie| all + "; " + cookie))
    };
    // The session explains every difference, and that must not clear the currency.
    let (text, advice) = advice_for(Visit::page, Crowd::new().with(only_session)).await;
    assert!(verdict(&advice, "who") == "bypass" && verdict(&advice, "cur") != "ignore", "{text}");

    let without_tracker = |number: usize, lines: &str| match number % 2 {
        0 => format!("cookie: {}", lines.split_once("; ").unwrap().1),
        _ => lines.to_owned(),
    };
    let (text, advice) = advice_for(Visit::page, Crowd::new().with(with_session).with(without_tracker)).await;
    assert_eq!(verdict(&advice, "who"), "bypass", "{text}");
}

#[tokio::test]
async fn a_header_is_keyed_if_it_changes_pages_and_ignored_if_only_vary_says_so() {
    let render = |visit: &Visit| {
        let language = &visit.header("accept-language")[..2];
        format!("vary: User-Agent, Accept-Language\n\n{} {} {language}", visit.page(), visit.header("x-tenant"))
    };
    let with_headers = |number: usize, lines: &str| {
        let language = ["en-US", "en-GB", "de"][number % 3];
        format!(
            "user-agent: {MARKER}{}\naccept-language: {language}\nx-tenant: {MARKER}{}\n{lines}",
            number % 23,
            number % 2
        )
    };
    let mut crowd = Crowd::new().with(with_headers);
    crowd.pages = 6;
    let (text, advice) = advice_for(render, crowd).await;
    assert_eq!(changes(&advice), shop_changes_and(&["headers.ignore: user-agent", "headers.key: x-tenant"]), "{text}");
    assert_eq!(verdict(&advice, "accept-language"), "key");
}

#[tokio::test]
async fn a_parameter_that_some_page_shows_stays_in_the_key() {
    let render =
        |visit: &Visit| format!("{} {}", visit.page(), if visit.path() == "/p/1" { visit.query() } else { "" });
    let (text, advice) = advice_for(render, Crowd::new()).await;
    assert_eq!((verdict(&advice, "clk"), changes(&advice)), ("key", SHOP_CHANGES[..4].to_vec()), "{text}");
}

#[tokio::test]
async fn only_a_harmless_cookie_may_be_dropped_from_a_response() {
    let render = |visit: &Visit| {
        let name = if visit.path() == "/p/0" { "form_key" } else { "zq" };
        format!("set-cookie: {name}={MARKER}{}\n\n{}", nonce(), visit.page())
    };
    let (text, advice) = advice_for(render, Crowd::new()).await;
    assert_eq!(changes(&advice), shop_changes_and(&["bypass: /p/0", "ignoreSetCookie: true"]), "{text}");
    assert!(advice["expected_hit_rate"].as_f64().unwrap() > 0.7, "{text}");
}

#[tokio::test]
async fn a_lifetime_is_suggested_where_there_is_none_but_never_against_the_application() {
    for (header, cause) in
        [("x: y", "personal-request"), ("cache-control: private", "private"), ("cache-control: no-store", "no-store")]
    {
        let shop = serve(move |visit| format!("{header}\n\n{}", visit.path())).await;
        let cache = Sidecar::before(shop, "--default-ttl 0s").await;
        Crowd::new().browse(&cache, 100).await;
        let (text, advice) = advise(&cache).await;
        assert_eq!(advice["causes"][0]["cause"], cause);
        if cause == "personal-request" {
            assert_eq!(advice["route"]["spec"]["defaults"]["ttl"], "5m", "{text}");
        } else {
            assert_eq!((&advice["route"]["spec"], &advice["expected_hit_rate"]), (&json!({}), &json!(0.0)), "{text}");
        }
    }
}
