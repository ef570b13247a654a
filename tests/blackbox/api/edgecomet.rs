use pannier_tests::origin::Origin;
use pannier_tests::sidecar::Sidecar;
use serde_json::{Value, json};

use super::{assert_is_time, internal, queues_drain, status};
use crate::{FRESH, start_with_tokens};

const ROUTES: &str = "{hosts: [example.com], hostID: 1, dimensions: [{id: 1, name: mobile, userAgents: ['*Mobile*'], refreshUserAgent: Mobile Safari},
  {id: 2, userAgents: ['~*bot']}]}\n---\nkind: CacheRoute\nspec: {hosts: [other.test], hostID: 2}";

async fn curl(cache: &Sidecar, method: &str, route: &str, token: &str, body: &str) -> Value {
    let body =
        if body.is_empty() { String::new() } else { format!(r#"-H "Content-Type: application/json" -d '{body}'"#) };
    let line = format!(r#"-X {method} http://{}{route} -H "X-Internal-Auth: {token}" {body}"#, cache.admin.0);
    serde_json::from_str(&cache.curl(&line).await).unwrap()
}

async fn visit(cache: &Sidecar, path: &str, user_agent: &str) -> String {
    cache.proxy.get(path, &format!("Host: example.com\nuser-agent: {user_agent}\naccept-encoding: gzip, br")).await
}

fn ok(field: &str, value: Value) -> Value {
    json!({"status": "ok", "success": true, field: value})
}

#[tokio::test]
async fn curl_recaches_and_invalidates_by_dimension() {
    let (origin, cache) = start_with_tokens(&format!("{FRESH}\nvary: accept-encoding, user-agent"), ROUTES, "").await;
    let body = r#"{"host_id": 1, "urls": ["https://example.com/"], "dimension_ids": [1], "priority": "high"}"#;
    let data =
        json!({"host_id": 1, "urls_count": 1, "dimension_ids_count": 1, "entries_enqueued": 1, "priority": "high"});
    assert_eq!(curl(&cache, "POST", "/internal/cache/recache", "write-secret", body).await, ok("data", data));
    queues_drain(&cache).await;
    assert_eq!(origin.last_request().headers["user-agent"], "Mobile Safari");
    for (user_agent, expected) in [
        ("A Mobile B", "hit render 1"),
        ("Googlebot", "miss render 2"),
        ("Desktop", "miss render 3"),
        ("Other", "hit render 3"),
    ] {
        assert_eq!(visit(&cache, "/", user_agent).await, expected);
    }

    let some = json!({"host_id": 1, "urls": ["http://example.com/"], "dimension_ids": [0, 2]});
    assert_eq!(internal(&cache, "cache/invalidate", &some).await.json()["data"]["entries_invalidated"], 2);
    assert_eq!(
        [visit(&cache, "/", "Mobile").await, visit(&cache, "/", "bot").await],
        ["hit render 1", "miss render 4"]
    );
    let body = r#"{"host_id": 1, "urls": ["https://example.com/"], "dimension_ids": []}"#;
    let data = json!({"host_id": 1, "urls_count": 1, "dimension_ids_count": 3, "entries_invalidated": 2});
    assert_eq!(curl(&cache, "POST", "/internal/cache/invalidate", "write-secret", body).await, ok("data", data));
    assert_eq!(visit(&cache, "/", "Mobile").await, "miss render 5");
}

#[tokio::test]
async fn a_dimension_can_have_an_upstream_of_its_own() {
    let prerender = Origin::start(FRESH).await;
    prerender.serve("/", FRESH, "prerendered");
    let spec = format!(
        "{{hostID: 1, dimensions: [{{id: 7, userAgents: ['~*googlebot'], upstream: 'http://{}'}}]}}",
        prerender.address
    );
    let (_origin, cache) = start_with_tokens(FRESH, &spec, "").await;
    assert_eq!(
        [visit(&cache, "/", "Googlebot/2").await, visit(&cache, "/", "Firefox").await],
        ["miss prerendered", "miss render 1"]
    );
    assert_eq!(cache.proxy.send("GET", "/", "").await.header("vary"), "User-Agent");
    let all = json!({"host_id": 1, "urls": ["https://example.com/"], "priority": "normal"});
    assert_eq!(internal(&cache, "cache/recache", &all).await.json()["data"]["entries_enqueued"], 2);
    queues_drain(&cache).await;
    assert_eq!((prerender.requests(), &*visit(&cache, "/", "Firefox").await), (2, "hit render 3"));
}

#[tokio::test]
async fn each_fault_has_its_status_and_one_shape() {
    let (origin, cache) = start_with_tokens(FRESH, ROUTES, "").await;
    let check = |reply: pannier_tests::client::Reply, status: u16, part: &str| {
        let message = reply.json()["message"].as_str().unwrap().to_owned();
        assert_eq!(
            (reply.status, reply.json()),
            (status, json!({"status": "error", "success": false, "message": message}))
        );
        assert!(message.contains(part), "{message}");
    };
    for route in ["cache/recache", "cache/invalidate"] {
        for (changes, part) in [
            (json!({"host_id": null}), "host_id is required"),
            (json!({"host_id": "1"}), "invalid JSON"),
            (json!({"host_id": 9}), "host_id 9 not found"),
            (json!({"urls": []}), "urls is required"),
            (json!({"urls": vec!["https://example.com/"; 10_001]}), "1 to 10000"),
            (json!({"urls": ["/page"]}), "urls[0]"),
            (
                json!({"urls": ["https://example.com/", "https://other.test/"]}),
                "urls[1]: other.test is not a host of host_id 1",
            ),
            (json!({"dimension_ids": [1, 3]}), "dimension_id 3 not configured"),
        ] {
            let mut body = json!({"host_id": 1, "urls": ["https://example.com/"], "priority": "high"});
            body.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
            check(internal(&cache, route, &body).await, 400, part);
        }
        check(
            cache.admin.post(&format!("/internal/{route}"), "x-internal-auth: write-secret", "{").await,
            400,
            "invalid JSON",
        );
    }
    for priority in [json!(null), json!("autorecache")] {
        check(
            internal(
                &cache,
                "cache/recache",
                &json!({"host_id": 1, "urls": ["https://example.com/"], "priority": priority}),
            )
            .await,
            400,
            "priority",
        );
    }
    for route in ["cache/recache", "cache/invalidate", "scheduler/pause", "scheduler/resume"] {
        for wrong in ["", "x-internal-auth: other", "x-internal-auth: read-secret"] {
            check(cache.admin.post(&format!("/internal/{route}"), wrong, "{}").await, 401, "unauthorized");
        }
    }
    check(cache.admin.send("GET", "/status", "").await, 401, "unauthorized");
    check(internal(&cache, "scheduler/pause", &json!({})).await, 403, "not enabled");
    check(internal(&cache, "scheduler/resume", &json!({})).await, 403, "not enabled");
    check(internal(&cache, "other", &json!({})).await, 404, "not found");
    assert_eq!(origin.requests(), 0);
}

#[tokio::test]
async fn paused_queues_take_work_deduplicate_it_and_show_it_in_the_status() {
    let (origin, cache) = start_with_tokens(FRESH, ROUTES, "--scheduler-control-api").await;
    assert_eq!(
        curl(&cache, "POST", "/internal/scheduler/pause", "write-secret", "").await,
        ok("message", json!("Scheduler paused"))
    );
    for (paths, priority) in [
        (["a", "b", "c"], "normal"),
        (["a", "b", "b"], "normal"),
        (["c", "d", "d"], "high"),
        (["c", "c", "c"], "normal"),
    ] {
        let urls = paths.map(|path| format!("https://other.test/{path}"));
        assert_eq!(
            internal(&cache, "cache/recache", &json!({"host_id": 2, "urls": urls, "priority": priority})).await.status,
            200
        );
    }
    let paused = curl(&cache, "GET", "/status", "read-secret", "").await;
    let queues = |high, normal| json!({"high": {"total": high, "due_now": high}, "normal": {"total": normal, "due_now": normal}, "autorecache": {"total": 0, "due_now": 0}});
    assert_eq!(paused["queues"], json!({"1": queues(0, 0), "2": queues(2, 2)}));
    assert_eq!(
        paused["internal_queue"],
        json!({"size": 4, "max_size": 131_072, "capacity_used_percent": 400.0 / 131_072.0})
    );
    assert_eq!(
        paused["rs_capacity"],
        json!({"total_free_tabs": 20, "reserved_for_online": 6, "available_for_recache": 14, "reservation_percent": 30.0})
    );
    assert!(
        paused["daemon"]["daemon_id"] == "pannier"
            && paused["daemon"]["uptime_seconds"].is_u64()
            && origin.requests() == 0
    );
    assert_is_time(paused["daemon"]["last_tick"].as_str().unwrap());

    assert_eq!(
        curl(&cache, "POST", "/internal/scheduler/resume", "write-secret", "").await,
        ok("message", json!("Scheduler resumed"))
    );
    queues_drain(&cache).await;
    assert_eq!((origin.requests(), &status(&cache).await["queues"]["2"]), (4, &queues(0, 0)));
}
