use std::process::Stdio;

use pannier_tests::client::Client;
use pannier_tests::sidecar::{files, pannier, signal};
use tokio::io::{AsyncBufReadExt, BufReader};

#[tokio::test]
async fn the_demo_shows_a_miss_a_hit_and_a_purge_and_cleans_up() {
    let temporary = tempfile::tempdir().unwrap();
    let mut command = pannier();
    command.args(["demo", "--listen", "127.0.0.1:0"]).env("TMPDIR", temporary.path()).stdout(Stdio::piped());
    let mut demo = command.spawn().unwrap();
    let (mut lines, mut shown) = (BufReader::new(demo.stdout.take().unwrap()).lines(), Vec::new());
    while let Some(line) = lines.next_line().await.unwrap().filter(|line| !line.contains("Ctrl-C")) {
        let Some(url) = line.split_whitespace().find_map(|word| word.strip_prefix("http://")) else { continue };
        let (address, path) = url.split_at(url.find('/').unwrap());
        let method = if line.contains("-X PURGE") { "PURGE" } else { "GET" };
        let header = line.split('\'').nth(1).unwrap_or_default();
        let reply = Client(address.parse().unwrap()).send(method, path, header).await;
        shown.push(format!("{} {}", reply.status, reply.header("x-wait0")));
    }
    assert_eq!(shown, ["200 miss", "200 hit", "200 bypass", "200 miss", "200 bypass", "401 bypass"]);
    assert!(!files(temporary.path()).is_empty());
    signal(&demo, "INT").await;
    assert!(demo.wait().await.unwrap().success());
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn check_passes_the_example_and_names_an_unknown_field() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/examples/shop/shop.yaml");
    let valid = pannier().args(["check", example]).output().await.unwrap();
    assert!(valid.status.success() && valid.stdout.ends_with(b"valid (routes: 1, rules: 1)\n"), "{valid:?}");

    let typo = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&typo, std::fs::read_to_string(example).unwrap().replace("ttl:", "tll:")).unwrap();
    let invalid = pannier().arg("check").arg(typo.path()).output().await.unwrap();
    let message = String::from_utf8(invalid.stderr).unwrap();
    assert_eq!(invalid.status.code(), Some(1));
    for part in [typo.path().to_str().unwrap(), "route \"shop\"", "spec.rules[0].tll", "`ttl`"] {
        assert!(message.contains(part), "{message}");
    }
}

#[tokio::test]
async fn a_bad_flag_or_variable_is_named() {
    let output = pannier()
        .args(["serve", "--upstream", "http://127.0.0.1:1"])
        .env("PANNIER_MEMORY", "lots")
        .output()
        .await
        .unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(message.contains("--memory") && message.contains("such as 128Mi"), "{message}");
}
