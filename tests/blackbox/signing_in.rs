//! Applications that sign in a connection, not a request, as NTLM and Negotiate do.

use pannier_tests::sidecar::Sidecar;
use pannier_tests::wire::{Message, RawApplication, Wire};

/// Signs a connection in after two steps on that same connection, and then greets its user in every response.
fn answer(requests: &[Message]) -> Vec<u8> {
    let tokens: Vec<_> = requests.iter().map(|request| request.field("authorization")).collect();
    let tokens: Vec<_> = tokens.iter().filter_map(|field| Some(field.split_once(' ')?.1)).collect();
    let (status, body) = match tokens[..] {
        [] => (200, "anonymous"),
        ["hello", user, ..] => (200, user),
        _ => (401, "challenge"),
    };
    format!("HTTP/1.1 {status} Status\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
}

async fn ask(wire: &mut Wire, line: &str, fields: &str) -> String {
    wire.exchange(format!("{line} HTTP/1.1\r\nHost: shop.test\r\n{fields}\r\n")).await.text()
}

#[tokio::test]
async fn a_signed_in_connection_belongs_to_its_client_and_its_pages_to_nobody_else() {
    let application = RawApplication::start(answer).await;
    for (scheme, method) in [("NTLM", "GET"), ("negotiate", "GET"), ("Negotiate", "POST")] {
        let cache = Sidecar::before(application.address, "").await;
        assert_eq!(cache.proxy.get("/stored", "").await, "miss anonymous");
        let mut users = [("alice", Wire::to(cache.proxy.0).await), ("bob", Wire::to(cache.proxy.0).await)];
        let line = format!("{method} /");
        for (_, wire) in &mut users {
            assert_eq!(ask(wire, &line, &format!("Authorization: {scheme} hello\r\n")).await, "challenge");
        }
        for (user, wire) in &mut users {
            assert_eq!(ask(wire, &line, &format!("Authorization: {scheme} {user}\r\n")).await, *user);
        }
        for path in ["/", "/stored", "/other"] {
            for (user, wire) in &mut users {
                assert_eq!(ask(wire, &format!("GET {path}"), "").await, *user, "{scheme} {path}");
            }
            assert_eq!(cache.proxy.send("GET", path, "").await.body, "anonymous", "{scheme} {path}");
        }
    }
}
