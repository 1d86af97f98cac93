//! `drpctl launch`: runs a command under a receipt, and reports how its session ended.

mod git_watch;
mod loopback;
mod pauses;
mod progress;
mod summary;

use std::ffi::OsString;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::OnceLock;

use anyhow::{Context as _, Result};
use drp_authoring::files;
use drp_client::Daemon;
use drp_client::launch::{self, End, Finished, Launch, NOT_FOUND, Observer, locate};
use drp_client::membership::is_inside_session;
use drp_protocol::api::LaunchRequest;

use self::git_watch::GitWatch;
use crate::flags::receipt::ReceiptFlag;
use crate::{input, output, terminal};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    receipt: ReceiptFlag,
    /// The instructions about to be used, which must be the signed ones, and stay so [default: the
    /// receipt's]
    #[arg(long, value_name = "FILE")]
    instructions: Option<PathBuf>,
    /// The description of the model that the receipt is bound to. It is measured, and watched
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// The agent's manifests, whose id and version then go in each decision receipt
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    /// Log the first read of each file. Otherwise reads are only counted
    #[arg(long)]
    log_reads: bool,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    let is_inside = is_inside_session();
    let basic =
        launch::request(files::receipt_text(&arguments.receipt.receipt)?, &arguments.command);
    let request = LaunchRequest {
        instructions: arguments.instructions.as_deref().map(files::instructions).transpose()?,
        manifests: arguments
            .manifest
            .as_deref()
            .map(input::acta::manifests)
            .transpose()?
            .unwrap_or_default(),
        log_reads: arguments.log_reads,
        model: arguments.model.as_deref().map(for_daemon).transpose()?,
        instructions_file: arguments
            .instructions
            .as_deref()
            .filter(|path| !is_inside && can_be_watched(path))
            .map(for_daemon)
            .transpose()?,
        ..basic
    };
    let name = arguments.command.first().context("there is no command; give one after `--`")?;
    let Some(program) = locate(name) else {
        output::note(format_args!("{}: command not found", name.display()));
        return Ok(NOT_FOUND.into());
    };

    run_session(daemon, &request, &program, &arguments.command, |_| ())
}

/// Runs the command, and tells the user how its session went. `ended` is then given the session's id.
pub fn run_session(
    daemon: &Daemon,
    request: &LaunchRequest,
    program: &Path,
    command: &[OsString],
    ended: impl FnOnce(&str),
) -> Result<ExitCode> {
    let is_inside = is_inside_session();
    if !is_inside {
        loopback::warn_if_blocked(&request.receipt);
    }
    // The outermost launcher watches, and may read what this one may not.
    let git = (!is_inside).then(GitWatch::begin).flatten();
    let terminal = (!is_inside).then(terminal::Saved::now);
    let reporter = Reporter {
        daemon: daemon.clone(),
        has_model: request.model.is_some(),
        is_inside,
        session: OnceLock::new(),
    };
    let launch = Launch { request, program, command, is_nested: is_inside };
    let Finished { session, end, signals } = launch.run(daemon, reporter)?;
    if let Some(session) = session {
        // A wrapper script reports its child's signal as a shell does.
        if let (End::Killed(_) | End::Exited(129..=159), Some(terminal)) = (end, terminal) {
            terminal.restore();
        }
        signals.allow_interruption();
        match end {
            End::Killed(libc::SIGKILL) => summary::await_daemon(daemon),
            End::Killed(libc::SIGSYS) => output::note(
                "the command was killed for a 32-bit system call, which no session may make",
            ),
            _ => {}
        }
        summary::print(daemon, &session);
        git.inspect(GitWatch::report);
        ended(&session);
    }
    Ok(end.propagate())
}

/// Shows warnings, the progress of hashing a model, and pauses.
struct Reporter {
    daemon: Daemon,
    has_model: bool,
    is_inside: bool,
    session: OnceLock<String>,
}

impl Observer for Reporter {
    fn warn(&self, message: &str) {
        output::note(message);
    }

    fn waiting(&self, outcome: BorrowedFd<'_>) {
        if self.has_model {
            progress::show(&self.daemon, outcome);
        }
    }

    fn confined(&self, session: &str, pid: u32) {
        self.session.get_or_init(|| session.to_owned());
        if !self.is_inside && !self.daemon.is_users() {
            let (daemon, session) = (self.daemon.clone(), session.to_owned());
            drop(std::thread::Builder::new().spawn(move || pauses::report(&daemon, &session, pid)));
        }
    }

    fn paused(&self) {
        self.session.get().inspect(|session| pauses::explain(&self.daemon, session));
    }
}

fn for_daemon(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path)?.into_os_string().into_string();
    absolute.ok().with_context(|| format!("the path of {} is not UTF-8; rename it", path.display()))
}

/// A pipe, or a descriptor such as `/dev/stdin`, can be read only once.
fn can_be_watched(path: &Path) -> bool {
    path.is_file()
        && !["/dev/stdin", "/dev/fd", "/proc"].iter().any(|special| path.starts_with(special))
}
