//! The command line.

mod demo;
mod serve;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::config::file::RoutesFile;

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
    Serve(Box<serve::Serve>),
    /// Validate a routes file.
    Check {
        /// One or more CacheRoute documents.
        file: PathBuf,
    },
}

impl Cli {
    /// What is logged unless `RUST_LOG` says otherwise.
    pub fn log_level(&self) -> &'static str {
        if matches!(self.command, Command::Serve(_)) { "info" } else { "warn" }
    }

    pub async fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Demo(demo) => demo.run().await,
            Command::Serve(serve) => serve.start().await?.run().await,
            Command::Check { file } => {
                let (_, routes) = RoutesFile::open(&file).await?;
                let rules: usize = routes.iter().map(|route| route.rules.len()).sum();
                println!("{}: valid (routes: {}, rules: {rules})", file.display(), routes.len());
                Ok(())
            }
        }
    }
}
