//! `pannier purge`.

use anyhow::bail;
use clap::ArgGroup;
use http::Request;
use pannier_crds::purge::{CachePurgeSpec, Strategy};
use serde_json::json;

use super::{Remote, wildcards};

#[derive(clap::Args)]
#[command(group(ArgGroup::new("what").args(["pages", "prefix", "tag", "all"]).required(true).multiple(true)))]
pub struct Purge {
    /// A URL; or a path, on any host and with any query. A * is not a wildcard: see --prefix.
    #[arg(value_name = "URL")]
    pages: Vec<String>,
    /// All that starts with this path or URL.
    #[arg(long)]
    prefix: Vec<String>,
    /// All that has this tag.
    #[arg(long)]
    tag: Vec<String>,
    /// Everything.
    #[arg(long)]
    all: bool,
    /// Make it stale instead of deleting it.
    #[arg(long)]
    soft: bool,
    /// Fetch it again in the background.
    #[arg(long)]
    refresh: bool,
    /// Return only once every replica has forgotten it.
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Purge {
    pub async fn run(self) -> anyhow::Result<()> {
        let Self { pages, prefix: prefixes, tag: tags, all, soft, refresh, wait, remote } = self;
        let about_pages = pages.iter().filter_map(|page| wildcards::for_page(page));
        let hints: Vec<_> = about_pages.chain(tags.iter().filter_map(|tag| wildcards::for_tag(tag))).collect();
        let (paths, urls) = pages.into_iter().partition(|page| page.starts_with('/'));
        let strategy = if soft { Strategy::Soft } else { Strategy::Hard };
        let spec = CachePurgeSpec { urls, paths, prefixes, tags, all, strategy, refresh, ..CachePurgeSpec::default() };
        if let Err(invalid) = spec.validate() {
            bail!("{}", [vec![invalid.problem], hints].concat().join("\n"));
        }
        let request = Request::post("/purge").header("pannier-wait", if wait { "all" } else { "here" });
        let answer = remote.call(request, &json!(spec)).await?;
        let others = match (answer["relayed"] == true, wait) {
            (false, _) => "",
            (true, false) => " It is on its way to the other replicas.",
            (true, true) => " Every replica has applied it.",
        };
        remote.print(&answer, || format!("Responses purged here: {}.{others}", answer["entries"]));
        hints.iter().for_each(|hint| eprintln!("Note: {hint}"));
        Ok(())
    }
}
