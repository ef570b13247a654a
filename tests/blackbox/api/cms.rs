//! What each CMS plugin sends: the page that it must purge, and a neighbour that it must spare.

use crate::{FRESH, start};

/// A target, which may start with another host, and the response's fields.
type Page = (&'static str, &'static str);

const FOS_BAN: &str = "X-Url: .*\nX-Host: .*\nX-Content-Type: .*";

/// Checks it with the pages in RAM, and then with them on disk alone.
async fn check(flags: &str, (method, target, headers): (&str, &str, &str), purged: Page, spared: Page, outcome: &str) {
    let (origin, mut cache) = start("", flags).await;
    for is_on_disk in [false, true] {
        let get = async |proxy: pannier_tests::client::Client, (url, fields): Page| {
            let (host, target) = url.split_at(url.find('/').unwrap());
            origin.respond_with(&format!("{FRESH}\n{fields}"));
            proxy.send("GET", target, &format!("Host: {}", if host.is_empty() { "shop.test" } else { host })).await
        };
        get(cache.proxy, purged).await;
        get(cache.proxy, spared).await;
        if is_on_disk {
            cache.settle().await;
            cache = cache.crash(|_| {}).await;
        }
        // The second time, a hard purge matches nothing.
        for _ in 0..2 {
            assert_eq!(cache.proxy.send(method, target, headers).await.status, 200, "{headers}");
        }
        let (purged, spared) = (get(cache.proxy, purged).await, get(cache.proxy, spared).await);
        assert!(purged.header("cache-status").contains(outcome), "{headers}: {purged:?}");
        assert_eq!(spared.header("x-wait0"), "hit", "{headers}");
        let tag_fields = ["cache-tags", "x-cache-tags", "purge-cache-tags", "xkey", "x-magento-tags"];
        assert_eq!(tag_fields.map(|name| spared.header(name).to_owned() + purged.header(name)).concat(), "");
    }
}

async fn hard(request: (&str, &str, &str), purged: Page, spared: Page) {
    check("", request, purged, spared, "fwd=miss").await;
}

#[tokio::test]
async fn wordpress() {
    hard(
        ("PURGE", "/post?p=1", "Host: shop.test:8080\nX-Purge-Method: default"),
        ("/post?p=1", ""),
        ("/post?p=10", ""),
    )
    .await;
    hard(("PURGE", "/v1.2/.*", "X-Purge-Method: regex"), ("/v1.2/a?b", ""), ("/v1x2/a", "")).await;
    hard(("PURGE", "/.*", "X-Purge-Method: regex"), ("/a", ""), ("other.test/a", "")).await;
    hard(("PURGE", "/.*/feed$", "X-Purge-Method: regex"), ("/a/feed", ""), ("/a/feeds", "")).await;
    let tags = ("PURGE", "/", "X-Purge-Method: tags\nX-Cache-Tags-Pattern: p-1|home");
    hard(tags, ("/a", "X-Cache-Tags: site,p-1"), ("/", "X-Cache-Tags: p-10,homepage")).await;
}

#[tokio::test]
async fn drupal() {
    hard(("BAN", "/", "Cache-Tags: node:1"), ("/a", "Cache-Tags: rendered node:1"), ("/", "Cache-Tags: node:10")).await;
    hard(
        ("BAN", "/", "Cache-Tags: node:1|config:a.b"),
        ("/a", "Cache-Tags: config:a.b x"),
        ("/", "Cache-Tags: config:axb"),
    )
    .await;
    let bundled = ("BAN", "/", "Purge-Cache-Tags: node:1|node_list");
    hard(bundled, ("/a", "Purge-Cache-Tags: x node_list"), ("/", "Purge-Cache-Tags: node_list:a")).await;
    hard(("BAN", "/any", "X-Cache-Tags: node:1"), ("/a", "X-Cache-Tags: x node:1"), ("/any", "X-Cache-Tags: node:11"))
        .await;
}

#[tokio::test]
async fn fos_http_cache() {
    check("--plain-purge varnish", ("PURGE", "/path", ""), ("/path", ""), ("/path/a", ""), "fwd=miss").await;
    let ban = ("BAN", "/", "X-Url: ^/img/.*\\.png$\nX-Host: ^(shop\\.test|b\\.test)$\nX-Content-Type: image/.*");
    for spared in [
        ("/img/a.gif", "Content-Type: image/png"),
        ("c.test/img/a.png", "Content-Type: image/png"),
        ("/img/b.png", "Content-Type: text/html"),
    ] {
        hard(ban, ("/img/a.png", "Content-Type: image/png"), spared).await;
    }
    hard(
        ("BAN", "/", "X-Url: ^/th%c3%a9%2e$\nX-Host: ^(?:a\\.test\\:8080)$"),
        ("a.test:8080/th%c3%a9.", ""),
        ("a.test/th%c3%a9x", ""),
    )
    .await;
    let tags = format!("{FOS_BAN}\nX-Cache-Tags: (^|,)(a\\-1|b\\.2)(,|$)");
    hard(("BAN", "/", &tags), ("/a", "X-Cache-Tags: x,y\nX-Cache-Tags: z,b.2"), ("/", "X-Cache-Tags: a-10,bx2")).await;
    let pattern = format!("{FOS_BAN}\nX-Cache-Tags: (^|,)post-[0-9]+(,|$)");
    hard(("BAN", "/", &pattern), ("/a", "X-Cache-Tags: x,post-12"), ("/", "X-Cache-Tags: post-a")).await;
    let (purged, spared) = (("/a", "xkey: x b"), ("/", "xkey: ab"));
    check("", ("PURGEKEYS", "/", "xkey-softpurge: a b"), purged, spared, "fwd=stale").await;
    hard(("PURGEKEYS", "/", "xkey-purge: a b"), purged, spared).await;
    hard(("PURGETAGS", "/", "X-Cache-Tags: a,b"), ("/a", "X-Cache-Tags: x,b"), ("/", "X-Cache-Tags: ab")).await;
}

#[tokio::test]
async fn fos_http_cache_refreshes_with_a_get() {
    let (_origin, cache) = start(FRESH, "").await;
    for (path, headers, expected) in [
        ("/a", "", "miss render 1"),
        ("/b", "", "miss render 2"),
        ("/a", "Cache-Control: no-cache", "miss render 3"),
        ("/a", "", "hit render 3"),
        ("/b", "", "hit render 2"),
    ] {
        assert_eq!(cache.proxy.get(path, headers).await, expected);
    }
}

#[tokio::test]
async fn api_platform() {
    let ban = ("BAN", "/", "ApiPlatform-Ban-Regex: (/books/1|/my\\-books)($|\\,)");
    hard(ban, ("/a", "Cache-Tags: /x,/books/1"), ("/", "Cache-Tags: /books/10,/old/books/1")).await;
    hard(("PURGE", "/", "xkey: /books/1 /books"), ("/a", "xkey: /x /books"), ("/", "xkey: /books/2")).await;
    let souin = ("PURGE", "/souin-api/souin", "Surrogate-Key: /books/1, /books");
    hard(souin, ("/a", "Surrogate-Key: /books/1, /x"), ("/souin-api/souin", "Surrogate-Key: /books/10")).await;
}

#[tokio::test]
async fn magento() {
    let tags = ("PURGE", "/", "Host: varnish\nX-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)cat_c_2(,|$))");
    hard(tags, ("/a", "X-Magento-Tags: store,cat_c_2"), ("/", "X-Magento-Tags: cat_p_10,cat_c_22")).await;
}

#[tokio::test]
async fn magento_s_flush_takes_every_page_but_none_that_is_stored_after_it() {
    let (_origin, cache) = start(&format!("{FRESH}\nX-Magento-Tags: store"), "").await;
    cache.proxy.get("/a", "").await;
    assert_eq!(cache.proxy.send("PURGE", "/", "Host: varnish\nX-Magento-Tags-Pattern: .*").await.status, 200);
    assert_eq!([cache.proxy.get("/a", "").await, cache.proxy.get("/a", "").await], ["miss render 2", "hit render 2"]);
}

#[tokio::test]
async fn a_batch_of_the_clients_largest_size_is_taken() {
    let list: Vec<_> = (0..400).map(|n| format!("((^|,)cat_p_{n}(,|$))")).collect();
    let pattern = format!("X-Magento-Tags-Pattern: {}", list.join("|"));
    hard(("PURGE", "/", &pattern), ("/a", "X-Magento-Tags: cat_p_399"), ("/", "X-Magento-Tags: cat_p_400")).await;
}

#[tokio::test]
async fn what_cannot_be_honoured_gets_a_400_and_a_log_line() {
    let (_origin, mut cache) = start(FRESH, "").await;
    cache.proxy.get("/", "").await;
    for (method, headers, fault) in [
        ("BAN", "X-Url: ^/(?!admin)", "look-around"),
        ("BAN", "X-Url: (a{1000}){1000}", "size limit"),
        ("BAN", &format!("X-Host: {}", "a".repeat(20_000)), "too long"),
        ("PURGE", "X-Magento-Tags-Pattern: ((a", "unclosed group"),
        ("PURGE", "xkey: ", "xkey names no tag"),
        ("PURGE", "X-Purge-Method: tags", "needs an X-Cache-Tags-Pattern"),
        ("PURGE", "X-Purge-Method: other", "is none of"),
        ("BAN", "", "this BAN has no header"),
        ("PURGEKEYS", "", "this PURGEKEYS has no header"),
    ] {
        let reply = cache.proxy.send(method, "/", headers).await;
        assert!(reply.status == 400 && reply.body.contains(fault), "{reply:?}");
        cache.logged(fault).await;
    }
    assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
}

#[tokio::test]
async fn a_ban_overtakes_a_fetch_in_flight() {
    let (origin, cache) = start(&format!("{FRESH}\ncontent-type: text/html"), "").await;
    let hold = origin.hold(pannier_tests::origin::Stage::Body);
    let under_way = cache.proxy.open("GET", "/a", "").await;
    cache.proxy.send("BAN", "/", "X-Content-Type: html").await;
    hold.release.send(()).unwrap();
    pannier_tests::client::Reply::read(under_way).await;
    assert_eq!(cache.proxy.get("/a", "").await, "miss render 2");
}

#[tokio::test]
async fn tags_for_a_cdn_stay_unless_the_route_strips_them() {
    for (spec, expected) in [("{}", "ab"), ("{stripTags: true}", "")] {
        let (_origin, cache) = crate::start_with_route("surrogate-key: a\ncache-tag: b", spec).await;
        for _ in 0..2 {
            let reply = cache.proxy.send("GET", "/", "").await;
            assert_eq!([reply.header("surrogate-key"), reply.header("cache-tag")].concat(), expected);
        }
    }
}
