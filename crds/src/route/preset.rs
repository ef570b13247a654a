//! The built-in presets. Each is the spec of a route, in a file of its own in `presets/`, and may build on another.

/// A preset's name, and its file.
pub struct Preset {
    pub name: &'static str,
    pub yaml: &'static str,
}

macro_rules! presets {
    ($($name:literal),*) => {
        [$(Preset { name: $name, yaml: include_str!(concat!("../../presets/", $name, ".yaml")) }),*]
    };
}

pub static ALL: [Preset; 10] =
    presets!["web", "wordpress", "mediawiki", "drupal", "magento", "shopware", "symfony", "django", "nextjs", "nuxt"];

pub fn names() -> Vec<&'static str> {
    ALL.iter().map(|preset| preset.name).collect()
}

pub fn find(name: &str) -> Result<&'static Preset, String> {
    let unknown = || format!("{name:?} is not a preset; the presets are {}", names().join(", "));
    ALL.iter().find(|preset| preset.name == name).ok_or_else(unknown)
}

impl Preset {
    /// The sentence in the comment with which the file starts.
    pub fn summary(&self) -> &'static str {
        self.yaml.lines().next().unwrap_or_default().trim_start_matches(['#', ' '])
    }
}
