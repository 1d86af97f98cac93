//! `drpctl degraded`.

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::DegradeRequest;
use drp_protocol::log::Acknowledgement;
use jiff::SignedDuration;

use crate::flags::parse;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Arguments {
    /// For how long, such as 30m or 2h; at most 7d
    #[arg(long = "for", value_name = "DURATION", value_parser = parse::duration, required_unless_present = "end")]
    duration: Option<SignedDuration>,
    /// Withdraw the acknowledgement instead
    #[arg(long, conflicts_with = "duration")]
    end: bool,
    /// Why. It goes in every log entry meanwhile, where auditors read it
    #[arg(long, value_name = "TEXT", required_unless_present = "end")]
    reason: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    let request = DegradeRequest {
        reason: arguments.reason.clone().unwrap_or("withdrawn".to_owned()),
        seconds: arguments.duration.map_or(0, |duration| duration.unsigned_abs().as_secs()),
    };
    let given: Acknowledgement = daemon.set_degraded(&request)?;
    let line = match arguments.end {
        true => "Degraded operation has ended.".to_owned(),
        false => format!(
            "Until {:.0}, sessions run without timestamps or the log. Every entry and export says so.",
            given.until
        ),
    };
    arguments.format.report(&given, [line])
}
