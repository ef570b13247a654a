//! `pannier preset`.

use std::io::Write;

use pannier_crds::route::preset;

/// Prints the preset of this name as it is written, or else lists all presets.
pub fn run(name: Option<&str>) -> anyhow::Result<()> {
    let text = match name {
        Some(name) => preset::find(name).map_err(anyhow::Error::msg)?.yaml.to_owned(),
        None => preset::ALL.iter().map(|preset| format!("{:<10} {}\n", preset.name, preset.summary())).collect(),
    };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}
