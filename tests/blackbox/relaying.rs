//! A response that is not stored is relayed as its lines came, unless the cache has more to do with it. No client can tell.

use pannier_tests::origin::Stage;
use pannier_tests::sidecar::Sidecar;
use pannier_tests::wire::{Message, RawApplication, Wire};

use crate::{FRESH, start};

/// A map would bring the two lines of one name together, so their order shows that a response was relayed.
const TELLTALE: &str = "X-Twice: 1\r\nX-Between:\r\nX-Twice: 2";
const DATE: &str = "Date: Sun, 09 Sep 2091 01:46:40 GMT";
const COUNTED: &str = "Content-Length: 5\r\n\r\nhello";
const CHUNKED: &str = "Transfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n";

/// A status, header lines and an ending, and whether the response to an anonymous request is relayed.
const RESPONSES: [(&str, &str, &str, bool); 14] = [
    ("200 OK", "Cache-Control: no-store", COUNTED, true),
    ("200 OK", "Cache-Control: max-age=60\r\nCACHE-CONTROL: Private\r\nSet-Cookie: id=1", CHUNKED, true),
    ("404 Not Found", "Cache-Control: private\r\nKeep-Alive: timeout=5\r\nConnection: keep-alive", COUNTED, true),
    ("503 Service Unavailable", "Cache-Control: no-store\r\nCache-Status: inner; fwd=miss", CHUNKED, true),
    ("200 OK", "Cache-Control: no-store\r\nVary: Accept", "Content-Length: 0\r\n\r\n", true),
    ("200 OK", "Set-Cookie: id=1", CHUNKED, false),
    ("200 Fine", "Cache-Control: no-store", COUNTED, false),
    ("204 No Content", "Cache-Control: no-store", "A: b\r\n\r\n", false),
    ("200 OK", "Cache-Control: no-store\r\nXkey: a\r\nSurrogate-Key: b", COUNTED, false),
    ("200 OK", "Cache-Control: private\r\nCDN-Cache-Control: no-store", COUNTED, false),
    ("200 OK", "Cache-Control: no-store\r\nAccess-Control-Expose-Headers: A", COUNTED, false),
    ("200 OK", "Cache-Control: no-store\r\nX-Wait0: inner", COUNTED, false),
    ("200 OK", "Cache-Control: no-store\r\nConnection: x-hop\r\nX-Hop: 1", COUNTED, false),
    ("200 OK", "Cache-Control: no-store\r\nTrailer: T", CHUNKED, false),
];
/// The rest of a target, and header lines.
const REQUESTS: [(&str, &str); 4] =
    [("", ""), ("?bypass", ""), ("?utm=1", "Cookie: _ga=1\r\n"), ("", "Authorization: Bearer a\r\nCookie: b=2\r\n")];
/// A response that is sampled for advice is never relayed, and a quiet sidecar samples them all.
const UNSAMPLED: &str = "--no-advice";
const RULE: &str = "bypassQuery: [bypass], query: {ignore: [utm]}, cookies: {ignore: [_ga]}";

fn respond(requests: &[Message]) -> Vec<u8> {
    let target = &requests.last().unwrap().subject;
    let number: String = target.chars().skip("GET /".len()).take_while(char::is_ascii_digit).collect();
    let (status, lines, ending, _) = RESPONSES[number.parse::<usize>().unwrap()];
    format!("HTTP/1.1 {status}\r\n{DATE}\r\n{TELLTALE}\r\n{lines}\r\n{ending}").into()
}

fn is_relayed(response: &Message) -> bool {
    let names = response.fields.iter().map(|(name, _)| name.as_str());
    names.skip_while(|name| *name != "x-between").any(|name| name == "x-twice")
}

fn sorted(mut message: Message) -> Message {
    message.fields.sort_by(|a, b| a.0.cmp(&b.0));
    message
}

/// A request with a length is left to hyper, and so shows what the ordinary phases make of each exchange.
#[tokio::test]
async fn a_relayed_exchange_is_the_same_as_an_ordinary_one() {
    let application = RawApplication::start(respond).await;
    for settings in ["", "browserTTL: 5s", "languages: [en, de]"] {
        let spec = format!("{{stripTags: {}, rules: [{{{RULE}, {settings}}}]}}", !settings.is_empty());
        let cache = Sidecar::before_with_route(application.address, &spec, UNSAMPLED).await;
        let mut wire = Wire::to(cache.proxy.0).await;
        for (number, (.., is_for_relaying)) in RESPONSES.into_iter().enumerate() {
            for (query, lines) in REQUESTS {
                let request = format!("GET /{number}{query} HTTP/1.1\r\nHost: a\r\n{lines}");
                let mut exchange = async |last_line: &str| {
                    let response = wire.exchange(format!("{request}{last_line}\r\n")).await;
                    let mut seen = application.take_requests().pop().unwrap();
                    seen.fields.retain(|(name, _)| name != "content-length");
                    (is_relayed(&response), (sorted(seen), sorted(response)))
                };
                let (was_relayed, ordinary) = exchange("Content-Length: 0\r\n").await;
                assert!(!was_relayed);
                let (was_relayed, direct) = exchange("").await;
                assert_eq!(direct, ordinary, "{settings} {request}");
                if settings.is_empty() && !query.contains("bypass") {
                    assert_eq!(was_relayed, is_for_relaying, "{request}");
                }
            }
        }
    }
}

#[tokio::test]
async fn a_page_that_becomes_cacheable_is_stored_unless_a_purge_overtakes_its_fetch() {
    let (origin, cache) = start("cache-control: no-store", &format!("{UNSAMPLED} --plain-purge varnish")).await;
    for is_purged in [false, true] {
        let target = format!("/page/{is_purged}");
        origin.respond_with("cache-control: no-store");
        cache.proxy.get(&target, "").await;

        origin.respond_with(FRESH);
        let hold = origin.hold(Stage::Head);
        let meanwhile = async {
            hold.reached.await.unwrap();
            if is_purged {
                cache.proxy.send("PURGE", &target, "").await;
            }
            hold.release.send(()).unwrap();
        };
        let (fetched, ()) = tokio::join!(cache.proxy.send("GET", &target, ""), meanwhile);
        let detail = if is_purged { "detail=purged" } else { "stored" };
        assert_eq!(fetched.header("cache-status"), format!("pannier; fwd=miss; {detail}"));
        assert_eq!(cache.proxy.send("GET", &target, "").await.body == fetched.body, !is_purged);
    }
}

#[tokio::test]
async fn a_relayed_response_is_logged_like_any_other() {
    let application = RawApplication::start(respond).await;
    let mut cache = Sidecar::before(application.address, &format!("{UNSAMPLED} --access-log")).await;
    let mut wire = Wire::to(cache.proxy.0).await;
    for is_known_uncacheable in [false, true] {
        assert_eq!(is_relayed(&wire.exchange("GET /2 HTTP/1.1\r\nHost: a\r\n\r\n").await), is_known_uncacheable);
    }
    wire.exchange("GET /0/last HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let log = cache.logged("/0/last").await;
    let lines: Vec<_> = log.lines().filter(|line| line.contains("\"/2\"")).collect();
    let is_whole = |line: &&str| line.contains("status=404 bytes=5 ") && line.ends_with("fwd=miss; detail=private\"");
    assert!(lines.len() == 2 && lines.iter().all(is_whole), "{lines:?}");
}
