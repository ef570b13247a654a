use pannier_tests::eventually;
use pannier_tests::origin::Origin;
use pannier_tests::sidecar::{Sidecar, pannier};

use super::{DASHBOARD, LOGIN, READER, WRITER};
use crate::{FRESH, start_with_tokens};

#[tokio::test]
async fn with_no_token_configured_every_route_that_needs_one_is_closed() {
    let origin = Origin::start(FRESH).await;
    let cache = Sidecar::with(&origin, &format!("PANNIER_ADMIN_TOKEN= DWAAR_ADMIN_TOKEN= {DASHBOARD}"), &[], "").await;
    let empty = "authorization: Bearer \nx-internal-auth: \ncontent-type: application/json";
    for (method, target) in [
        ("GET", "/wait0"),
        ("GET", "/wait0/explain?url=/"),
        ("POST", "/wait0/invalidate"),
        ("PURGE", "/cache/a/b"),
        ("POST", "/internal/cache/recache"),
        ("POST", "/internal/cache/invalidate"),
        ("POST", "/internal/scheduler/pause"),
        ("GET", "/status"),
    ] {
        assert_eq!(cache.admin.send(method, target, empty).await.status, 401, "{target}");
    }
    assert_eq!(cache.admin.send("GET", "/wait0/dashboard", LOGIN).await.status, 404);
}

#[tokio::test]
async fn the_admin_token_has_every_scope_and_token_env_names_a_variable() {
    let origin = Origin::start(FRESH).await;
    let file = "- {id: ci, token: fallback, token_env: CI_TOKEN, scopes: [stats:read]}";
    let variables = "PANNIER_ADMIN_TOKEN=write-secret CI_TOKEN=read-secret";
    let cache = Sidecar::with(&origin, variables, &[("t.yaml", file)], "--tokens t.yaml").await;
    for (headers, status) in [(WRITER, 200), (READER, 200), ("authorization: Bearer fallback", 401)] {
        assert_eq!(cache.proxy.send("GET", "/wait0", headers).await.status, status);
    }
    assert_eq!(cache.proxy.post("/wait0/invalidate", WRITER, r#"{"tags":["a"]}"#).await.status, 202);
}

#[tokio::test]
async fn the_file_is_reloaded_a_broken_one_is_not_and_no_token_is_logged() {
    let (_origin, mut cache) = start_with_tokens(FRESH, "{}", "").await;
    let (path, proxy) = (cache.dir.path().join("tokens.yaml"), cache.proxy);
    std::fs::write(&path, "- {id: a, token: new-secret, scopes: [stats:read]}").unwrap();
    eventually("the revocation", async || proxy.send("GET", "/wait0", READER).await.status == 401).await;
    std::fs::write(&path, "- {id: a, token: bad-secret, scopes: [stats]}").unwrap();
    assert!(!cache.logged("keeping the last good tokens: tokens.yaml: token 1").await.contains("-secret"));
    assert_eq!(proxy.send("GET", "/wait0", "authorization: bearer new-secret").await.status, 200);

    let start =
        pannier().args(["serve", "--upstream", "http://127.0.0.1:1", "--tokens"]).arg(&path).output().await.unwrap();
    assert!(!start.status.success() && String::from_utf8_lossy(&start.stderr).contains("needs scopes"));
}
