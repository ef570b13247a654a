//! A real Jaeger and a real Prometheus, each on ports of its own.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::process::Stdio;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use crate::client::Client;
use crate::eventually;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn free<const N: usize>(ips: [IpAddr; N]) -> [SocketAddr; N] {
    ips.map(|ip| TcpListener::bind((ip, 0)).unwrap()).map(|listener| listener.local_addr().unwrap())
}

/// `program` reads `config` from the file of that name.
async fn start(program: &str, arguments: &str, config: Value, api: Client, ready: &str) -> (Child, TempDir) {
    let dir = TempDir::new().unwrap();
    std::fs::write(dir.path().join("config"), config.to_string()).unwrap();
    let child = Command::new(program).args(arguments.split(' ')).current_dir(&dir).kill_on_drop(true).spawn().unwrap();
    eventually(program, async || api.try_send("GET", ready, "", "").await.is_some_and(|reply| reply.status == 200))
        .await;
    (child, dir)
}

pub struct Jaeger {
    /// For OTLP.
    pub endpoint: String,
    api: Client,
    _process: (Child, TempDir),
}

#[derive(Clone, Debug)]
pub struct Span {
    pub id: String,
    pub name: String,
    pub parent: String,
    /// The ids of the traces that it links to.
    pub links: Vec<String>,
    /// Its own attributes and its resource's.
    pub tags: Value,
}

impl Jaeger {
    pub async fn start(ip: IpAddr) -> Self {
        let [otlp, http, grpc] = free([ip, LOOPBACK, LOOPBACK]);
        let config = json!({
            "receivers": {"otlp": {"protocols": {"http": {"endpoint": otlp}}}},
            "exporters": {"jaeger_storage_exporter": {"trace_storage": "ram"}},
            "extensions": {
                "jaeger_storage": {"backends": {"ram": {"memory": {"max_traces": 100_000}}}},
                "jaeger_query": {"storage": {"traces": "ram"}, "http": {"endpoint": http}, "grpc": {"endpoint": grpc}},
            },
            "service": {
                "extensions": ["jaeger_storage", "jaeger_query"],
                "pipelines": {"traces": {"receivers": ["otlp"], "exporters": ["jaeger_storage_exporter"]}},
                "telemetry": {"metrics": {"level": "none"}, "logs": {"level": "error"}},
            },
        });
        let process = start(
            "env",
            "OTEL_TRACES_SAMPLER=always_off jaeger --config config",
            config,
            Client(http),
            "/api/services",
        );
        Self { endpoint: format!("http://{otlp}"), api: Client(http), _process: process.await }
    }

    /// Waits until the spans at `target`, under `/api/traces`, are `whole`.
    pub async fn spans(&self, target: &str, whole: impl Fn(&[Span]) -> bool) -> Vec<Span> {
        let mut spans = Vec::new();
        eventually(target, async || {
            let answer = self.api.send("GET", &format!("/api/traces{target}"), "").await;
            let traces: Value = serde_json::from_str(&answer.body).unwrap();
            let of = |trace: &Value| list(&trace["spans"]).map(|it| span(it, &trace["processes"])).collect::<Vec<_>>();
            spans = list(&traces["data"]).flat_map(of).collect();
            whole(&spans)
        })
        .await;
        spans
    }
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn span(span: &Value, processes: &Value) -> Span {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let process = &processes[text(&span["processID"])];
    let pairs = list(&span["tags"]).chain(list(&process["tags"])).map(|tag| (text(&tag["key"]), tag["value"].clone()));
    let (parents, links): (Vec<_>, Vec<_>) = list(&span["references"]).partition(|it| it["traceID"] == span["traceID"]);
    Span {
        id: text(&span["spanID"]),
        name: text(&span["operationName"]),
        parent: parents.first().map(|parent| text(&parent["spanID"])).unwrap_or_default(),
        links: links.iter().map(|link| text(&link["traceID"])).collect(),
        tags: pairs.chain([("service.name".into(), process["serviceName"].clone())]).collect(),
    }
}

pub fn children<'a>(spans: &'a [Span], parent: &str, name: &str) -> Vec<&'a Span> {
    spans.iter().filter(|span| span.parent == parent && span.name == name).collect()
}

#[track_caller]
pub fn child<'a>(spans: &'a [Span], parent: &str, name: &str) -> &'a Span {
    let [only] = children(spans, parent, name)[..] else { panic!("no one {name} under {parent}: {spans:#?}") };
    only
}

pub struct Prometheus {
    api: Client,
    _process: (Child, TempDir),
}

impl Prometheus {
    /// Scrapes the `targets` every second, labelled as being in `namespace`.
    pub async fn start(targets: &[SocketAddr], namespace: &str) -> Self {
        let [address] = free([LOOPBACK]);
        let job = json!({"job_name": "pannier", "static_configs": [{"targets": targets, "labels": {"namespace": namespace}}]});
        let config = json!({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]});
        let arguments =
            format!("--config.file=config --storage.tsdb.path=data --web.listen-address={address} --log.level=error");
        Self {
            api: Client(address),
            _process: start("prometheus", &arguments, config, Client(address), "/-/ready").await,
        }
    }

    /// The values that are numbers.
    pub async fn query(&self, query: &str) -> Vec<f64> {
        let form: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let headers = "content-type: application/x-www-form-urlencoded";
        let answer = self.api.post("/api/v1/query", headers, &format!("query={form}")).await.json();
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        let values =
            list(&answer["data"]["result"]).map(|result| result["value"][1].as_str().unwrap().parse().unwrap());
        values.filter(|value: &f64| value.is_finite()).collect()
    }
}

/// What `promtool check metrics` has to say of a scrape.
pub async fn lint(server: Client) -> Vec<String> {
    let (mut command, text) = (Command::new("promtool"), server.send("GET", "/metrics", "").await.body);
    let mut child = command.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert!(text.contains("pannier_"));
    child.stdin.take().unwrap().write_all(text.as_bytes()).await.unwrap();
    String::from_utf8(child.wait_with_output().await.unwrap().stderr).unwrap().lines().map(String::from).collect()
}
