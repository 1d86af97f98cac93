//! `drpctl stop`.

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::Ended;

use crate::describe::session::describe_end;
use crate::flags::parse::session_id;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Arguments {
    /// The session, as `drpctl ps` shows it
    #[arg(value_parser = session_id)]
    session: String,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    let ended: Ended = daemon.stop_session(&arguments.session)?;
    arguments.format.report(&ended, [describe_end(&ended)])
}
