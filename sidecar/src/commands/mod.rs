//! The command line.

mod convert;
mod credentials;
mod demo;
mod drain;
mod flags;
mod listen;
mod serve;

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use pannier_crds::flags::LogFormat;
use pannier_crds::route::Route;
use tokio::runtime::Builder;

use self::credentials::Credentials;
use crate::config::file;
use crate::config::watched::Watched;

/// An HTTP cache whose finished purge is final.
#[derive(Parser)]
#[command(name = "pannier", version)]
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
    /// Have a running sidecar close each connection after its next response.
    Drain(drain::Drain),
    /// Validate a routes file.
    Check {
        /// One or more CacheRoute documents.
        file: PathBuf,
    },
    /// Print a wait0 configuration file as a CacheRoute.
    Convert {
        /// Such as wait0.yaml.
        file: PathBuf,
    },
}

impl Cli {
    pub fn run(self) -> anyhow::Result<()> {
        let (threads, level, format) = match &self.command {
            Command::Serve(serve) => (serve.limits.threads(), "info", serve.log_format),
            _ => (1, "warn", LogFormat::Text),
        };
        let mut runtime = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
        runtime.worker_threads(threads).enable_all().build()?.block_on(async {
            pannier_telemetry::start("pannier", level, format);
            let ended = self.dispatch().await;
            pannier_telemetry::stop().await;
            ended
        })
    }

    async fn dispatch(self) -> anyhow::Result<()> {
        match self.command {
            Command::Demo(demo) => demo.run().await,
            Command::Serve(serve) => serve.start(Credentials::from_env(), vec![Route::default()]).await?.run().await,
            Command::Drain(drain) => drain.run().await,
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
