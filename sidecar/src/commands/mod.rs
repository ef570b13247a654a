//! The command line.

mod call;
mod convert;
mod credentials;
mod demo;
mod drain;
mod flags;
mod listen;
mod preset;
mod probe;
mod remote;
mod serve;

use std::io::Write;
use std::path::PathBuf;

use clap::{CommandFactory, Parser, Subcommand};
use pannier_crds::flags::LogFormat;
use pannier_crds::route::Route;
use tokio::runtime::Builder;

use self::credentials::Credentials;
use crate::config::file;
use crate::config::watched::Watched;

const EXAMPLES: &str = "\
Examples:
  pannier demo
  pannier serve --upstream http://127.0.0.1:3000 --routes routes.yaml --data-dir pannier-data
  pannier preset wordpress
  pannier advise > better-routes.yaml
  pannier explain https://shop.example.com/products/1
  pannier purge --tag product:1 --wait
  kubectl exec deploy/shop -c pannier -- pannier stats
  source <(pannier completions bash)";

/// An HTTP cache whose finished purge is final.
#[derive(Parser)]
#[command(name = "pannier", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Put a slow built-in site behind the cache, and print commands to try.
    Demo(demo::Demo),
    /// Cache an application.
    Serve(Box<flags::Serve>),
    /// Purge pages from a running sidecar, and from its replicas.
    Purge(remote::purge::Purge),
    /// Say what a running sidecar makes of one URL.
    Explain(remote::explain::Explain),
    /// Say why a running sidecar's requests miss, and print a route that would hit more.
    Advise(remote::advise::Advise),
    /// Show a running sidecar's hits, use and warm-ups.
    Stats(remote::stats::Stats),
    /// Run a sidecar's warm-ups again, and wait for them.
    Warm(remote::Remote),
    /// Have a running sidecar close each connection after its next response.
    Drain(drain::Drain),
    /// Exit with 0 if a running sidecar is healthy, or ready.
    Probe(probe::Probe),
    /// Validate a routes file.
    Check {
        /// One or more CacheRoute documents.
        file: PathBuf,
    },
    /// Print a built-in preset, or list them all.
    Preset {
        /// Such as wordpress.
        name: Option<String>,
    },
    /// Print a wait0 configuration file as a CacheRoute.
    Convert {
        /// Such as wait0.yaml.
        file: PathBuf,
    },
    /// Print the completions for a shell.
    Completions { shell: clap_complete::Shell },
}

impl Cli {
    pub fn run(self) -> anyhow::Result<()> {
        let (threads, level, format) = match &self.command {
            Command::Serve(serve) => (serve.limits.threads(), "info", serve.log_format),
            _ => (1, "warn", LogFormat::Text),
        };
        let mut runtime = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
        runtime.max_blocking_threads(crate::descriptors::FILE_THREADS);
        runtime.worker_threads(threads).enable_all().build()?.block_on(async {
            pannier_telemetry::start("pannier", level, format);
            let ended = Box::pin(self.dispatch()).await;
            pannier_telemetry::stop().await;
            ended
        })
    }

    async fn dispatch(self) -> anyhow::Result<()> {
        match self.command {
            Command::Demo(demo) => demo.run().await,
            Command::Serve(serve) => serve.start(Credentials::from_env(), vec![Route::default()]).await?.run().await,
            Command::Purge(purge) => purge.run().await,
            Command::Explain(explain) => explain.run().await,
            Command::Advise(advise) => advise.run().await,
            Command::Stats(stats) => stats.run().await,
            Command::Warm(remote) => remote::warm::run(remote).await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "pannier", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
            Command::Drain(drain) => drain.run().await,
            Command::Probe(probe) => probe.run().await,
            Command::Preset { name } => preset::run(name.as_deref()),
            Command::Convert { file } => convert::run(&file).await,
            Command::Check { file } => {
                let routes = Watched::open(&file, false, file::parse).await.value()?;
                let rules: usize = routes.iter().map(|route| route.rules.len()).sum();
                println!("{}: valid (routes: {}, rules: {rules})", file.display(), routes.len());
                Ok(())
            }
        }
    }
}
