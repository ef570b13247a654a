use futures_util::future::join_all;
use http_body_util::BodyExt;
use pannier_tests::client::{Client, Reply, read_pattern, read_until};
use pannier_tests::origin::Stage;
use tokio::net::TcpStream;

use crate::{FRESH, MIB, STALE, start};

/// Sends a request for `/`, and does not wait for the response.
async fn ask(proxy: Client, headers: &str) -> TcpStream {
    proxy.raw(&format!("GET / HTTP/1.1\r\nHost: shop.test\r\n{headers}\r\n")).await
}

#[tokio::test]
async fn one_fetch_feeds_all_waiters_as_it_arrives_and_outlives_its_client() {
    let (origin, cache) = start(&format!("{FRESH}\nset-cookie: id=1"), "").await;
    let hold = origin.hold(Stage::Body);
    let leader = cache.proxy.open("GET", "/", "").await;
    assert_eq!(leader.headers()["set-cookie"], "id=1");
    drop(leader);
    let mut waiters = join_all((0..50).map(|_| cache.proxy.open("GET", "/", ""))).await;
    for waiter in &mut waiters {
        assert_eq!(waiter.frame().await.unwrap().unwrap().into_data().unwrap(), "render ");
    }
    hold.release.send(()).unwrap();
    for reply in join_all(waiters.into_iter().map(Reply::read)).await {
        assert_eq!((&*reply.body, reply.header("set-cookie")), ("1", ""));
        assert_eq!(reply.header("cache-status"), "pannier; fwd=miss; collapsed");
    }
    assert_eq!(cache.proxy.get("/", "").await, "hit render 1");
}

#[tokio::test]
async fn waiters_share_a_fetch_or_a_revalidation_whose_client_left_before_its_head() {
    let (origin, cache) = start(STALE, "").await;
    for (script, requests) in [(FRESH, 1), ("status: 304", 2)] {
        origin.respond_with(&format!("{script}\netag: \"v\""));
        let hold = origin.hold(Stage::Head);
        let leader = ask(cache.proxy, "").await;
        hold.reached.await.unwrap();
        drop(leader);
        let waiters = join_all((0..20).map(|_| ask(cache.proxy, ""))).await;
        cache.until_waiting(20).await;
        hold.release.send(()).unwrap();
        for mut waiter in waiters {
            read_until(&mut waiter, "render 1").await;
        }
        assert_eq!(origin.requests(), requests);
        cache.proxy.purge("/", "soft").await;
    }
}

#[tokio::test]
async fn a_response_that_is_stale_on_arrival_answers_everyone_who_waited_for_it_and_nobody_else() {
    let (origin, cache) = start("", "").await;
    // The `Age` stands for the time that a slow application took.
    for (status, requests) in [(200, 1), (304, 3)] {
        origin.respond_with(&format!("status: {status}\ncache-control: max-age=1\nage: 2\netag: \"v\""));
        let hold = origin.hold(Stage::Head);
        let waiters = join_all((0..20).map(|_| ask(cache.proxy, ""))).await;
        cache.until_waiting(19).await;
        hold.release.send(()).unwrap();
        for mut waiter in waiters {
            read_until(&mut waiter, "render ").await;
        }
        assert_eq!(origin.requests(), requests);
        cache.proxy.get("/", "").await;
        assert_eq!(origin.requests(), requests + 1);
    }
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_up_no_other() {
    let (origin, cache) = start(FRESH, "--memory 16Mi").await;
    for query in ["", "chunked"] {
        let slow = cache.proxy.open("GET", &format!("/bytes/{}?{query}", 60 * MIB), "").await;
        cache.proxy.download(60 * MIB, query).await;
        assert_eq!(read_pattern(slow.into_body(), 0).await, Ok(60 * MIB));
    }
    assert_eq!(origin.requests(), 2);
}

#[tokio::test]
async fn waiters_get_the_whole_of_a_body_that_outgrows_the_store_or_a_broken_connection() {
    for (script, then, is_whole) in [
        ("etag: \"1\"", "etag: \"1\"", true),
        ("", "", true),
        ("etag: \"1\"", "etag: \"2\"\nx-shift: 1", false),
        ("", "x-shift: 1", false),
    ] {
        let (origin, cache) = start(script, "--memory 4Mi --disk 0").await;
        let (hold, target) = (origin.hold(Stage::Body), format!("/bytes/{}?chunked", 2 * MIB));
        let (leader, waiter) = (cache.proxy.open("GET", &target, "").await, cache.proxy.open("GET", &target, "").await);
        origin.respond_with(then);
        hold.release.send(()).unwrap();
        assert_eq!(read_pattern(waiter.into_body(), 0).await.ok(), is_whole.then_some(2 * MIB), "{script} {then}");
        assert_eq!(read_pattern(leader.into_body(), 0).await, Ok(2 * MIB));
    }
}

#[tokio::test]
async fn requests_for_what_proves_uncacheable_do_not_queue_until_it_is_cacheable_again() {
    for script in ["cache-control: private", "cache-control: no-cache\netag: \"v\"", "status: 500"] {
        let (origin, cache) = start(script, "").await;
        let hold = origin.hold(Stage::Head);
        let _leader = ask(cache.proxy, "").await;
        hold.reached.await.unwrap();
        let _waiters = join_all((0..5).map(|_| ask(cache.proxy, ""))).await;
        cache.until_waiting(5).await;
        // One of them is held in its turn, and none of the others waits for that.
        let _second = origin.hold(Stage::Head);
        hold.release.send(()).unwrap();
        pannier_tests::eventually("all fetches", async || origin.requests() == 6).await;
        assert!(cache.proxy.get("/", "").await.ends_with("render 7"));

        origin.respond_with(FRESH);
        cache.proxy.purge("/", "hard").await;
        cache.proxy.get("/", "").await;
        cache.proxy.purge("/", "hard").await;
        let _hold = origin.hold(Stage::Body);
        let _leader = cache.proxy.open("GET", "/", "").await;
        assert_eq!(cache.proxy.open("GET", "/", "").await.headers()["cache-status"], "pannier; fwd=miss; collapsed");
    }
}

#[tokio::test]
async fn a_waiter_gets_no_other_variant_and_no_page_that_is_not_for_it() {
    for (script, other) in [("vary: x-v", "x-v: 2"), ("", "cookie: id=2"), ("", "x-forwarded-host: b")] {
        let (origin, cache) = start(script, "").await;
        let _hold = origin.hold(Stage::Body);
        let _leader = cache.proxy.open("GET", "/", "").await;
        assert!(cache.proxy.get("/", other).await.ends_with("render 2"), "{other}");
    }
}

#[tokio::test]
async fn a_request_after_a_purge_does_not_join_a_fetch_from_before_it() {
    for (stage, purge_type) in [(Stage::Head, "hard"), (Stage::Body, "hard"), (Stage::Body, "soft")] {
        let (origin, cache) = start(FRESH, "").await;
        let hold = origin.hold(stage);
        let _leader = ask(cache.proxy, "").await;
        hold.reached.await.unwrap();
        cache.proxy.purge("/", purge_type).await;
        assert_eq!(cache.proxy.get("/", "").await, "miss render 2");
    }
}

#[tokio::test]
async fn waiters_fall_back_on_the_stale_page_without_asking_a_failing_application() {
    let (origin, cache) = start("cache-control: max-age=600, stale-if-error=600", "").await;
    cache.proxy.get("/", "").await;
    cache.proxy.purge("/", "soft").await;
    origin.respond_with("status: 503");
    let hold = origin.hold(Stage::Head);
    let waiters = join_all((0..10).map(|_| ask(cache.proxy, ""))).await;
    // One of the ten leads the fetch.
    cache.until_waiting(9).await;
    hold.release.send(()).unwrap();
    for mut waiter in waiters {
        read_until(&mut waiter, "render 1").await;
    }
    assert_eq!(origin.requests(), 2);
}

#[tokio::test]
async fn no_one_waits_out_another_s_long_poll_or_gets_a_live_stream_replayed() {
    for (script, stage, headers) in
        [("", Stage::Head, "cookie: id=1"), ("content-type: application/x-ndjson", Stage::Body, "a: b")]
    {
        let (origin, cache) = start(script, "").await;
        let hold = origin.hold(stage);
        let _first = ask(cache.proxy, &format!("{headers}\r\n")).await;
        hold.reached.await.unwrap();
        assert!(cache.proxy.get("/", headers).await.ends_with("render 2"));
    }
}

#[tokio::test]
async fn writes_keep_only_their_own_page_from_being_stored() {
    for (written, expected) in [("/other", "hit render 1"), ("/", "miss render 302")] {
        let (origin, cache) = start(FRESH, "--memory 1Mi --disk 0").await;
        let hold = origin.hold(Stage::Body);
        let under_way = cache.proxy.open("GET", "/", "").await;
        for _ in 0..300 {
            cache.proxy.send("POST", written, "").await;
        }
        hold.release.send(()).unwrap();
        Reply::read(under_way).await;
        assert_eq!(cache.proxy.get("/", "").await, expected);
    }
}
