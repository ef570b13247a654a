//! Runs the tutorial's commands, and compares what they print with what the tutorial shows.

use std::net::TcpListener;
use std::path::PathBuf;

use pannier_tests::manual::read;
use pannier_tests::sidecar::pannier;
use pannier_tests::{DEADLINE, eventually};
use tokio::process::Command;
use tokio::time::timeout;

/// The text with each number as one `0`, since ages and ports differ from run to run.
fn without_numbers(text: &str) -> String {
    let mut characters: Vec<_> = text.chars().map(|it| if it.is_ascii_digit() { '0' } else { it }).collect();
    characters.dedup_by(|a, b| a == b && *a == '0');
    characters.into_iter().collect()
}

#[tokio::test]
async fn each_step_prints_what_the_tutorial_shows() {
    // No other test listens on this loopback address, so the ports stay free.
    let free = [(); 3].map(|()| TcpListener::bind("127.0.0.77:0").unwrap()).map(|socket| socket.local_addr().unwrap());
    let [site, proxy, admin] = free;
    let tutorial = read("docs/tutorial.md")
        .replace("127.0.0.1:3000", &site.to_string())
        .replace("3000 --bind 127.0.0.1", &format!("{} --bind {}", site.port(), site.ip()))
        .replace("127.0.0.1:6180", &proxy.to_string());
    let directory = tempfile::tempdir().unwrap();
    let binaries = PathBuf::from(pannier().as_std().get_program()).with_file_name("");
    let shell = |script: &str| {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(&directory).kill_on_drop(true).env("no_proxy", "*");
        command.env("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()));
        command.env("PANNIER_LISTEN", proxy.to_string()).env("PANNIER_ADMIN_LISTEN", admin.to_string());
        command.env("TMPDIR", directory.path());
        command
    };

    let mut servers = Vec::new();
    let mut compared = 0;
    let mut blocks = tutorial.split("```").skip(1).step_by(2).peekable();
    while let Some(block) = blocks.next() {
        let script = block.strip_prefix("sh\n").unwrap();
        if let Some(server) = script.strip_suffix(" &\n") {
            let address = free[servers.len()];
            servers.push(shell(&format!("exec {server}")).spawn().unwrap());
            eventually(server, async || tokio::net::TcpStream::connect(address).await.is_ok()).await;
            continue;
        }
        let output = timeout(DEADLINE, shell(script).output()).await.unwrap().unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        let shown = blocks.next_if(|next| next.starts_with("text\n")).map_or("", |next| &next["text\n".len()..]);
        let printed = String::from_utf8(output.stdout).unwrap().replace('\r', "");
        assert_eq!(without_numbers(&printed), without_numbers(shown), "{script}");
        compared += usize::from(!shown.is_empty());
    }
    assert!(compared >= 5, "the steps were not found");
}
