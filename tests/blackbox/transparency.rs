//! Unusual but harmless messages are sent straight to an application, and through Pannier as a miss and as a hit. Each
//! difference that the application or the client can see has to be on the list in the manual.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use pannier_tests::sidecar::Sidecar;
use pannier_tests::wire::{Message, RawApplication, Wire, gzipped_chunks};

const MANUAL: &str = include_str!("../../docs/proxying.md");
const PLAIN_RESPONSE: &str = "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: 4\r\n\r\npage";

/// One byte for each character, so that the corpus can have bytes that are not UTF-8.
fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| u8::try_from(character).unwrap()).collect()
}

fn many_fields(count: usize) -> String {
    (0..count).map(|number| format!("X-Field-{number}: {number}\r\n")).collect()
}

/// Requests for pages that can be stored.
fn cacheable_requests() -> Vec<Vec<u8>> {
    let long_target = format!("/?{}", "a".repeat(7000));
    let targets = [
        r#"/a?q={"b":1}"#,
        "/a?q=<b>`c`",
        r#"/"a"/<b>/`c`"#,
        r"/{a}|b^c[d]\e?{a}|b^c[d]\e",
        "/caf\u{e9}?caf\u{e9}",
        "/caf\u{c3}\u{a9}?caf\u{c3}\u{a9}",
        "/%zz/%?%zz%",
        "/a%00b%0d%0a",
        "/a??b",
        "//a//",
        "/a;b=1,2",
        "/a%2fb%7E?%2f=%7e+",
        "/a?b=1&b=2&&=&c",
        "/http://other.test/",
        &long_target,
    ];
    let large_field = format!("X-Large: {}\r\n", "a".repeat(60_000));
    let fields = [
        "X-Empty:\r\n",
        "X-Twice: 1\r\nX-Other: 2\r\nx-twice: 3\r\n",
        "X_Under.Score: 1\r\n",
        "X-Latin: caf\u{e9}\r\n",
        "X-Tab: \ta\tb \r\n",
        "Cookie: a=\"b c\"; d; =e;;f={\"g\":[1]}\r\nCookie: h=\u{e9}\r\n",
        "Content-Length: 0\r\n",
        "Connection: close\r\n",
        "Connection: Keep-Alive\r\nKeep-Alive: 300\r\nProxy-Connection: keep-alive\r\nTE: gzip\r\n",
        "Connection: Upgrade\r\nUpgrade: h2c\r\n",
        "Accept-Encoding: identity;q=0, *;q=nonsense\r\n",
        "Range: lines=1-2\r\n",
        "X-Forwarded-For: unknown, 192.0.2.1\r\nForwarded: for=\"[2001:db8::1]:80\";secret=\"a,b\"\r\n",
        &many_fields(200),
        &large_field,
    ];
    let hosts =
        ["Shop.TEST:8080", "shop.test.", "my_service", "[::1]:80", "192.0.2.1", "shop.test:", "xn--caf-dma.test"];
    let whole = [
        "GET / HTTP/1.1\nHost: shop.test\n\n",
        "\r\nGET / HTTP/1.1\r\nHost: shop.test\r\n\r\n",
        "GET  /  HTTP/1.1\r\nHost:shop.test\r\n\r\n",
        "GET /?\" HTTP/1.0\r\nHost: shop.test\r\n\r\n",
    ];
    let get = |target: &str, host: &str, fields: &str| format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n");
    let mut requests = Vec::from(whole.map(str::to_owned));
    requests.extend(targets.map(|target| get(target, "shop.test", "")));
    requests.extend(fields.map(|fields| get("/", "shop.test", fields)));
    requests.extend(hosts.map(|host| get("/", host, "")));
    requests.iter().map(|request| latin1(request)).collect()
}

/// Requests that pass the cache by.
fn passed_requests() -> Vec<Vec<u8>> {
    let long_line = format!("GET /?{}", "a".repeat(30_000));
    let chunked = "Transfer-Encoding: chunked\r\n\r\n2;name=\"value\"\r\nda\r\n002\r\nta\r\n0\r\n\r\n";
    let sized = "Content-Length: 4\r\n\r\ndata";
    let lines_and_rests = [
        ("OPTIONS *", "\r\n"),
        ("GET /a/../b/./c", "\r\n"),
        ("GET /", sized),
        ("GET /", "Expect: something-else\r\nIf-Match: *\r\n\r\n"),
        ("get /", "\r\n"),
        ("M-SEARCH /", "\r\n"),
        ("PROPFIND /\"", sized),
        ("DELETE /a?", sized),
        ("POST /", "\r\n"),
        ("POST /", "Content-Length: 0\r\n\r\n"),
        ("POST /", "Content-Length: 004\r\n\r\ndata"),
        ("POST /?q=\"", chunked),
        (&long_line, "\r\n"),
    ];
    let request = |(line, rest): (&str, &str)| latin1(&format!("{line} HTTP/1.1\r\nHost: shop.test\r\n{rest}"));
    let gzipped = [request(("PUT /", "Transfer-Encoding: gzip, chunked\r\n\r\n")), gzipped_chunks(b"data")].concat();
    lines_and_rests.into_iter().map(request).chain([gzipped]).collect()
}

/// Responses that can be stored.
fn responses() -> Vec<Vec<u8>> {
    let large_field = format!("X-Large: {}\r\n", "a".repeat(100_000));
    let fields = [
        "X-Folded: a\r\n b\r\n\tc\r\n",
        "X-Spaced : a\r\n",
        "X-Empty:\r\n",
        "X-Twice: 1\r\nX-Other: 2\r\nx-twice: 3\r\n",
        "Content-Disposition: attachment; filename=\"caf\u{e9}\"\r\n",
        "Set-Cookie: a=1\r\nSet-Cookie: b=2; Expires=Sun, 09 Sep 2001 01:46:40 GMT\r\n",
        "Content-Length: 4\r\n",
        "Date: yesterday\r\nExpires: 0\r\nLast-Modified: 0\r\n",
        "ETag: unquoted\r\nVary: Accept,, X-Other\r\n",
        "Content-Encoding: unknown\r\nContent-Type: nonsense\r\n",
        "Access-Control-Allow-Origin: *\r\nAccess-Control-Expose-Headers: X-Own\r\n",
        "Connection: keep-alive\r\nKeep-Alive: timeout=5\r\nUpgrade: h2\r\n",
        &many_fields(200),
        &large_field,
    ];
    let fresh = "Cache-Control: max-age=600\r\n";
    let sized = "Content-Length: 4\r\n\r\npage";
    let lines_and_rests = [
        ("HTTP/1.1 200", sized),
        ("HTTP/1.1 200 Tr\u{e8}s bien", sized),
        ("HTTP/1.1 299 Unknown", sized),
        ("HTTP/1.1 418 I'm a teapot", sized),
        ("HTTP/1.1 301 Moved", "Location: ../caf\u{e9}?a b\r\nContent-Length: 0\r\n\r\n"),
        ("HTTP/1.1 204 No Content", "\r\n"),
        ("HTTP/1.0 200 OK", "\r\n\0ends\r\n\u{ff}with the connection"),
        ("HTTP/1.1 200 OK", "Content-Length: 4\n\npage"),
        ("HTTP/1.1 200 OK", "Transfer-Encoding: chunked\r\n\r\n2;a=b\r\npa\r\n002 \r\nge\r\n0\r\n\r\n"),
        ("HTTP/1.1 200 OK", "Transfer-Encoding: chunked\r\nContent-Length: 9\r\n\r\n4\r\npage\r\n0\r\n\r\n"),
    ];
    let response = |(line, rest): (&str, &str)| latin1(&format!("{line}\r\n{fresh}{rest}"));
    let gzipped = [response(("HTTP/1.1 200 OK", "Transfer-Encoding: gzip, chunked\r\n\r\n")), gzipped_chunks(b"page")];
    let with_fields = fields.map(|fields| response(("HTTP/1.1 200 OK", &format!("{fields}{sized}"))));
    lines_and_rests.into_iter().map(response).chain(with_fields).chain([gzipped.concat()]).collect()
}

/// The headers that the manual's table names, in the rows about `side`.
fn listed(side: &str) -> BTreeSet<String> {
    let section = MANUAL.split("\n## ").find(|section| section.starts_with("What differs")).unwrap();
    let rows = section.lines().map(|row| row.split('|').collect::<Vec<_>>());
    let cells = rows.filter(|cells| cells.len() > 3 && cells[1].contains(side)).map(|cells| cells[2]);
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(str::to_lowercase).collect()
}

/// The parts in which the two messages differ, other than the headers that are `listed`.
fn unlisted_differences(direct: &Message, proxied: &Message, listed: &BTreeSet<String>) -> Vec<String> {
    let names: BTreeSet<_> = direct.fields.iter().chain(&proxied.fields).map(|field| field.0.clone()).collect();
    let words = |message: &Message, name: &str| -> Vec<Vec<String>> {
        message
            .values(name)
            .iter()
            .map(|value| value.split(' ').filter(|it| !it.is_empty()).map(Into::into).collect())
            .collect()
    };
    let mut found: Vec<_> =
        names.difference(listed).filter(|name| words(direct, name) != words(proxied, name)).cloned().collect();
    found.extend((direct.subject != proxied.subject).then(|| format!("{:.80}", proxied.subject)));
    found.extend((direct.body != proxied.body).then(|| "the body".into()));
    found
}

#[tokio::test]
async fn every_difference_that_pannier_makes_is_listed_in_the_manual() {
    let response = Arc::new(Mutex::new(Vec::new()));
    let answer = Arc::clone(&response);
    let application = RawApplication::start(move |_| answer.lock().unwrap().clone()).await;
    let (listed_of_requests, listed_of_responses) = (listed("Request"), listed("Response"));

    let plain_request = b"GET / HTTP/1.1\r\nHost: shop.test\r\n\r\n";
    let cacheable = cacheable_requests().into_iter().map(|request| (request, latin1(PLAIN_RESPONSE), true));
    let passed = passed_requests().into_iter().map(|request| (request, latin1(PLAIN_RESPONSE), false));
    let answered = responses().into_iter().map(|response| (plain_request.into(), response, true));
    let mut faults = Vec::new();
    for (request, bytes, must_hit) in cacheable.chain(passed).chain(answered) {
        let case = format!("{:.120} => {:.120}", request.escape_ascii().to_string(), bytes.escape_ascii().to_string());
        *response.lock().unwrap() = bytes;
        let direct = Wire::to(application.address).await.exchange(&request).await;
        let sent = application.take_requests().remove(0);

        let cache = Sidecar::before(application.address, "").await;
        let mut proxied = Wire::to(cache.proxy.0).await.exchange(&request).await;
        let received = application.take_requests().first().cloned().unwrap_or_default();
        let mut found = unlisted_differences(&sent, &received, &listed_of_requests);
        found.extend(unlisted_differences(&direct, &proxied, &listed_of_responses));
        // A request that is not clean is followed by a clean fetch, which the second request may still have to wait for.
        for _ in 0..2 {
            cache.settle().await;
            proxied = Wire::to(cache.proxy.0).await.exchange(&request).await;
            found.extend(unlisted_differences(&direct, &proxied, &listed_of_responses));
        }
        let outcome = proxied.field("cache-status");
        found.extend((must_hit != outcome.contains("; hit")).then_some(outcome));
        faults.extend((!found.is_empty()).then(|| format!("{case}: {found:?}")));
        application.take_requests();
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
