//! `drpctl discover` (section 8): [rehearse](rehearse) the command in an [`overlay`], [`generalize`]
//! what was [`seen`], show the [`products`], let the user [`review`] the draft, and sign.

mod against;
mod generalize;
mod overlay;
mod products;
mod rehearse;
mod review;
mod scratch;
mod seen;
mod terminal;
mod trees;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::Run;
use drp_protocol::compile::Compiled;
use drp_protocol::receipt::Terms;
use drp_protocol::scope::{Boundary, Entry, Glob, Resource, Verb};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use self::generalize::generalize;
use self::rehearse::Rehearsal;
use self::seen::Seen;
use crate::client::Daemon;
use crate::input;
use crate::issue::draft::Draft;
use crate::issue::signing::{Signing, replaced_receipt, window_from_now};
use crate::issue::tools::ToolFlags;
use crate::issue::{Grants, paths, repository};
use crate::launch::is_inside_session;
use crate::output::{self, Format};
use crate::signer::KeyFlag;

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
    /// End the command after this long
    #[arg(long, default_value = "10m", value_name = "DURATION", value_parser = input::duration)]
    timeout: SignedDuration,
    /// Only show what the command does that this receipt does not allow
    #[arg(long, value_name = "RECEIPT", conflicts_with_all = ["guided", "add", "remove"])]
    against: Option<PathBuf>,
    /// Sign the draft without a review
    #[arg(long)]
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
    #[arg(long = "for", default_value = "2h", value_name = "DURATION", value_parser = input::duration)]
    lifetime: SignedDuration,
    /// Where to write the receipt
    #[arg(long, default_value = input::DEFAULT_RECEIPT, value_name = "FILE")]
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

/// The directories that decide how far a rule may reach. None has a symbolic link in it.
struct Places {
    project: PathBuf,
    home: PathBuf,
    temporary: Vec<PathBuf>,
}

impl Places {
    fn here() -> Result<Self> {
        let temporary =
            [std::env::temp_dir(), "/tmp".into(), "/var/tmp".into(), overlay::SHARED_MEMORY.into()];
        Ok(Self {
            project: std::env::current_dir()?,
            home: paths::resolve(&input::home()?),
            temporary: temporary.iter().filter_map(|place| place.canonicalize().ok()).collect(),
        })
    }

    /// The working directory is no project if it holds the home directory, or is everyone's.
    fn is_in_project(&self, path: &Path) -> bool {
        let others = Self {
            project: self.home.clone(),
            home: self.home.clone(),
            temporary: self.temporary.clone(),
        };
        path.starts_with(&self.project) && !trees::is_shared(&self.project, &others)
    }

    fn is_whole_project(&self, glob: &Glob) -> bool {
        *glob == paths::literal(&self.project).and_below()
    }
}

pub fn run(daemon: &Daemon, arguments: &Arguments, socket: &Path) -> Result<ExitCode> {
    ensure!(!is_inside_session(), "this is inside a session; run it outside");
    let Arguments { format, out, .. } = arguments;
    let words =
        Vec::from_iter(arguments.command.iter().map(|word| word.to_string_lossy().into_owned()));
    let instructions = arguments.instructions.as_deref().map(input::instructions).transpose()?;
    let instructions = instructions.unwrap_or_else(|| format!("Run {}\n", output::command(&words)));
    // Whatever can fail does so before the command has been run for nothing.
    let earlier = arguments
        .against
        .as_deref()
        .map(|path| anyhow::Ok(Compiled::enforceable(input::receipt(path)?.terms(), &[])?))
        .transpose()?;
    let key = earlier
        .is_none()
        .then(|| replaced_receipt(out).and_then(|_| arguments.key.load()))
        .transpose()?;
    let (places, key_file, tools) =
        (Places::here()?, arguments.key.path()?, arguments.tools.policy()?);
    let flags = Grants::only(&arguments.connect, &arguments.deny, &arguments.lift);
    let mut draft = Draft::granting(&flags, socket)?;
    repository::fix_hooks(&mut draft, &places.project)?;
    // Port 22 would have SSH's settings uncovered, which is of no use without its keys.
    let let_through = std::mem::take(&mut draft.grants);
    draft.protect(&flags, &key_file, out)?;
    draft.grants.clone_from(&let_through);

    let rehearsal = Rehearsal {
        command: &arguments.command,
        instructions: &instructions,
        timeout: arguments.timeout,
        is_aside: format.json,
    };
    let (observed_at, outcome) = (Timestamp::now(), rehearsal.run(daemon, &draft, &places)?);
    let seen = Seen::of(&outcome.rehearsed, &let_through);
    ensure!(
        seen.actions.iter().any(|(action, _)| action.entry().verb == Verb::Kernel(Run)),
        "the command did not start, so there is nothing to draw a scope from"
    );
    let (summary, flags) = (
        products::summary(&seen, &outcome, &arguments.connect),
        products::risk_flags(&seen, &outcome, &places),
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
    draft.grants.extend_from_slice(&arguments.add);
    arguments
        .remove
        .iter()
        .try_for_each(|entry| review::remove(&mut draft, entry).context("--remove"))?;
    let suggestions = products::suggestions(&seen, &draft.grants, &places);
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
        format: *format,
    };
    let receipt = signing.sign(&mut draft, &terms, body)?;
    signing.report(&receipt, report).map(|()| ExitCode::SUCCESS)
}

/// Gives the draft a grant for all that was seen, and for nothing else.
fn fill(draft: &mut Draft, seen: &Seen, places: &Places) -> Result<()> {
    let actions = || seen.actions.iter().map(|(action, _)| action);
    // Those for `drpctl why` and `drpctl request` stay, though no rehearsal uses them.
    draft.system.retain(|entry| {
        matches!(entry.resource, Resource::Unix(_))
            || entry.verb == Verb::Kernel(Run)
            || actions().any(|action| entry.grants(action))
    });
    let rest = actions().filter(|action| !draft.system.iter().any(|entry| entry.grants(action)));
    let drawn = generalize(&Vec::from_iter(rest), places);
    (draft.grants, draft.program_paths) = (drawn.entries, drawn.programs);
    drawn.repositories.iter().try_for_each(|top| repository::fix_hooks(draft, top))
}

/// The scope again, in the draft's structured form. It is `scope` and `boundaries` that count.
fn schema(draft: &Draft, terms: &Terms) -> Value {
    let pair = |resource: &Resource, verb: String| json!({"resource": resource.to_string(), "operation": verb});
    let boundaries = terms.boundaries.iter().filter_map(|text| text.parse::<Boundary>().ok());
    json!({
        "version": "1",
        "allowedActions": Vec::from_iter(draft.entries().map(|entry| pair(&entry.resource, entry.verb.to_string()))),
        "deniedActions": Vec::from_iter(boundaries.map(|one| pair(&one.resource, one.verb.map_or("*".to_owned(), |verb| verb.to_string())))),
    })
}
