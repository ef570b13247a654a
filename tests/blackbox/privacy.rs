//! Promise 3: no one gets someone else's page.

use crate::{FRESH, STALE, start, start_with_route, until_stored};

#[tokio::test]
async fn a_personal_response_is_never_stored() {
    let (origin, cache) = start("", "").await;
    let cases = [
        ("", "cache-control: private, max-age=600", "private"),
        ("", "cache-control: no-store, max-age=600", "no-store"),
        ("", "set-cookie: id=ann", "set-cookie"),
        ("authorization: Bearer ann", FRESH, "authorization"),
        ("cookie: id=ann", "", "personal-request"),
        ("x-api-key: ann", "", "personal-request"),
        ("x-auth-token: ann", "", "personal-request"),
        ("x-forwarded-user: ann", "", "personal-request"),
    ];
    for (i, (request, response, why)) in cases.into_iter().enumerate() {
        origin.respond_with(response);
        let ann = cache.proxy.send("GET", &format!("/{i}"), request).await;
        assert_eq!(ann.header("cache-status"), format!("pannier; fwd=miss; detail={why}"));
        assert_ne!(cache.proxy.send("GET", &format!("/{i}"), "").await.body, ann.body, "{request} / {response}");
    }
}

#[tokio::test]
async fn a_page_kept_on_a_supplied_lifetime_is_only_for_anonymous_requests() {
    let (origin, cache) = start("", "").await;
    cache.proxy.get("/", "").await;
    origin.respond_with("cache-control: private");
    for (n, request) in [(2, "cookie: id=ann"), (3, "x-api-key: ann"), (4, "authorization: Bearer ann")] {
        assert_eq!(cache.proxy.get("/", request).await, format!("bypass render {n}"));
    }
    assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
}

#[tokio::test]
async fn the_origin_can_mark_a_page_as_everyone_s() {
    let (_origin, cache) = start("cache-control: public, max-age=600", "").await;
    cache.proxy.get("/", "authorization: Bearer ann").await;
    assert_eq!(cache.proxy.get("/", "cookie: id=bob").await, "hit render 1");
}

#[tokio::test]
async fn set_cookie_reaches_only_the_client_that_caused_it() {
    let (origin, cache) = start(&format!("{STALE}\nset-cookie: id=ann"), "").await;
    assert_eq!(cache.proxy.send("GET", "/", "").await.header("set-cookie"), "id=ann");
    origin.respond_with("status: 304\nset-cookie: id=bob");
    let bob = cache.proxy.send("GET", "/", "").await;
    assert_eq!((&*bob.body, bob.header("set-cookie")), ("render 1", "id=bob"));
    let third = cache.proxy.send("GET", "/", "").await;
    assert_eq!((&*third.brief(), third.header("set-cookie")), ("hit render 1", ""));
}

#[tokio::test]
async fn naming_the_cookies_that_matter_lets_the_others_share() {
    let (origin, cache) = start_with_route("", "{rules: [{ttl: 1h, bypassCookies: [session]}]}").await;
    assert_eq!(cache.proxy.get("/", "cookie: theme=dark").await, "miss render 1");
    // The first response may have been made for that cookie, so the others share a second that was fetched without it.
    until_stored(&cache, "/", "").await;
    assert!(!origin.last_request().headers.contains_key("cookie"));
    assert_eq!(cache.proxy.get("/", "cookie: theme=light").await, "hit render 2");
    assert_eq!(cache.proxy.get("/", "cookie: theme=dark; session=ann").await, "ignore-by-cookie render 3");
    assert_eq!(cache.proxy.get("/", "x-api-key: ann").await, "bypass render 4");
}
