//! `drpctl request`: asking for one more action for a running session (section 6.3).

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::{Ask, Request, RequestState};
use drp_protocol::micro;
use jiff::SignedDuration;

use crate::describe::session::outcome;
use crate::flags::parse;
use crate::flags::parse::session_id;
use crate::output::{self, Format};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Arguments {
    /// The action as `drpctl why` shows it, such as file:///etc/motd:read or tcp://example.com:443:connect
    action: String,
    /// Why, for the user
    #[arg(long, default_value = "", hide_default_value = true, value_name = "TEXT")]
    reason: String,
    /// The session [default: the one that this runs in, or else the last that you launched]
    #[arg(long, value_parser = session_id)]
    session: Option<String>,
    /// How long to wait for the answer
    #[arg(long, default_value = "10m", value_name = "DURATION", value_parser = parse::duration)]
    wait: SignedDuration,
    /// Return once it is asked
    #[arg(long, conflicts_with = "wait")]
    no_wait: bool,
    #[command(flatten)]
    pub format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    let Arguments { action, reason, session, .. } = arguments;
    let ask = Ask {
        session: session.clone(),
        action: micro::parse(action)?.entry().to_string(),
        reason: reason.clone(),
    };
    let (mut request, start): (Request, _) = (daemon.request_action(&ask)?, Instant::now());
    let id = request.request_id.clone();
    output::aside(format_args!(
        "Asked. It is answered outside the session, with `drpctl approve {id}`."
    ));
    let is_open =
        |request: &Request| matches!(request.state, RequestState::Waiting | RequestState::Anchored);
    while !arguments.no_wait && is_open(&request) && start.elapsed() < arguments.wait.unsigned_abs()
    {
        std::thread::sleep(POLL_INTERVAL);
        request = daemon.action_request(&id)?;
    }
    arguments.format.report(&request, [outcome(&request)])?;
    Ok(match request.state {
        RequestState::Approved => ExitCode::SUCCESS,
        RequestState::Declined => ExitCode::FAILURE,
        _ if arguments.no_wait => ExitCode::SUCCESS,
        _ => crate::exit::CANNOT_TELL.into(),
    })
}
