//! Puts a sidecar under loads that would outgrow its container, and checks that it stays inside and stays healthy.
//!
//! Every load is bounded in count and time, and goes only to the sidecar that the test has started on loopback.

mod application;
mod loads;

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::sleep;

pub use self::application::Application;
pub use self::loads::Load;
use crate::sidecar::Sidecar;
use crate::{DEADLINE, eventually};

const MIB: u64 = 1 << 20;
/// A load has had its whole effect when the sidecar has not grown for this long.
const STEADY: Duration = Duration::from_secs(2);
const LONGEST_LOAD: Duration = Duration::from_secs(30);

/// A sidecar whose cache is full, and its application.
pub struct Trial {
    pub cache: Sidecar,
    application: Application,
    memory_mib: u64,
}

/// How a sidecar has fared under a load.
#[derive(Debug, Default)]
pub struct Report {
    /// The most memory that the process was seen to hold.
    pub peak_mib: u64,
    pub slowest_health: Duration,
    /// The time from the end of the load until a visitor was served.
    pub recovery: Duration,
}

/// The memory limit that the operator gives a sidecar with this `--memory`.
pub fn container_mib(memory_mib: u64) -> u64 {
    memory_mib + memory_mib / 2 + 64
}

impl Trial {
    /// `wrapper` is as for [`Sidecar::launch`].
    pub async fn start(memory_mib: u64, wrapper: &[&str]) -> Self {
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        let application = Application::start().await;
        let upstream = format!("http://{}", application.address);
        let flags = format!("--memory {memory_mib}Mi --disk 4Gi");
        let cache = Sidecar::launch(TempDir::new().unwrap(), wrapper, &upstream, &flags).await;
        for page in 0..48 {
            cache.proxy.download((memory_mib * MIB / 64) as usize, &format!("page={page}")).await;
        }
        cache.proxy.download(loads::LARGE, "").await;
        cache.settle().await;
        Self { cache, application, memory_mib }
    }

    /// Runs the loads together, each with one `divisor`th of its clients. It fails if the sidecar outgrows its
    /// container, leaves `/health` unanswered, or serves no visitor afterwards.
    pub async fn run(&self, loads: &[Load], divisor: usize) -> Report {
        let mut clients = JoinSet::new();
        for load in loads {
            load.start(&self.cache, divisor, &mut clients);
        }
        let mut report = self.watch_until_steady().await;
        let limit_mib = container_mib(self.memory_mib);
        assert!(report.peak_mib < limit_mib, "{loads:?} took {} MiB of {limit_mib}", report.peak_mib);

        clients.shutdown().await;
        self.application.let_go();
        let ended = Instant::now();
        let visit = async || self.cache.proxy.try_send("GET", "/bytes/100000?private", "", "").await;
        eventually("a visitor is served", async || visit().await.is_some_and(|reply| reply.status == 200)).await;
        report.recovery = ended.elapsed();
        report
    }

    /// Asks for `/health` again and again, and notes how much memory the sidecar holds.
    async fn watch_until_steady(&self) -> Report {
        let began = Instant::now();
        let (mut report, mut grew_at) = (Report::default(), began);
        while grew_at.elapsed() < STEADY && began.elapsed() < LONGEST_LOAD {
            let admin = self.cache.admin.0;
            let took = spawn_blocking(move || time_health_check(admin)).await.unwrap();
            report.slowest_health = report.slowest_health.max(took.expect("/health was not answered"));
            let held_mib = self.cache.held_mib();
            if held_mib > report.peak_mib {
                (report.peak_mib, grew_at) = (held_mib, Instant::now());
            }
            sleep(Duration::from_millis(50)).await;
        }
        report
    }
}

/// This blocks, so that the time does not include a wait behind the test's own clients.
fn time_health_check(admin: SocketAddr) -> io::Result<Duration> {
    let began = Instant::now();
    let mut stream = TcpStream::connect_timeout(&admin, DEADLINE)?;
    stream.set_read_timeout(Some(DEADLINE))?;
    stream.write_all(b"GET /health HTTP/1.1\r\nHost: a\r\n\r\n")?;
    let mut status = [0; 12];
    stream.read_exact(&mut status)?;
    assert_eq!(&status, b"HTTP/1.1 200");
    Ok(began.elapsed())
}
