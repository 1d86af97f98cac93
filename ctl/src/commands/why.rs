//! `drpctl why`: what a session was refused, by which rule, and what would allow it.

use anyhow::Result;
use drp_client::Daemon;
use serde_json::json;

use crate::describe::log::describe_denial;
use crate::describe::remedy::Remedy;
use crate::flags::parse::session_id;
use crate::output::{self, Format, counted};

#[derive(clap::Args)]
pub struct Arguments {
    /// The session [default: the one that this runs in, or else the last that you launched]
    #[arg(value_parser = session_id)]
    session: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    let why = daemon.why(arguments.session.as_deref())?;
    let (mut report, session) = (json!(why), &why.session_id);
    let mut lines = vec![match why.denials.is_empty() {
        true => format!("Session {session} has no denials in the log."),
        false => format!("Session {session} was refused the following, the latest last."),
    }];
    if why.more {
        lines.push(format!("Earlier denials are in `drpctl log --session {session}`."));
    }
    for (index, explained) in why.denials.iter().enumerate().rev() {
        let Remedy { rule, flags } = Remedy::of(explained, why.limits);
        lines.extend([
            String::new(),
            describe_denial(&explained.denial),
            format!("  Rule:  {rule}"),
        ]);
        lines.extend((!flags.is_empty()).then(|| format!("  Allow: {}", output::command(&flags))));
        report["denials"][index]["rule"] = json!(rule);
        report["denials"][index]["flags"] = json!(flags);
    }
    if lines.iter().any(|line| line.starts_with("  Allow: ")) {
        lines.extend([String::new(), "The flags are for `drpctl issue`, outside the session. A new receipt takes a new launch.".to_owned(),
"While the session runs, `drpctl request ACTION` asks its user to allow one action once.".to_owned()]);
    }
    if why.lost > 0 {
        lines.push(format!("{} came too fast to be itemized.", counted(why.lost, "more denial")));
    }
    arguments.format.report(report, lines)
}
