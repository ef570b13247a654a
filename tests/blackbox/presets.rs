//! The presets whose applications the applications tier does not run. The scripted origin answers as each application
//! is documented to, and each route is only a preset.

use pannier_tests::client::Reply;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;

use crate::{start_with_route, until_stored};

const DRUPAL_PAGE: &str = "cache-control: public, max-age=3600\nvary: Cookie\netag: \"1700000000\"\n\
    expires: Sun, 19 Nov 1978 05:00:00 GMT\ncache-tags: node:1 http_response";
const MAGENTO_PAGE: &str =
    "cache-control: public, max-age=86400, s-maxage=86400\npragma: cache\nx-magento-tags: store,cat_p_1";
const SHOPWARE_PAGE: &str = "cache-control: public, s-maxage=7200\nvary: sw-cache-hash\nxkey: product-1 navigation";
const SYMFONY_PAGE: &str = "cache-control: public, s-maxage=600\nx-cache-tags: article-1,articles";
const FILE: &str = "cache-control: max-age=31536000";

/// Each preset with its application's public page, and the cookies of a guest and of a logged-in user.
const SITES: [(&str, &str, &str, &str); 5] = [
    ("web", "", "_gid=1", "session=1"),
    ("drupal", DRUPAL_PAGE, "Drupal.visitor.name=guest", "SSESS0123456789abcdef0123456789abcdef=1"),
    ("magento", MAGENTO_PAGE, "PHPSESSID=1; form_key=1", "PHPSESSID=2; X-Magento-Vary=retail"),
    ("shopware", SHOPWARE_PAGE, "session-=1; timezone=UTC", "session-=2; sw-cache-hash=retail; sw-states=logged-in"),
    ("symfony", SYMFONY_PAGE, "theme=dark", "PHPSESSID=1"),
];

async fn start(preset: &str, script: &str) -> (Origin, Sidecar) {
    start_with_route(script, &format!("{{preset: {preset}}}")).await
}

fn is_hit(reply: &Reply) -> bool {
    reply.header("cache-status").starts_with("pannier; hit")
}

/// The header of a visitor who has an analytics cookie beside `cookies`.
fn tracked(cookies: &str) -> String {
    format!("cookie: _ga=GA1.1.1.1; {cookies}").trim_end_matches([';', ' ']).into()
}

async fn view(cache: &Sidecar, target: &str, cookies: &str) -> Reply {
    cache.proxy.send("GET", target, &tracked(cookies)).await
}

/// The hit that follows a first view, which may leave the page to a second fetch.
async fn stored(cache: &Sidecar, target: &str, cookies: &str) -> Reply {
    view(cache, target, cookies).await;
    until_stored(cache, target, &tracked(cookies)).await;
    view(cache, target, cookies).await
}

fn last_cookies(origin: &Origin) -> String {
    origin.last_request().headers.get("cookie").map_or("", |line| line.to_str().unwrap()).into()
}

#[tokio::test]
async fn a_public_page_hits_for_visitors_with_tracking_cookies_and_campaign_parameters() {
    for (preset, page, guest, _) in SITES {
        let (origin, cache) = start(preset, page).await;
        let first = stored(&cache, "/page?utm_source=newsletter", guest).await;
        assert_eq!(origin.last_request().uri, "/page", "{preset}");
        assert!(!last_cookies(&origin).contains("_ga"), "{preset}");
        for n in 0..10 {
            let cookies = format!("_fbp=fb.{n}; _ga_K7Q2={n}; {}", guest.replace('1', &n.to_string()));
            let reply = view(&cache, &format!("/page?gclid={n}"), &cookies).await;
            assert!(is_hit(&reply) && reply.body == first.body, "{preset}: {}", reply.brief());
        }
        assert_eq!(origin.requests(), 2, "{preset}");
    }
}

#[tokio::test]
async fn a_user_and_a_guest_never_get_each_other_s_page_whoever_comes_first() {
    for (preset, page, guest, user) in SITES {
        let (_origin, cache) = start(preset, page).await;
        let early = view(&cache, "/page", user).await;
        let public = stored(&cache, "/page", guest).await;
        let late = view(&cache, "/page", user).await;
        assert!(early.body != public.body && late.body != public.body, "{preset}");

        let public = stored(&cache, "/other", guest).await;
        assert_ne!(view(&cache, "/other", user).await.body, public.body, "{preset}");
        assert_eq!(view(&cache, "/other", guest).await.brief(), public.brief(), "{preset}");
    }
}

#[tokio::test]
async fn a_session_bypasses_the_cache_with_all_its_cookies() {
    let sessions =
        [("drupal", "SESS0a=1"), ("drupal", "SSESS0a=1"), ("symfony", "PHPSESSID=1"), ("symfony", "REMEMBERME=1")];
    for (preset, session) in sessions {
        let (origin, cache) = start(preset, SYMFONY_PAGE).await;
        assert_eq!(view(&cache, "/page", session).await.header("cache-status"), "pannier; fwd=bypass; detail=cookie");
        assert_eq!(last_cookies(&origin), format!("_ga=GA1.1.1.1; {session}"));
    }
}

#[tokio::test]
async fn a_shop_s_customers_share_the_copy_of_their_group_which_is_rendered_with_a_session() {
    let shops = [
        ("magento", MAGENTO_PAGE, "PHPSESSID", "X-Magento-Vary"),
        ("shopware", SHOPWARE_PAGE, "session-", "sw-cache-hash"),
        ("shopware", SHOPWARE_PAGE, "session-", "sw-currency"),
    ];
    for (preset, page, session, key) in shops {
        let (origin, cache) = start(preset, page).await;
        let retail = stored(&cache, "/page", &format!("{session}=1; {key}=retail")).await;
        assert!(last_cookies(&origin).contains(&format!("{session}=1")), "{key}");
        let trade = stored(&cache, "/page", &format!("{session}=2; {key}=trade")).await;
        assert_ne!(retail.body, trade.body, "{key}");
        assert_eq!(view(&cache, "/page", &format!("{session}=3; {key}=retail")).await.brief(), retail.brief());
    }
}

#[tokio::test]
async fn a_page_that_a_shop_rendered_for_another_group_than_the_request_named_is_not_stored() {
    let cases = [
        ("magento", MAGENTO_PAGE, "set-cookie: X-Magento-Vary=trade; path=/"),
        ("shopware", SHOPWARE_PAGE, "set-cookie: sw-cache-hash=trade; path=/"),
        ("shopware", SHOPWARE_PAGE, "sw-dynamic-cache-bypass: 1"),
    ];
    for (preset, page, sign) in cases {
        let (_origin, cache) = start(preset, &format!("{page}\n{sign}")).await;
        let customer = cache.proxy.send("GET", "/page", "cookie: session=1").await;
        assert_ne!(cache.proxy.send("GET", "/page", "").await.body, customer.body, "{sign}");
    }
}

#[tokio::test]
async fn magento_s_graphql_has_a_copy_for_each_store_and_none_for_a_token() {
    let (_origin, cache) = start("magento", MAGENTO_PAGE).await;
    let ask = async |headers| cache.proxy.get("/graphql?query=products", headers).await;
    assert_eq!([ask("store: en").await, ask("store: de").await], ["miss render 1", "miss render 2"]);
    assert_eq!(ask("store: en\nauthorization: Bearer customer").await, "bypass render 3");
    assert_eq!(ask("store: en").await, "hit render 1");
}

#[tokio::test]
async fn static_files_hit_for_logged_in_users_and_keep_their_lifetime_in_browsers() {
    let files = [
        ("drupal", "/sites/default/files/css/css_a1.css?delta=0"),
        ("drupal", "/core/misc/drupal.js"),
        ("magento", "/static/version1/frontend/Magento/luma/en_US/Magento_Ui/js/checkout/cart.js"),
        ("magento", "/media/catalog/product/a.jpg"),
        ("shopware", "/theme/a1/css/all.css"),
        ("symfony", "/assets/app-a1.js"),
    ];
    for (preset, file) in files {
        let (.., user) = SITES.into_iter().find(|site| site.0 == preset).unwrap();
        let (_origin, cache) = start(preset, FILE).await;
        let public = stored(&cache, file, "").await;
        let reply = view(&cache, file, user).await;
        assert_eq!((reply.brief(), reply.header("cache-control")), (public.brief(), "max-age=31536000"), "{file}");
    }
}

#[tokio::test]
async fn browsers_are_not_allowed_to_keep_a_page_that_the_application_purges() {
    for (preset, page) in [("drupal", DRUPAL_PAGE), ("magento", MAGENTO_PAGE), ("shopware", SHOPWARE_PAGE)] {
        let (_origin, cache) = start(preset, page).await;
        let reply = stored(&cache, "/page", "").await;
        assert!(reply.header("cache-control").split(", ").any(|directive| directive == "max-age=0"), "{preset}");
    }
}

#[tokio::test]
async fn private_paths_bypass_and_their_lookalikes_do_not() {
    let cases = [
        ("drupal", "/admin/content /core/install.php /views/ajax /flag/flag/a/1", "/administration /flagship"),
        ("magento", "/customer/account /de/checkout/cart/ /rest/V1/carts /health_check.php", "/customer-service"),
        ("shopware", "/checkout/cart /account /admin /api/product /store-api/context", "/accounting /apiary"),
    ];
    for (preset, private, public) in cases {
        let (_origin, cache) = start(preset, SYMFONY_PAGE).await;
        for (paths, status) in [(private, "pannier; fwd=bypass; detail=rule"), (public, "pannier; fwd=miss; stored")] {
            for path in paths.split(' ') {
                assert_eq!(cache.proxy.send("GET", path, "").await.header("cache-status"), status, "{preset} {path}");
            }
        }
    }
}

#[tokio::test]
async fn each_application_s_purges_work_with_no_flag() {
    // Magento and Shopware send the cache's own address as the host.
    let purges = [
        ("drupal", "BAN", "/", "cache-tags: node:1"),
        ("drupal", "PURGE", "/page", ""),
        ("magento", "PURGE", "/", "Host: 127.0.0.1:6180\nx-magento-tags-pattern: ((^|,)cat_p_1(,|$))"),
        ("magento", "PURGE", "/", "Host: 127.0.0.1:6180\nx-magento-tags-pattern: .*"),
        ("shopware", "PURGE", "/", "Host: 127.0.0.1:6180\nxkey: product-1 product-2"),
        ("shopware", "BAN", "/", "Host: 127.0.0.1:6180"),
        ("symfony", "PURGE", "/page", ""),
        ("symfony", "BAN", "/", "x-cache-tags: (^|,)(article\\-1)(,|$)"),
    ];
    for (preset, method, target, headers) in purges {
        let (_, page, guest, _) = SITES.into_iter().find(|site| site.0 == preset).unwrap();
        for hosts in ["[]", "[shop.test]"] {
            // The stale window would show a purge that was only soft.
            let spec = format!("{{preset: {preset}, hosts: {hosts}, defaults: {{staleWhileRevalidate: 1h}}}}");
            let (_origin, cache) = start_with_route(page, &spec).await;
            let old = stored(&cache, "/page", guest).await;
            assert_eq!(cache.proxy.send(method, target, headers).await.status, 200, "{spec}: {method} {headers}");
            assert_ne!(view(&cache, "/page", guest).await.body, old.body, "{spec}: {method} {headers}");
        }
    }
}

#[tokio::test]
async fn a_missing_page_is_kept_for_ten_seconds_at_most() {
    let (_origin, cache) = start("web", "status: 404").await;
    let reply = stored(&cache, "/missing", "").await;
    let ttl = reply.header("cache-status").split("; ").find_map(|parameter| parameter.strip_prefix("ttl="));
    assert!(ttl.unwrap().parse::<u32>().unwrap() <= 10);
}
