//! `drpctl why`: what a session was refused, by which rule, and what would allow it.

use anyhow::Result;
use drp_client::Daemon;
use drp_client::membership::is_inside_session;
use drp_protocol::api::Why;
use serde_json::json;

use crate::describe::denials::{Denials, Finding};
use crate::describe::remedy::Remedy;
use crate::flags::parse::session_id;
use crate::output::{self, Format, counted};

/// Seccomp answers these as an older kernel would, and nothing hears of it.
const UNLOGGED: &str =
    "Not logged: io_uring, keyrings, perf and POSIX message queues give ENOSYS in every session.";

#[derive(clap::Args)]
pub struct Arguments {
    /// The session [default: the one that this runs in, or else the last that you launched]
    #[arg(value_parser = session_id)]
    session: Option<String>,
    /// List each denial by itself, harmless probes too
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    let why = daemon.why(arguments.session.as_deref())?;
    let mut report = json!(why);
    for (index, explained) in why.denials.iter().enumerate() {
        let Remedy { rule, flags } = Remedy::of(explained, why.limits);
        let denial = &mut report["denials"][index];
        (denial["rule"], denial["flags"], denial["probe"]) =
            (json!(rule), json!(flags), json!(explained.is_probe()));
    }
    arguments.format.report(report, lines(&why, arguments.all))
}

fn lines(why: &Why, shows_all: bool) -> Vec<String> {
    let (denials, session) = (Denials::of(why, shows_all), &why.session_id);
    let mut lines = vec![match (denials.findings.is_empty(), denials.probes) {
        (true, 0) => format!("Session {session} has no denials in the log."),
        (true, _) => format!("Session {session} was refused nothing that it is likely to need."),
        (false, _) => format!("Session {session} tried to:"),
    }];
    for Finding { headline, remedy: Remedy { rule, flags }, .. } in &denials.findings {
        lines.push(headline.clone());
        lines.extend((!rule.is_empty()).then(|| format!("  Rule:  {rule}")));
        lines.extend((!flags.is_empty()).then(|| format!("  Allow: {}", output::command(flags))));
    }
    let has_flags = denials.findings.iter().any(|finding| !finding.remedy.flags.is_empty());
    let requestable = denials
        .findings
        .iter()
        .find_map(|finding| finding.requestable.clone())
        .filter(|_| is_inside_session());
    let footer = [
        (denials.probes > 0)
            .then(|| format!("Left out: {}. --all lists them.", denials.probes_in_words())),
        why.more.then(|| format!("Earlier denials are in `drpctl log --session {session}`.")),
        (why.lost > 0)
            .then(|| format!("{} came too fast to be itemized.", counted(why.lost, "more denial"))),
        (shows_all || denials.findings.is_empty()).then(|| UNLOGGED.to_owned()),
        has_flags.then(|| {
            "Add the flags to `drpctl run` or `issue`, outside the session, and start it again."
                .to_owned()
        }),
        requestable.map(|action| {
            format!(
                "Or ask the user for one action now: drpctl request {}",
                output::command(&[action])
            )
        }),
    ];
    lines.extend(
        (!denials.findings.is_empty() && footer.iter().any(Option::is_some)).then(String::new),
    );
    lines.extend(footer.into_iter().flatten());
    lines
}
