//! `drpctl run`: from a command to a session, with a review only when there is something new to sign.

mod leftovers;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context as _, Result, bail, ensure};
use drp_authoring::directories::{NewDirectory, write_if_changed};
use drp_authoring::run::{Difference, INSTRUCTION_FILES, Instructions, Run, command_line};
use drp_authoring::{Draft, Grants, files, paths, signing};
use drp_client::Daemon;
use drp_client::launch::{self, NOT_FOUND, landlock_requirements, locate};
use drp_client::membership::is_inside_session;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::receipt::{Receipt, Terms, seal};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::key;
use super::launch::run_session;
use crate::describe::session::user_name;
use crate::describe::{self, difference, review, rows};
use crate::flags::grants::GrantFlags;
use crate::flags::key::KeyFlag;
use crate::flags::limits::LimitFlags;
use crate::flags::parse;
use crate::output;
use crate::prompt::{self, Source};
use crate::signer::Signer;

#[derive(clap::Args)]
pub struct Arguments {
    /// The agent's first prompt. It is signed, and given to the agent
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    task: Option<String>,
    /// The profile, by name or file [default: the one with the command's name, or else `coding`]
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// How long the session may last
    #[arg(long = "for", default_value = "8h", value_name = "DURATION", value_parser = parse::duration)]
    lifetime: SignedDuration,
    /// Do without one of the default presets: filtered-env, fixed-settings, hidden-secrets,
    /// private-caches, registries or sandbox-note
    #[arg(long, value_name = "PRESET", value_delimiter = ',')]
    without: Vec<String>,
    /// Sign without asking
    #[arg(long, short)]
    yes: bool,
    /// Show every rule, and ask even if the terms are the same as last time
    #[arg(long)]
    details: bool,
    #[command(flatten)]
    key: KeyFlag,
    #[command(flatten, next_help_heading = "Grants and limits")]
    grants: GrantFlags,
    #[command(flatten)]
    limits: LimitFlags,
    /// The command and its arguments
    #[arg(
        required = true,
        trailing_var_arg = true,
        value_name = "COMMAND",
        help_heading = "Arguments"
    )]
    command: Vec<OsString>,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    ensure!(
        !is_inside_session(),
        "this is inside a session already; for a sub-agent, use `drpctl delegate` and `drpctl launch`"
    );
    let name = arguments.command.first().context("there is no command; give one after `--`")?;
    let Some(program) = locate(name) else {
        output::note(format_args!("{}: command not found", name.display()));
        return Ok(NOT_FOUND.into());
    };
    let (daemon, enforcer) = &choose_enforcer(daemon, arguments.grants.enforcers())?;
    let run = Run::new(arguments.profile.as_deref(), Path::new(name))?;
    let key_file = arguments.key.path()?;
    let has_new_key = !arguments.key.is_given() && key::make_if_missing(&key_file)?;
    let key = arguments.key.load()?;
    let last = run.last_signed(&key.public());

    let grants = Grants {
        program: Some(paths::absolute(&program)?),
        temporary_directory: last
            .as_ref()
            .and_then(|last| last.terms().temporary_directory.clone())
            .map(PathBuf::from),
        enforcer: enforcer.clone(),
        ..arguments.grants.grants(daemon.socket_in_sessions())
    };
    let mut draft = run.draft(grants, &arguments.without, &key_file)?;
    draft.cautions.extend(
        has_new_key.then(|| "A signing key has been made for you, in ~/.config/drp.".to_owned()),
    );
    let instructions = Instructions::gather(&run.project, &draft, arguments.task.as_deref())?;
    let terms_from_now = |draft: &Draft| -> Result<Terms> {
        let window = signing::window_from_now(arguments.lifetime)?;
        Ok(Terms {
            limits: arguments.limits.limits(),
            ..draft.terms(instructions.text.clone(), window)
        })
    };
    let mut terms = terms_from_now(&draft)?;
    terms.check_size()?;

    // Revoking a receipt withdraws the user's agreement to its terms too.
    let is_revoked =
        |last: &Receipt| daemon.receipt_status(last.id()).map(|status| status.revocation.is_some());
    let agreed = match last {
        Some(last) if !is_revoked(&last)? => {
            Some(Difference::since(&last, &terms, &instructions.files))
        }
        _ => None,
    };
    let details =
        |draft: &Draft, terms: &Terms| describe::receipt::lines(draft, terms, &key.public());
    if arguments.details || !agreed.as_ref().is_some_and(Difference::is_empty) {
        signing::check(&mut draft, &terms, &key_file, None)?;
        ensure_trusted(daemon, &key, &key_file)?;
        let (screen, all_changes) = match agreed.filter(|changes| !changes.is_empty()) {
            Some(changes) => {
                (difference::screen(&changes, &draft), difference::lines(&changes, &draft))
            }
            None => (first_screen(&run, &draft, &terms, &instructions, arguments), Vec::new()),
        };
        let all = [details(&draft, &terms), all_changes].concat();
        if arguments.details { &all } else { &screen }.iter().for_each(output::aside);
        rows::overflow(&screen).iter().filter(|_| !arguments.details).for_each(output::aside);
        if !arguments.yes && key.asks_on_terminal() {
            prompt::review("Sign and run?", &all, Source::Terminal)?;
        }
        // The review took some of the window.
        terms = terms_from_now(&draft)?;
    }

    let mut body = terms.body(&key.public());
    body[INSTRUCTION_FILES] = json!(instructions.files);
    // Two runs in one second must not share a receipt, or revoking one would end both.
    body["issuedAt"] = json!(Timestamp::now());
    let remarks = if key.asks_on_terminal() { Vec::new() } else { details(&draft, &terms) };
    let signature = key.signature("Sign this Delegation Receipt", &remarks, &body)?;
    let (receipt, file) = (seal(body, signature).to_string(), run.receipt_file());
    write_if_changed(&file, &receipt)
        .with_context(|| format!("cannot write {}; set XDG_STATE_HOME", file.display()))?;
    prepare(&draft)?;
    leftovers::clear(&run.project.storage);

    let (command, began) =
        (command_line(&draft, &arguments.command, arguments.task.as_deref()), SystemTime::now());
    let ended =
        |session: &str| leftovers::record(daemon, session, began, &terms, &run.project.storage);
    run_session(daemon, &launch::request(receipt, &command), &program, &command, ended)
}

/// The daemon with the strongest enforcer that the user accepts, and the value for `scope.enforcers`.
fn choose_enforcer(
    default: &Daemon,
    accepted: &[EnforcerKind],
) -> Result<(Daemon, Vec<EnforcerKind>)> {
    let accepts = |kind: EnforcerKind| accepted.is_empty() || accepted.contains(&kind);
    if !default.is_users() && accepts(EnforcerKind::Bpf) {
        // No member means bpf, and the first release takes no other form.
        return Ok((default.clone(), Vec::new()));
    }
    ensure!(
        accepts(EnforcerKind::Landlock),
        "the bpf enforcer needs the system daemon, which this host lacks; install that, or leave out --enforcer"
    );
    landlock_requirements::check()?;
    Ok((Daemon::of_user(), vec![EnforcerKind::Landlock]))
}

/// This comes before the review, which would otherwise be read in vain.
fn ensure_trusted(daemon: &Daemon, key: &Signer, key_file: &Path) -> Result<()> {
    if daemon.enrol(&key.public())? {
        return Ok(());
    } else if daemon.is_users() {
        bail!(
            "your user daemon trusts only {}; sign with that key",
            files::own_file("key.pub")?.display()
        );
    }
    let public = paths::absolute(key_file)?.with_added_extension("pub").display().to_string();
    let user = user_name(nix::unistd::geteuid().as_raw());
    let words = ["sudo", "drpctl", "trust", "add", &public, "--user", &user].map(str::to_owned);
    bail!(
        "the system daemon does not trust your key yet; this command makes it: {}",
        output::command(&words)
    )
}

fn first_screen(
    run: &Run,
    draft: &Draft,
    terms: &Terms,
    instructions: &Instructions,
    arguments: &Arguments,
) -> Vec<String> {
    let heading = match &draft.profile {
        Some(profile) => {
            format!("{} will run under these terms (profile {}).", profile.title, run.profile())
        }
        None => format!("The command will run under these terms (profile {}).", run.profile()),
    };
    let trees = draft.trees().into_iter().map(|tree| paths::fixed_part(&tree).0);
    let warning = trees.filter(|tree| paths::holds_home(tree)).min().map(|tree| {
        let place = if tree == Path::new("/") { "/" } else { "your home directory" };
        let remedy = if tree == run.project.here { " Run it in a project instead." } else { "" };
        format!("WARNING: this grants all of {place}.{remedy}")
    });
    let task = arguments.task.as_deref().map(review::quoted);
    let sources = task.into_iter().chain(instructions.files.iter().map(|file| file.path.clone()));
    review::screen(
        Vec::from_iter(warning.into_iter().chain([heading])),
        draft,
        terms,
        sources.collect(),
    )
}

fn prepare(draft: &Draft) -> Result<()> {
    if draft.directories.iter().any(NewDirectory::needs_filling) {
        output::note("filling the agents' own caches from yours; this is done once");
    }
    signing::prepare(draft).into_iter().next().map_or(Ok(()), |failure| bail!(failure))
}
