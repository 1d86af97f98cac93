//! Measuring a model on this machine.

use std::path::Path;

use anyhow::Result;
use drp_protocol::api::Progress;
use drp_tee::model::{Local, Measured};
use indicatif::ProgressBar;

use crate::output::{self};

/// Measures with this user's rights, and shows the progress.
pub fn measure(description: &Path) -> Result<Measured> {
    let bar = progress_bar();
    let show = |Progress { done, total }| {
        bar.set_length(total);
        bar.set_position(done);
        true
    };
    Ok(drp_tee::model::measure(&Local, description, show)?)
}

pub fn progress_bar() -> ProgressBar {
    output::progress("{bytes}/{total_bytes} of the model")
}
