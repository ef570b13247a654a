//! `pannier advise`, in front of scripted sites.

mod inference;
mod privacy;
mod routes;
mod shop;

use pannier_tests::sidecar::{Sidecar, pannier};
use serde_json::Value;

use self::shop::{MARKER, Visit};
use crate::commands::remote;

async fn start(render: impl Fn(&Visit) -> String + Send + Sync + 'static, spec: &str) -> Sidecar {
    Sidecar::before_with_route(shop::serve(render).await, spec, "").await
}

/// What `pannier advise` prints, and the same as JSON. The text must pass `pannier check`, and no value may show.
async fn advise(cache: &Sidecar) -> (String, Value) {
    let (text, succeeded) = remote(cache, "advise").await;
    assert!(succeeded, "{text}");
    let (json, _) = remote(cache, "advise --json").await;
    assert!(!text.contains(MARKER) && !json.contains(MARKER), "{text}{json}");
    assert!(text.chars().all(|character| character == '\n' || !character.is_control()), "{text:?}");
    let advice: Value = serde_json::from_str(&json).unwrap();
    for route in [&text, &advice["route"].to_string()] {
        let file = cache.dir.path().join("advised.yaml");
        std::fs::write(&file, route).unwrap();
        let check = pannier().arg("check").arg(file).output().await.unwrap();
        assert!(check.status.success(), "{check:?}\n{route}");
    }
    (text, advice)
}

/// The lines that the advice adds to the route, sorted. Each must have its evidence.
fn changes(advice: &Value) -> Vec<&str> {
    let all = advice["changes"].as_array().unwrap().iter();
    let explained = all.inspect(|change| assert!(change["evidence"].as_str().unwrap().ends_with('.'), "{change}"));
    let mut lines: Vec<_> = explained.map(|change| change["line"].as_str().unwrap()).collect();
    lines.sort_unstable();
    lines
}

fn verdict<'a>(advice: &'a Value, name: &str) -> &'a str {
    let found = advice["names"].as_array().unwrap().iter().find(|it| it["name"] == name);
    found.map_or("none", |it| it["verdict"].as_str().unwrap())
}

/// What the shop's crowd calls for.
const SHOP_CHANGES: [&str; 5] =
    ["bypassCookies: who", "cookies.ignore: ab_x", "cookies.ignore: zq", "cookies.key: cur", "query.ignore: clk"];
