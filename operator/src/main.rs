//! Pannier's operator.
//!
//! [`cluster`] mirrors routes, purges and pods. [`model`] works out from them what each sidecar must do, [`sync`] tells
//! it and notes its answer, and [`controllers`] turn those answers into status. [`injection`] adds the sidecar to pods.

mod cluster;
mod controllers;
#[cfg(test)]
mod fixtures;
mod health;
mod injection;
mod metrics;
mod model;
mod names;
mod pki;
mod run;
mod sync;

use clap::Parser;

const EXAMPLES: &str = "\
Examples:
  pannier-operator crds | kubectl apply -f -
  pannier-operator run --help    # the chart sets these flags";

/// Injects Pannier sidecars and delivers their routes and purges.
#[derive(Parser)]
#[command(name = "pannier-operator", version, after_help = EXAMPLES)]
enum Cli {
    /// Run in a cluster.
    Run(Box<run::Settings>),
    /// Print the CustomResourceDefinitions.
    Crds,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    match Cli::parse() {
        Cli::Run(settings) => run::run(*settings).await?,
        Cli::Crds => print!("{}", pannier_crds::definitions::render().map_err(anyhow::Error::from_boxed)?),
    }
    Ok(())
}
