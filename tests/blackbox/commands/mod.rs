mod explain;

use std::process::Stdio;
use std::time::Duration;

use base64::prelude::*;
use pannier_tests::client::Client;
use pannier_tests::manual::ROOT;
use pannier_tests::sidecar::{Sidecar, files, pannier, signal};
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
        if let Some((_, password)) = line.split_once("(user demo, password ") {
            let login = BASE64_STANDARD.encode(format!("demo:{}", password.trim_end_matches([')', '.'])));
            let page = Client(address.parse().unwrap()).get(path, &format!("authorization: Basic {login}")).await;
            assert!(page.contains("<title>Pannier"), "{page}");
            let has_advice = async || {
                let (target, login) = (format!("{path}/advice"), format!("authorization: Basic {login}"));
                // The dashboard allows two requests a second.
                tokio::time::sleep(Duration::from_millis(500)).await;
                let advice = Client(address.parse().unwrap()).send("GET", &target, &login).await.json();
                advice["causes"].to_string().contains("site_stats")
            };
            pannier_tests::eventually("a cookie behind the demo's misses", has_advice).await;
        }
    }
    assert_eq!(shown, ["200 miss", "200 hit", "200 bypass", "200 miss", "200 bypass", "401 bypass"]);
    assert!(!files(temporary.path()).is_empty());
    signal(&demo, "INT").await;
    assert!(demo.wait().await.unwrap().success());
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn check_passes_the_example_and_names_an_unknown_field() {
    let example = &format!("{ROOT}/deploy/examples/shop/shop.yaml");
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

/// What the command prints, and whether it succeeds.
pub async fn remote(cache: &Sidecar, line: &str) -> (String, bool) {
    let mut command = pannier();
    let output =
        command.args(line.split(' ')).env("PANNIER_ADMIN_LISTEN", cache.admin.0.to_string()).output().await.unwrap();
    (String::from_utf8([output.stdout, output.stderr].concat()).unwrap(), output.status.success())
}

#[tokio::test]
async fn purge_explain_and_stats_need_no_token() {
    let (_origin, cache) = crate::start("cache-control: max-age=600\ncache-tag: t", "--purge-allow=").await;
    for (line, purged) in [
        ("purge HTTPS://Shop.test:443/café?q=%7e#top", [true, false]),
        ("purge /other", [false, true]),
        ("purge --prefix /caf --soft", [true, false]),
        ("purge --tag t --wait", [true, true]),
        ("purge --all", [true, true]),
    ] {
        let pages = ["/caf%C3%A9?q=~", "/other?a"];
        for page in pages {
            cache.proxy.get(page, "").await;
        }
        let count = purged.iter().filter(|is| **is).count();
        assert_eq!(remote(&cache, line).await, (format!("Responses purged here: {count}.\n"), true));
        for (page, is_purged) in pages.into_iter().zip(purged) {
            assert_eq!(cache.proxy.get(page, "").await.starts_with("miss"), is_purged, "{line}: {page}");
        }
    }
    for (line, expected, succeeds) in [
        ("explain http://shop.test/other?a", "tags: t", true),
        ("explain /none --json", "\"variants\": []", true),
        ("stats", "Stored:   2 URLs", true),
        ("stats --json", "\"budget_bytes\"", true),
        ("purge shop.test/a", "is not a full URL", false),
        ("purge", "required", false),
        ("warm", "no route has a warmup", false),
        ("stats --admin-listen 127.0.0.1:1", "no sidecar runs here", false),
        ("completions bash", "--upstream", true),
    ] {
        let (text, succeeded) = remote(&cache, line).await;
        assert!(text.contains(expected) && succeeded == succeeds, "{line}: {text}");
    }
}

#[tokio::test]
async fn purge_says_what_to_write_in_place_of_a_wildcard_and_still_purges_a_page_that_has_a_star() {
    let (_origin, cache) = crate::start("cache-control: max-age=600\ncache-tag: t:1", "").await;
    for page in ["/two/a", "/one", "/star/*"] {
        cache.proxy.get(page, "").await;
    }
    for (line, expected) in [
        ("purge /two/*", "--prefix '/two/'"),
        ("purge http://shop.test/two/** --json", "--prefix 'http://shop.test/two/'"),
        ("purge --tag t:*", "matching.tag"),
        ("purge /two/{a,b}", "--prefix '/two/'"),
        ("purge /one /two/*", "here: 1.\nNote: \"/two/*\" is not read as a pattern"),
        ("purge /star/*", "here: 1."),
        ("purge --prefix /two/", "here: 1."),
    ] {
        let (text, succeeded) = remote(&cache, line).await;
        assert!(text.contains(expected) && succeeded, "{line}: {text}");
    }
    for (invalid, expected) in [("purge *", "--all"), ("purge /two/a?*", "give only its path")] {
        let (text, succeeded) = remote(&cache, invalid).await;
        assert!(text.contains(expected) && !succeeded, "{invalid}: {text}");
    }
}

#[tokio::test]
async fn stats_accounts_for_all_of_both_flags() {
    let (origin, cache) = crate::start(crate::FRESH, "--memory 128Mi --disk 1Gi").await;
    let (text, _) = remote(&cache, "stats").await;
    for part in [
        "of 88.00 MiB (--memory 128.00 MiB, less 16.00 MiB for the object cache and 24.00 MiB for bodies",
        "of 956.00 MiB (--disk 1.00 GiB, less 68.00 MiB for the refresh queues",
    ] {
        assert!(text.contains(part), "{text}");
    }
    let (text, _) = remote(&Sidecar::start(&origin, "--disk 0").await, "stats").await;
    assert!(text.contains("Disk:     off (--disk 0 B)"), "{text}");
}

#[tokio::test]
async fn stats_points_to_the_advice_only_while_the_hit_rate_is_low() {
    let (_origin, cache) = crate::start(crate::FRESH, "").await;
    for (pages, times, is_low) in [(20, 1, true), (1, 80, false)] {
        for number in 0..pages * times {
            cache.proxy.get(&format!("/{}", number % pages), "").await;
        }
        let (text, _) = remote(&cache, "stats").await;
        assert_eq!(text.contains("run: pannier advise"), is_low, "{text}");
    }
}

#[tokio::test]
async fn warm_waits_for_a_new_run_and_names_what_failed() {
    let (origin, mut cache) =
        crate::start_with_route(crate::FRESH, "{hosts: [shop.test], warmup: {paths: [/a, /b]}}").await;
    cache.logged("warm-up finished").await;
    remote(&cache, "purge --all").await;
    assert_eq!(remote(&cache, "warm").await, ("shop.test: finished, 2 of 2 pages, 0 failed\n".into(), true));
    assert_eq!(origin.requests(), 4);
    origin.serve("/b", "status: 403", "");
    remote(&cache, "purge /b").await;
    let (text, succeeded) = remote(&cache, "warm").await;
    assert!(text.contains("shop.test/b: status 403") && !succeeded, "{text}");
}

#[tokio::test]
async fn preset_lists_the_presets_and_prints_each_as_the_spec_of_a_valid_route() {
    let output = async |words: &[&str]| pannier_tests::sidecar::pannier().args(words).output().await.unwrap();
    let listed = String::from_utf8(output(&["preset"]).await.stdout).unwrap();
    let names: Vec<_> = listed.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(names.join(" "), "web wordpress mediawiki drupal magento shopware symfony django nextjs nuxt");
    for name in names {
        let spec = String::from_utf8(output(&["preset", name]).await.stdout).unwrap().replace('\n', "\n  ");
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("kind: CacheRoute\nspec:\n  {spec}")).unwrap();
        let checked = output(&["check", file.path().to_str().unwrap()]).await;
        assert!(checked.status.success(), "{checked:?}");
    }
    let unknown = output(&["preset", "joomla"]).await;
    assert!(
        !unknown.status.success()
            && String::from_utf8_lossy(&unknown.stderr).contains("the presets are web, wordpress")
    );
}
