//! kubectl and helm, always aimed at the context in `PANNIER_TEST_CONTEXT`.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// The application's namespace.
pub const NAMESPACE: &str = "pannier-test";
pub const OPERATOR_NAMESPACE: &str = "pannier-test-system";

pub fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use tests/run cluster"))
}

/// Standard output, or standard error on failure.
fn run(mut command: Command, input: &str) -> Result<String, String> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

pub fn kubectl_command(line: &str) -> Command {
    let mut command = Command::new("kubectl");
    command.args(["--context", &setting("PANNIER_TEST_CONTEXT"), "-n", NAMESPACE]).args(line.split_whitespace());
    command
}

pub fn try_kubectl(line: &str, input: &str) -> Result<String, String> {
    run(kubectl_command(line), input)
}

#[track_caller]
pub fn kubectl(line: &str) -> String {
    try_kubectl(line, "").unwrap()
}

#[track_caller]
pub fn apply(yaml: &str) {
    try_kubectl("apply -f -", yaml).unwrap();
}

#[track_caller]
pub fn helm(line: &str) {
    let mut command = Command::new("helm");
    command
        .args(["--kube-context", &setting("PANNIER_TEST_CONTEXT"), "-n", OPERATOR_NAMESPACE])
        .args(line.split_whitespace());
    run(command, "").unwrap();
}

#[track_caller]
pub fn wait(object: &str, condition: &str) {
    kubectl(&format!("wait {object} --for={condition} --timeout=120s"));
}

pub fn field(object: &str, path: &str) -> String {
    kubectl(&format!("get {object} -o jsonpath={{{path}}}"))
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// Prints what explains a failure, and removes what the test made.
pub struct Cleanup;

impl Drop for Cleanup {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let operator_log = format!("-n {OPERATOR_NAMESPACE} logs deploy/pannier --tail=40");
            for line in [
                "get pods -A",
                "get events",
                "get cacheroutes,cachepurges -o yaml",
                "logs -l app=shop -c pannier",
                &operator_log,
            ] {
                eprintln!("--- kubectl {line}\n{}", try_kubectl(line, "").unwrap_or_else(|error| error));
            }
            let release = "mutatingwebhookconfigurations,clusterroles,clusterrolebindings -l app.kubernetes.io/instance=pannier-test";
            let _ = try_kubectl(&format!("delete {release}"), "");
        }
        let _ = try_kubectl(
            &format!("delete namespace {NAMESPACE} {OPERATOR_NAMESPACE} --ignore-not-found --wait=false"),
            "",
        );
    }
}
