//! What `deploy/examples` and the manual offer for copying. The shop is in `basics`.

use std::process::Command;

use pannier_tests::manual;
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use crate::site::{self, Pod};
use crate::tools::*;

pub async fn run() {
    for sample in manual::yaml_samples().iter().filter(|sample| sample.contains("apiVersion:")) {
        try_kubectl("apply --dry-run=server -f -", sample).unwrap();
    }
    let disk = TempDir::new().unwrap();
    let volume = include_str!("volume.yaml").split("---").next().unwrap();
    apply(&volume.replace("THE-SITE", "media").replace("THE-PATH", disk.path().to_str().unwrap()));
    let all = ["news.yaml", "api.yaml", "persistent.yaml", "pipeline/role.yaml"].map(example).join("---\n");
    apply(&all);
    the_news_is_warm().await;
    let api = site::settled(NAMESPACE, "api", 2);
    the_api_purges_its_own_tags(&api).await;
    a_pipeline_purges_with_its_role_alone(&api).await;
    a_persistent_cache_outlives_its_pod().await;
    try_kubectl("delete --cascade=foreground -f -", &all).unwrap();
    kubectl("delete cachepurges --all");
}

async fn the_news_is_warm() {
    for pod in site::settled(NAMESPACE, "news", 2) {
        for (cookie, expected) in [("theme=dark", "hit"), ("session=1", "ignore-by-cookie")] {
            let browser = format!("Host: news.example.com\nx-forwarded-proto: https\ncookie: {cookie}");
            let page = pod.proxy().get("/cgi-bin/article/2?utm_source=mail", &browser).await;
            assert!(page.starts_with(&format!("{expected} <h1>")), "{page}");
        }
    }
}

/// For the list of books, the first and the second.
async fn assert_books(pods: &[Pod], expected: [&str; 3]) {
    for pod in pods {
        for (path, expected) in ["", "/1", "/2"].into_iter().zip(expected) {
            let reply = pod.proxy().send("GET", &format!("/cgi-bin/books{path}"), "").await;
            assert_eq!([reply.header("x-wait0"), reply.header("cache-tag")], [expected, ""], "{path}: {reply:?}");
        }
    }
}

async fn the_api_purges_its_own_tags(pods: &[Pod]) {
    assert_books(pods, ["miss"; 3]).await;
    assert_eq!(pods[0].proxy().post("/cgi-bin/books/1", "", "{}").await.json(), json!({"saved": true}));
    assert_books(pods, ["miss", "miss", "hit"]).await;
}

async fn a_pipeline_purges_with_its_role_alone(pods: &[Pod]) {
    let mut config: Value = serde_json::from_str(&kubectl("config view --minify --flatten -o json")).unwrap();
    config["users"][0]["user"] = json!({"token": kubectl("create token pipeline")});
    config["contexts"][0]["context"]["namespace"] = NAMESPACE.into();
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    for _ in 0..2 {
        assert_books(pods, ["hit"; 3]).await;
        let mut script = Command::new(format!("{ROOT}/deploy/examples/pipeline/purge.sh"));
        assert!(script.arg("api").env("KUBECONFIG", file.path()).status().unwrap().success());
        assert_books(pods, ["miss"; 3]).await;
    }
}

async fn a_persistent_cache_outlives_its_pod() {
    let thumbnail = async || {
        kubectl("wait pod/media-0 --for=create --for=condition=Ready --timeout=120s");
        site::pods(NAMESPACE, "media")[0].proxy().get("/cgi-bin/thumbnail", "").await
    };
    wait("croute/media", "condition=Ready");
    let first = thumbnail().await;
    kubectl("delete pod/media-0");
    assert_eq!(thumbnail().await.strip_prefix("hit Costly"), Some(first.strip_prefix("miss Costly").unwrap()));
}
