//! `drpctl audit report`.

mod activity;
mod page;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use self::activity::Activity;
use super::verify;
use crate::save::Replacement;

#[derive(clap::Args)]
#[group(id = "report")]
pub struct Arguments {
    #[command(flatten)]
    pub verify: verify::Arguments,
    /// [default: the bundle's name, ending in .html]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// The report is written whatever the verdict, which it states first.
pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let path = arguments.out.clone().unwrap_or(arguments.verify.bundle.with_extension("html"));
    let mut file = Replacement::of(&path, page::MARK)?;
    let mut activity = Activity::default();
    let assessment = verify::assess(&arguments.verify, |seen| activity.add(seen))?;
    file.write(&page::render(&assessment, &activity).into_string())?;
    file.finish()?;
    assessment.print(Some(path.display().to_string()))
}
