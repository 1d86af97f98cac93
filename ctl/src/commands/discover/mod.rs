//! `drpctl discover` (section 8): rehearses a command in an overlay, drafts a scope from what it
//! did, lets the user review the draft, and signs it.

mod against;
mod findings;
mod rehearse;
mod review;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result, ensure};
use drp_authoring::discovery::{Places, Seen, fill, schema};
use drp_authoring::signing::{replaced_receipt, window_from_now};
use drp_authoring::{Draft, Grants, files, repository};
use drp_client::Daemon;
use drp_client::membership::is_inside_session;
use drp_common::verdict::Operation::Run;
use drp_protocol::compile::Compiled;
use drp_protocol::enforcer::Enforcers;
use drp_protocol::receipt::Terms;
use drp_protocol::scope::{Entry, Verb};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use self::rehearse::Rehearsal;
use crate::flags::grants::{EnforcerFlag, only_drpctl};
use crate::flags::key::KeyFlag;
use crate::flags::parse;
use crate::flags::tools::ToolFlags;
use crate::issuing::Signing;
use crate::output::{self, Format};

#[derive(clap::Args)]
pub struct Arguments {
    /// Really let the command reach HOST:PORT, such as its model, or the Unix socket at a path
    #[arg(long, value_name = "HOST:PORT")]
    connect: Vec<String>,
    /// A further boundary, for the rehearsal and the receipt, as for `issue`
    #[arg(long, value_name = "GLOB")]
    deny: Vec<PathBuf>,
    /// Leave out a default boundary, likewise
    #[arg(long, value_name = "BOUNDARY")]
    lift: Vec<String>,
    #[command(flatten)]
    enforcers: EnforcerFlag,
    /// End the command after this long
    #[arg(long, default_value = "10m", value_name = "DURATION", value_parser = parse::duration)]
    timeout: SignedDuration,
    /// Only show what the command does that this receipt does not allow
    #[arg(long, value_name = "RECEIPT", conflicts_with_all = ["guided", "add", "remove"])]
    against: Option<PathBuf>,
    /// Sign the draft without a review
    #[arg(long, short = 'y', visible_alias = "yes")]
    guided: bool,
    /// Add an entry to the draft
    #[arg(long, value_name = "ENTRY")]
    add: Vec<Entry>,
    /// Take an entry, or a program by its name, out of the draft
    #[arg(long, value_name = "ENTRY")]
    remove: Vec<String>,
    /// The agent's task [default: to run the command]
    #[arg(long, value_name = "FILE")]
    instructions: Option<PathBuf>,
    /// How long the receipt holds
    #[arg(long = "for", default_value = "2h", value_name = "DURATION", value_parser = parse::duration)]
    lifetime: SignedDuration,
    /// Where to write the receipt
    #[arg(long, default_value = files::DEFAULT_RECEIPT, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    key: KeyFlag,
    #[command(flatten)]
    format: Format,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    tools: ToolFlags,
}

pub fn run(daemon: &Daemon, arguments: &Arguments, socket: &Path) -> Result<ExitCode> {
    ensure!(!is_inside_session(), "this is inside a session; run it outside");
    let Arguments { format, out, .. } = arguments;
    let words =
        Vec::from_iter(arguments.command.iter().map(|word| word.to_string_lossy().into_owned()));
    let instructions = arguments.instructions.as_deref().map(files::instructions).transpose()?;
    let instructions = instructions.unwrap_or_else(|| format!("Run {}\n", output::command(&words)));
    // Every input is checked first, so that a rehearsal is not wasted.
    let earlier = arguments
        .against
        .as_deref()
        .map(|path| anyhow::Ok(Compiled::enforceable(files::receipt(path)?.terms(), &[])?))
        .transpose()?;
    let key = earlier
        .is_none()
        .then(|| replaced_receipt(out).and_then(|_| arguments.key.load()))
        .transpose()?;
    let (places, key_file, tools) =
        (Places::here()?, arguments.key.path()?, arguments.tools.policy()?);
    let flags = Grants {
        connect: arguments.connect.clone(),
        deny: arguments.deny.clone(),
        lift: arguments.lift.clone(),
        ..only_drpctl(socket)
    };
    let mut draft = Draft::granting(&flags)?;
    repository::fix_hooks(&mut draft, &places.project)?;
    // A grant of port 22 would uncover SSH's settings, which a rehearsal has no keys to use.
    let let_through = std::mem::take(&mut draft.grants);
    draft.protect(&flags, &key_file, out)?;
    draft.grants.clone_from(&let_through);

    let rehearsal = Rehearsal {
        command: &arguments.command,
        instructions: &instructions,
        timeout: arguments.timeout,
        stdout_to_stderr: format.json,
    };
    let (observed_at, outcome) = (Timestamp::now(), rehearsal.run(daemon, &draft, &places)?);
    let seen = Seen::of(&outcome.rehearsed, &let_through);
    ensure!(
        seen.actions.iter().any(|(action, _)| action.entry().verb == Verb::Kernel(Run)),
        "the command did not start, so there is nothing to draw a scope from"
    );
    let (summary, flags) = (
        findings::summary(&seen, &outcome, &arguments.connect),
        findings::risk_flags(&seen, &outcome, &places),
    );
    let mut report = json!({
        "plainSummary": summary.join(" "),
        "riskFlags": flags,
        "observationCount": outcome.rehearsed.observations.iter().map(|seen| seen.count).sum::<u64>(),
        "timedOut": outcome.rehearsed.timed_out,
    });
    format.tell([String::new()].into_iter().chain(summary))?;
    let (Some(key), None) = (key, &earlier) else {
        let earlier = earlier.context("there is no key")?;
        return against::compare(&seen, &outcome, &earlier, &places, report, *format);
    };

    fill(&mut draft, &seen, &places)?;
    // Only the receipt names them. The rehearsal ran under whichever the daemon has.
    draft.enforcers = Enforcers::of(&arguments.enforcers.accepted);
    draft.grants.extend_from_slice(&arguments.add);
    arguments
        .remove
        .iter()
        .try_for_each(|entry| review::remove(&mut draft, entry).context("--remove"))?;
    let suggestions = findings::suggestions(&seen, &draft.grants, &places);
    let sections = [
        ("Draft scope", review::lines(&draft)),
        ("Risk flags", flags.iter().map(|flag| format!("   !  {}", flag.line())).collect()),
        (
            "Suggested denials, which not even a micro-receipt would lift",
            review::suggested(&suggestions),
        ),
    ];
    for (heading, lines) in sections {
        format.tell([String::new(), format!("{heading}:")].into_iter().chain(lines))?;
    }
    format.tell([""])?;
    if !arguments.guided {
        review::edit(&mut draft, &suggestions, *format)?;
    }

    let terms = Terms { tools, ..draft.terms(instructions, window_from_now(arguments.lifetime)?) };
    let mut body = terms.body(&key.public());
    body["scopeSchema"] = schema(&draft, &terms);
    body["discoveryMetadata"] = json!({
        "observationCount": report["observationCount"],
        "timedOut": report["timedOut"],
        "riskFlags": flags,
        "observedAt": observed_at,
        "connectedTo": arguments.connect,
        "reviewed": !arguments.guided,
    });
    (report["draftScope"], report["suggestedDenials"]) =
        (body["scopeSchema"].clone(), json!(suggestions));
    let instructions_file = arguments.instructions.clone();
    let signing = Signing {
        key,
        key_file,
        instructions_file,
        out: out.clone(),
        without_asking: arguments.guided,
        shows_details: false,
        format: *format,
    };
    let receipt = signing.sign(&mut draft, &terms, body)?;
    signing.report(&receipt, report).map(|()| ExitCode::SUCCESS)
}
