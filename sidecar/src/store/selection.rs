//! What to purge, and the same as the spec of a `CachePurge`.

use pannier_crds::host::HostPattern;
use pannier_crds::invalid::Invalid;
use pannier_crds::purge::{CachePurgeSpec, Matching, Strategy, Target};
use regex::bytes::Regex;

use crate::policy::key::MAX_TARGET;

/// Few enough that the longest still fit in one object.
const TARGETS_PER_SPEC: usize = 48;
const MAX_TAG: usize = 1024;

/// Whatever one of the `targets` names, if it also passes all the other tests.
#[derive(Debug, Default)]
pub struct Selection {
    pub targets: Vec<Target>,
    pub strategy: Strategy,
    /// Empty for any.
    pub hosts: Vec<HostPattern>,
    /// Empty for any.
    pub dimensions: Vec<u32>,
    pub patterns: Patterns,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    #[default]
    Ordered,
    /// Of the URLs that an unsafe request has changed, and of nothing else.
    Write,
    /// It says nothing of the pages, so other replicas' copies are still good.
    Housekeeping,
}

/// See [`Matching`].
#[derive(Debug, Default)]
pub struct Patterns {
    pub target: Option<Regex>,
    pub host: Option<Regex>,
    pub content_type: Option<Regex>,
    pub tag: Option<Regex>,
}

impl Patterns {
    pub fn given(&self) -> impl Iterator<Item = &Regex> {
        [&self.target, &self.host, &self.content_type, &self.tag].into_iter().flatten()
    }
}

impl Selection {
    pub fn hard(targets: Vec<Target>) -> Self {
        Self { targets, ..Self::default() }
    }

    pub fn of(spec: &CachePurgeSpec) -> Result<Self, Invalid> {
        let [target, host, content_type, tag] = spec.matching.compile()?;
        let dimensions = spec.dimensions.iter().map(|id| id.unsigned_abs()).collect();
        Ok(Self {
            strategy: spec.strategy,
            dimensions,
            patterns: Patterns { target, host, content_type, tag },
            ..Self::hard(spec.validate()?)
        })
    }

    /// Specs that together select no less. A target that none can name is widened, or left out if nothing stored can match it.
    pub fn to_specs(&self, refresh: bool) -> Vec<CachePurgeSpec> {
        let text = |pattern: &Option<Regex>| pattern.as_ref().map(Regex::to_string);
        let Patterns { target, host, content_type, tag } = &self.patterns;
        let matching =
            Matching { url: text(target), host: text(host), content_type: text(content_type), tag: text(tag) };
        let dimensions: Vec<_> = self.dimensions.iter().map(|id| id.cast_signed()).collect();
        let spec = |targets: &[Target]| {
            let (matching, dimensions) = (matching.clone(), dimensions.clone());
            let mut spec =
                CachePurgeSpec { strategy: self.strategy, refresh, matching, dimensions, ..CachePurgeSpec::default() };
            for target in targets {
                let widened = |path: &str| {
                    path.split('*').next().unwrap_or_default().chars().take(MAX_TARGET / 2).collect::<String>()
                };
                match target {
                    Target::Url(url) if url.to_string().len() < MAX_TARGET - 8 => {
                        spec.urls.push(format!("http://{url}"))
                    }
                    Target::Path(path) if path.len() < MAX_TARGET => spec.paths.push(path.clone()),
                    Target::Url(pannier_crds::url::Url { path, .. }) | Target::Path(path) => {
                        spec.prefixes.push(widened(path))
                    }
                    Target::Prefix { host, path } => {
                        spec.prefixes.push(
                            host.as_ref().map(|host| format!("http://{host}")).unwrap_or_default() + &widened(path),
                        );
                    }
                    Target::Tag(tag) if tag.contains(',') => {}
                    Target::Tag(tag) if tag.len() <= MAX_TAG => spec.tags.push(tag.clone()),
                    Target::Tag(_) | Target::All => spec.all = true,
                }
            }
            spec
        };
        let names_any = |spec: &CachePurgeSpec| {
            spec.all || [&spec.urls, &spec.paths, &spec.prefixes, &spec.tags].iter().any(|list| !list.is_empty())
        };
        self.targets.chunks(TARGETS_PER_SPEC).map(spec).filter(names_any).collect()
    }
}
