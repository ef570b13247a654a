//! Promise 1: a finished purge is final.

use pannier_tests::client::Reply;
use pannier_tests::origin::Stage;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use crate::{FRESH, STALE, start, start_with_route};

#[tokio::test]
async fn a_file_purge_takes_every_variant_and_spares_the_neighbours() {
    let (_origin, cache) = start("vary: x-v", "").await;
    let requests =
        [("/caf%C3%A9?id=1", "x-v: 1"), ("/caf%c3%a9?id=1", "x-v: 2"), ("/caf%C3%A9?id=10", ""), ("/caf%C3%A9", "")];
    for (target, headers) in requests {
        cache.proxy.get(target, headers).await;
    }
    let purged = cache.proxy.send("PURGE", "http://SHOP.test:80/%63af%c3%a9?id=1", "purge-type: HARD , file").await;
    assert_eq!((purged.status, &*purged.body), (200, r#"{"message":"success"}"#));
    for ((target, headers), expected) in requests.into_iter().zip(["miss", "miss", "hit", "hit"]) {
        assert_eq!(cache.proxy.send("GET", target, headers).await.header("x-wait0"), expected, "{target}");
    }
}

#[tokio::test]
async fn a_directory_purge_takes_a_prefix_of_one_host() {
    let (_origin, cache) = start(FRESH, "").await;
    let requests = [("/js/a", ""), ("/js/b/c?d", ""), ("/json", ""), ("/js/a", "Host: other.test")];
    for (target, headers) in requests {
        cache.proxy.get(target, headers).await;
    }
    assert_eq!(cache.proxy.purge("/js/", "dir,hard").await, 200);
    assert_eq!(cache.proxy.purge("/js/", "dir,hard").await, 404);
    for ((target, headers), expected) in requests.into_iter().zip(["miss", "miss", "hit", "hit"]) {
        assert_eq!(cache.proxy.send("GET", target, headers).await.header("x-wait0"), expected, "{target}");
    }
}

#[tokio::test]
async fn a_plain_purge_is_soft_and_leads_to_revalidation() {
    let (origin, cache) = start("etag: \"v\"", "").await;
    cache.proxy.get("/", "").await;
    assert_eq!(cache.proxy.send("PURGE", "/", "").await.status, 200);
    origin.respond_with("status: 304");
    assert_eq!(cache.proxy.send("GET", "/", "").await.header("cache-status"), "pannier; fwd=stale; fwd-status=304");
    assert!(cache.proxy.send("GET", "/", "").await.header("cache-status").contains("hit"));
}

#[tokio::test]
async fn only_a_well_formed_purge_straight_from_loopback_is_obeyed() {
    let (_origin, cache) = start(FRESH, "").await;
    cache.proxy.get("/", "").await;
    for (headers, status) in [("x-forwarded-for: 127.0.0.1", 403), ("forwarded: for=a", 403), ("purge-type: hrad", 400)]
    {
        assert_eq!(cache.proxy.send("PURGE", "/", headers).await.status, status, "{headers}");
    }
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.6:0".parse().unwrap()).unwrap();
    let (mut stream, mut reply) = (socket.connect(cache.proxy.0).await.unwrap(), String::new());
    stream.write_all(b"PURGE / HTTP/1.0\r\nHost: shop.test\r\n\r\n").await.unwrap();
    stream.read_to_string(&mut reply).await.unwrap();
    assert!(reply.contains(" 403 "), "{reply}");
    assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
}

#[tokio::test]
async fn a_purge_during_a_held_fetch_leaves_nothing_old() {
    for stage in [Stage::Head, Stage::Body] {
        for (target, purge_type) in [("/a/p", "file,hard"), ("/a/", "dir,hard"), ("/a/p", "file,soft")] {
            let (origin, cache) = start(FRESH, "").await;
            let hold = origin.hold(stage);
            let mut opening = tokio::spawn(cache.proxy.open("GET", "/a/p", ""));
            hold.reached.await.unwrap();
            let begun = if stage == Stage::Body { Some((&mut opening).await) } else { None };
            cache.proxy.purge(target, purge_type).await;
            hold.release.send(()).unwrap();
            let response = if let Some(begun) = begun { begun } else { opening.await };
            assert_eq!(Reply::read(response.unwrap()).await.body, "render 1");
            assert_eq!(cache.proxy.get("/a/p", "").await, "miss render 2", "{stage:?} {purge_type}");
            assert_eq!(cache.proxy.get("/a/p", "").await, "hit render 2");
        }
    }
}

#[tokio::test]
async fn a_purge_of_another_page_does_not_spoil_a_held_fetch() {
    let (origin, cache) = start(FRESH, "").await;
    let hold = origin.hold(Stage::Body);
    let response = cache.proxy.open("GET", "/p", "").await;
    cache.proxy.purge("/other", "hard").await;
    hold.release.send(()).unwrap();
    Reply::read(response).await;
    assert_eq!(cache.proxy.get("/p", "").await, "hit render 1");
}

#[tokio::test]
async fn a_purge_during_a_held_revalidation_leaves_nothing_old() {
    let (origin, cache) = start(STALE, "").await;
    cache.proxy.get("/", "").await;
    origin.respond_with("status: 304");
    let hold = origin.hold(Stage::Head);
    let revalidating = tokio::spawn(cache.proxy.get("/", ""));
    hold.reached.await.unwrap();
    assert_eq!(cache.proxy.purge("/", "hard").await, 200);
    hold.release.send(()).unwrap();
    revalidating.await.unwrap();
    origin.respond_with(FRESH);
    assert_eq!(cache.proxy.get("/", "").await, "miss render 3");
}

#[tokio::test]
async fn a_purged_page_does_not_stand_in_for_a_dead_origin() {
    let (origin, cache) = start(STALE, "").await;
    cache.proxy.get("/", "").await;
    cache.proxy.purge("/", "hard").await;
    origin.stop().await;
    assert_eq!(cache.proxy.send("GET", "/", "").await.status, 502);
}

#[tokio::test]
async fn a_page_that_is_purged_during_a_failing_fetch_does_not_stand_in_for_it() {
    for (is_purged, expected) in [(false, 200), (true, 503)] {
        let (origin, cache) = start("cache-control: max-age=600, stale-if-error=600", "").await;
        cache.proxy.get("/", "").await;
        cache.proxy.purge("/", "soft").await;
        origin.respond_with("status: 503");
        let hold = origin.hold(Stage::Head);
        let leader = tokio::spawn(cache.proxy.send("GET", "/", ""));
        hold.reached.await.unwrap();
        let waiter = tokio::spawn(cache.proxy.send("GET", "/", ""));
        cache.until_waiting(1).await;
        if is_purged {
            cache.proxy.purge("/", "hard").await;
        }
        hold.release.send(()).unwrap();
        assert_eq!([leader.await.unwrap().status, waiter.await.unwrap().status], [expected; 2]);
    }
}

#[tokio::test]
async fn a_page_purged_under_one_rule_does_not_return_with_an_earlier_one() {
    let (_origin, mut cache) = start_with_route(FRESH, "{}").await;
    cache.proxy.get("/p?a=1", "").await;
    cache.set_route("{rules: [{query: {keep: []}}]}");
    cache.logged("routes reloaded").await;
    cache.proxy.purge("/p?a=1", "hard").await;
    cache.set_route("{}");
    assert_eq!(cache.crash(|_| {}).await.proxy.get("/p?a=1", "").await, "miss render 2");
}

#[tokio::test]
async fn a_purge_takes_every_spelling_of_its_url_and_no_other_page() {
    let spellings = ["/wiki/A's_(b):c,d", "/wiki/A%27s_%28b%29%3Ac%2Cd", "/wiki/A%27s_(b):c%2cd"];
    let others = ["/wiki/A's_(b):c,d?x", "/wiki/A's_(b):c,de", "/wiki/A's_(b)%2Fc", "/wiki/As"];
    for (method, purged, headers, stored, spared) in [
        ("PURGE", spellings[0], "purge-type: hard", &spellings[..], &others[..]),
        ("PURGE", spellings[1], "purge-type: soft", &spellings, &others),
        ("POST", spellings[2], "", &spellings, &others),
        ("PURGE", "/wiki/A%27s_(b):", "purge-type: dir, hard", &spellings, &others[2..]),
        ("BAN", "/", "x-url: ^/wiki/A's_.b.:c,d$", &spellings, &others),
        ("BAN", "/", "x-url: ^/wiki/A%27s_%28b%29%3Ac%2Cd$", &spellings, &others),
        ("PURGE", "/i?t=Talk%3AA", "purge-type: hard", &["/i?t=Talk:A", "/i?t=Talk%3AA"], &["/i?t=Talk:AB", "/i"]),
    ] {
        for is_on_disk_only in [false, true] {
            let (_origin, mut cache) = start(FRESH, "").await;
            for target in stored.iter().chain(spared) {
                cache.proxy.get(target, "").await;
            }
            if is_on_disk_only {
                cache.settle().await;
                cache = cache.crash(|_| {}).await;
            }
            cache.proxy.send(method, purged, headers).await;
            for target in stored.iter().chain(spared) {
                let is_hit = cache.proxy.get(target, "").await.starts_with("hit");
                assert_eq!(is_hit, spared.contains(target), "{target} after {method} {purged} {headers}");
            }
        }
    }
}

#[tokio::test]
async fn a_purge_or_a_write_overtakes_the_fetch_of_another_spelling() {
    for (method, headers) in [("PURGE", "purge-type: hard"), ("POST", "")] {
        let (origin, cache) = start(FRESH, "").await;
        let hold = origin.hold(Stage::Body);
        let under_way = cache.proxy.open("GET", "/A's", "").await;
        cache.proxy.send(method, "/A%27s", headers).await;
        hold.release.send(()).unwrap();
        Reply::read(under_way).await;
        assert!(cache.proxy.get("/A's", "").await.starts_with("miss"), "{method}");
    }
}

#[tokio::test]
async fn a_route_says_what_a_plain_purge_means_on_its_hosts() {
    let lasting = "cache-control: max-age=600, stale-while-revalidate=600";
    for (spec, after_purge, ban_status) in [
        ("{hosts: [shop.test]}", "hit render 1", 400),
        ("{hosts: [shop.test], plainPurge: Varnish}", "miss render 2", 200),
    ] {
        let (_origin, cache) = start_with_route(lasting, spec).await;
        cache.proxy.get("/a", "").await;
        cache.proxy.send("PURGE", "/a", "").await;
        assert_eq!(cache.proxy.get("/a", "").await, after_purge);

        cache.proxy.get("/b", "").await;
        assert_eq!(cache.proxy.send("BAN", "/other", "").await.status, 400);
        assert_eq!(cache.proxy.send("BAN", "/", "Host: cache.internal").await.status, ban_status);
        assert_eq!(cache.proxy.get("/b", "").await.starts_with("miss"), ban_status == 200);
    }
}
