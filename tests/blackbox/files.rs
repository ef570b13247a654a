//! Files as people save them, and URLs as they type them.

use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;
use tempfile::TempDir;

use crate::FRESH;

const SERVICE: &str = "apiVersion: v1\nkind: Service\nmetadata: {name: shop}\n";

/// `text` in each encoding and with each kind of line break.
fn saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    vec![text.into(), windows.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

/// And among comments, empty documents and other resources.
fn saved_yaml(text: &str) -> Vec<Vec<u8>> {
    [saved(text), saved(&format!("# Für später\n---\n---\n{SERVICE}---\n{text}# The end.\n---\n"))].concat()
}

async fn start_with(origin: &Origin, flag: &str, file: Vec<u8>) -> Sidecar {
    let dir = TempDir::new().unwrap();
    std::fs::write(dir.path().join("file"), file).unwrap();
    Sidecar::start_in(dir, origin, &format!("--disk 0 {flag} file")).await
}

async fn assert_bypasses_admin_alone(cache: &Sidecar) {
    assert!(cache.proxy.get("/admin", "").await.starts_with("bypass"));
    assert!(cache.proxy.get("/page", "").await.starts_with("miss"));
}

#[tokio::test]
async fn routes() {
    let anchored = "kind: CacheRoute\nspec:\n  rules:\n    - &private {match: {path: /cart}, bypass: true}\n    \
                    - <<: *private  # likewise\n      match: {path: /admin}\n";
    let origin = Origin::start(FRESH).await;
    for file in [saved_yaml(anchored), saved(include_str!("kubectl-get.yaml"))].concat() {
        assert_bypasses_admin_alone(&start_with(&origin, "--routes", file).await).await;
    }
}

#[tokio::test]
async fn tokens() {
    let tokens =
        "- {id: a, token: other, scopes: &read [stats:read]}\n- id: b\n  scopes: *read\n  token: |\n    secret\n";
    let origin = Origin::start(FRESH).await;
    for file in saved_yaml(tokens) {
        let cache = start_with(&origin, "--tokens", file).await;
        for (token, status) in [("secret", 200), ("wrong", 401)] {
            let reply = cache.proxy.send("GET", "/wait0", &format!("authorization: Bearer {token}")).await;
            assert_eq!(reply.status, status);
        }
    }
    let cache =
        Sidecar::launch(TempDir::new().unwrap(), &["env", "PANNIER_ADMIN_TOKEN=secret\r\n"], "http://127.0.0.1:1", "")
            .await;
    assert_eq!(cache.proxy.send("GET", "/wait0", "authorization: Bearer secret").await.status, 200);
}

#[tokio::test]
async fn a_secret_in_place_of_the_tokens_file_that_it_holds_is_named() {
    let origin = Origin::start(FRESH).await;
    let mut cache = start_with(&origin, "--tokens", Vec::new()).await;
    std::fs::write(cache.dir.path().join("file"), "apiVersion: v1\nkind: Secret\ndata: {tokens.yaml: W10=}").unwrap();
    cache.logged("give the file that is in the Secret").await;
}

#[tokio::test]
async fn wait0_files() {
    let wait0 = "server: {origin: 'http://127.0.0.1:1'}\nrules:\n  - &private {match: PathPrefix(/cart), bypass: true}\n  \
                 - {<<: *private, match: PathPrefix(/admin)}\n";
    let origin = Origin::start(FRESH).await;
    for file in saved_yaml(wait0) {
        assert_bypasses_admin_alone(&start_with(&origin, "--wait0-config", file).await).await;
    }
}

#[tokio::test]
async fn sitemaps() {
    let sitemap = "<?xml version=\"1.0\"?>\n<!-- Für später -->\n<urlset>\n<url><loc>\n  https://bücher.example/café\n</loc></url>\n</urlset>\n";
    let origin = Origin::start(FRESH).await;
    for file in saved(sitemap) {
        origin.serve("/sitemap.xml", "", file);
        let mut cache =
            Sidecar::with_route(&origin, "{hosts: [bücher.example], warmup: {sitemaps: [/sitemap.xml]}}").await;
        cache.logged("warm-up finished").await;
        assert!(cache.proxy.get("/caf%C3%A9", "Host: xn--bcher-kva.example").await.starts_with("hit"));
    }
}

#[tokio::test]
async fn a_purge_finds_its_page_however_the_url_is_typed() {
    let (_origin, cache) = crate::start(FRESH, "").await;
    let visit = async |target| cache.proxy.get(target, "Host: xn--bcher-kva.example").await;
    let (page, neighbour) = ("/caf%C3%A9/a%7Cb%20~?q=it%27s", "/cafe/a%7Cb%20~?q=it%27s");
    for target in [page, neighbour] {
        visit(target).await;
    }
    for typed in [
        "https://xn--bcher-kva.example/caf%C3%A9/a%7Cb%20~?q=it%27s",
        "HTTP://XN--BCHER-KVA.Example.:80/%63af%c3%a9/a%7cb%20%7E?q=it%27s",
        " https://Bücher.example:443/café/a|b ~?q=it's#reviews\n",
    ] {
        let mut command = pannier_tests::sidecar::pannier();
        let purged =
            command.args(["purge", "--admin-listen", &cache.admin.0.to_string(), typed]).output().await.unwrap();
        assert_eq!(String::from_utf8_lossy(&purged.stdout), "Responses purged here: 1.\n", "{typed}: {purged:?}");
        assert!(visit(page).await.starts_with("miss") && visit(neighbour).await.starts_with("hit"), "{typed}");
    }
}
