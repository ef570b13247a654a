//! What visitors send must not show in the advice, break it, or fill the sidecar's memory.

use pannier_tests::client::read_until;

use super::shop::{Crowd, Visit, token};
use super::*;

#[tokio::test]
async fn no_value_shows_wherever_a_visitor_puts_it() {
    let cache = start(|visit| format!("set-cookie: {MARKER}\n\n{}", visit.path()), "{}").await;
    let mut random = fastrand::Rng::with_seed(1);
    for name in ["alice", "bruno", "carla", "dmitri"] {
        let secret = token(&mut random);
        let lines = format!(
            "Host: {secret}.test\nauthorization: Bearer {secret}\nx-{secret}: 1\nx-tenant: {secret}\n\
             cookie: {secret}; {secret}==; cart_{secret}=1; seen_{name}=1; id={secret}"
        );
        let targets = [
            format!("/users/{name}"),
            format!("/reset/{secret}"),
            format!("/{secret}"),
            format!("/?{secret}&{name}&q={secret}"),
        ];
        for target in targets.iter().cycle().take(24) {
            cache.proxy.get(target, &lines).await;
        }
    }
    let (text, advice) = advise(&cache).await;
    let all = format!("{text}{advice}");
    assert!(["alice", "bruno", "carla", "dmitri"].iter().all(|name| !all.contains(name)), "{text}");
    assert!(["/users/**", "/reset/", "cart_*", "seen_*"].iter().all(|shown| all.contains(shown)), "{text}");
}

#[tokio::test]
async fn a_strange_name_stays_text_and_never_becomes_a_pattern() {
    let cache = start(|visit| visit.path().into(), "{}").await;
    let names: [&[u8]; 8] = [b"<b>x</b>", b"*", b"a*", b"\"q':#{", b"t\tb", b"\xff\xc2\x9b31m", b"- x: [", b"null"];
    for number in 0..20 {
        let cookies = names.map(|name| [name, format!("={MARKER}{number}").as_bytes()].concat()).join(&b"; "[..]);
        let mut stream = cache.proxy.raw("GET / HTTP/1.1\r\nhost: shop.test\r\ncookie: ").await;
        tokio::io::AsyncWriteExt::write_all(&mut stream, &[&cookies[..], b"\r\n\r\n"].concat()).await.unwrap();
        read_until(&mut stream, "\r\n\r\n/").await;
    }
    let (text, advice) = advise(&cache).await;
    let ignored = &advice["route"]["spec"]["defaults"]["cookies"]["ignore"];
    assert_eq!(*ignored, serde_json::json!(["\"q':#{", "<b>x</b>", "null"]), "{text}");
    assert!(text.contains("a\\x2a") && text.contains("\\xff\\xc2\\x9b31m"), "{text}");
}

#[tokio::test]
async fn a_flood_of_distinct_names_takes_little_memory_and_leaves_the_evidence() {
    let cache = start(Visit::page, "{}").await;
    Crowd::new().browse(&cache, 300).await;
    let before = cache.held_mib();
    let mut random = fastrand::Rng::with_seed(2);
    let mut word = || -> String { (0..12).map(|_| random.lowercase()).collect() };
    for number in 0..600 {
        let mut pairs =
            |separator| (0..25).map(|_| format!("{}_{}=1", word(), word())).collect::<Vec<_>>().join(separator);
        let (cookies, query, headers) = (pairs("; "), pairs("&"), pairs("\nx-").replace('=', ": "));
        // A third of the flood is aimed at the pages that the evidence is about.
        let (host, path) = match number % 3 {
            0 => ("shop.test".into(), format!("/p/{}", number % 8)),
            _ => (word(), format!("/{}/{}/{}", word(), word(), word())),
        };
        let lines = format!("Host: {host}\ncookie: {cookies}\nx-{headers}");
        assert_eq!(cache.proxy.send("GET", &format!("{path}?{query}"), &lines).await.status, 200);
    }
    let after = cache.held_mib();
    eprintln!("held {before} MiB before the flood, and {after} MiB after");
    assert!(after <= before + 6, "{before} MiB became {after} MiB");
    let (text, advice) = advise(&cache).await;
    assert_eq!(changes(&advice), SHOP_CHANGES, "{text}");
}

#[tokio::test]
async fn a_sidecar_that_samples_nothing_says_so() {
    let (_origin, cache) = crate::start(crate::FRESH, "--no-advice").await;
    let (text, succeeded) = remote(&cache, "advise").await;
    assert!(!succeeded && text.contains("because of --no-advice"), "{text}");
}
