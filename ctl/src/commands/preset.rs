//! `drpctl preset`.

use anyhow::Result;
use drp_authoring::preset::{names, sources};
use serde_json::json;

use crate::output::Format;

#[derive(clap::Args)]
pub struct Arguments {
    /// The preset to print. Without it, their names are listed
    name: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Some(name) = &arguments.name else {
        let names = names()?;
        return arguments.format.report(&names, &names);
    };
    let sources = sources(name)?;
    let lines = sources.iter().flat_map(|source| {
        [format!("# From {}", source.origin)]
            .into_iter()
            .chain(source.text.lines().map(|line| line.replace('\t', " ")))
    });
    let report: Vec<_> = sources
        .iter()
        .map(|source| json!({"origin": source.origin, "text": source.text}))
        .collect();
    arguments.format.report(report, lines)
}
