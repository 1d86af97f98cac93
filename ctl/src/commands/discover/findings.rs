//! What a rehearsal found besides the draft scope: a summary, risk flags and suggested denials.

use std::path::PathBuf;

use drp_authoring::discovery::{Places, Seen};
use drp_authoring::paths;
use drp_client::launch::End;
use drp_common::verdict::Operation::{self, Connect, Delete, Listen, Read, Run, Write};
use drp_protocol::scope::{Action, Boundary, Entry, Resource, Verb};
use serde::Serialize;

use super::rehearse::Outcome;
use crate::output::counted;

/// An action that is done more often than this is flagged.
const OFTEN: u64 = 50;
const EXAMPLES: usize = 3;

/// Something for the user to look at before signing.
#[derive(Serialize)]
pub struct RiskFlag {
    flag: &'static str,
    pub message: String,
    /// How many different things it is about, and the first few.
    count: usize,
    pub examples: Vec<String>,
}

/// A boundary against something dangerous that the agent did not do.
#[derive(Serialize)]
pub struct Suggestion {
    pub boundary: String,
    pub reason: &'static str,
}

/// The files and peers to which one operation was done.
fn resources(seen: &Seen, operation: Operation) -> impl Iterator<Item = &Resource> {
    let entries = seen.actions.iter().map(|(action, _)| action.entry());
    entries.filter(move |entry| entry.verb == Verb::Kernel(operation)).map(|entry| &entry.resource)
}

fn files(seen: &Seen, operation: Operation) -> impl Iterator<Item = PathBuf> {
    resources(seen, operation).filter_map(|resource| match resource {
        Resource::File(glob) => Some(paths::fixed_part(glob).0),
        _ => None,
    })
}

/// `names` are the first of `count`.
fn first_few(names: &[String], count: usize) -> String {
    let rest = (count > EXAMPLES).then(|| format!(" and {} more", count - EXAMPLES));
    names[..names.len().min(EXAMPLES)].join(", ") + &rest.unwrap_or_default()
}

/// In words that need no knowledge of scopes. `let_through` are the hosts of `--connect`.
pub fn summary(seen: &Seen, outcome: &Outcome, let_through: &[String]) -> Vec<String> {
    let ending = match outcome.end {
        _ if outcome.rehearsed.timed_out => "was ended for taking too long".to_owned(),
        End::Exited(0) => "finished".to_owned(),
        End::Exited(status) => format!("failed with the status {status}"),
        End::Killed(signal) => format!("was ended by signal {signal}"),
    };
    let count =
        |operation: Operation, noun: &str| counted(files(seen, operation).count() as u64, noun);
    let mut lines = vec![format!(
        "The command {ending}. It read {}, wrote {}, deleted {}, and started {}.",
        count(Read, "file"),
        files(seen, Write).count(),
        files(seen, Delete).count(),
        count(Run, "program")
    )];
    let peers = Vec::from_iter(
        resources(seen, Connect).map(|peer| peer.to_string().replacen("tcp://", "", 1)),
    );
    lines.push(if peers.is_empty() {
        "It connected to nothing.".to_owned()
    } else {
        format!("It tried to reach {}.", first_few(&peers, peers.len()))
    });
    let calls = seen
        .actions
        .iter()
        .filter(|(action, _)| matches!(action.entry().verb, Verb::Application(_)));
    let calls = Vec::from_iter(calls.map(|(action, _)| action.entry().resource.to_string()));
    lines.extend(
        (!calls.is_empty()).then(|| {
            format!("It called {}, and got mock results.", first_few(&calls, calls.len()))
        }),
    );
    lines.push(match let_through {
        [] => "No file was really changed, and no connection left this machine.".to_owned(),
        hosts => format!("No file was really changed. Connections to {} were REAL, and may have had effects there.", hosts.join(", ")),
    });
    lines
}

pub fn risk_flags(seen: &Seen, outcome: &Outcome, places: &Places) -> Vec<RiskFlag> {
    let shown = |paths: &mut dyn Iterator<Item = PathBuf>| {
        Vec::from_iter(paths.map(|path| path.display().to_string()))
    };
    let peers =
        |operation: Operation| Vec::from_iter(resources(seen, operation).map(Resource::to_string));
    let is_elsewhere = |path: &PathBuf| {
        !places.is_in_project(path)
            && !path.starts_with("/dev")
            && !path.starts_with("/proc")
            && !places.temporary.iter().any(|place| path.starts_with(place))
    };
    let mut often = Vec::from_iter(seen.actions.iter().filter(|(_, count)| *count > OFTEN));
    often.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let is_short = outcome.rehearsed.timed_out || !matches!(outcome.end, End::Exited(0));
    let (missed, none) = (outcome.rehearsed.missed, Vec::new);
    let all = [
        (
            "incomplete",
            "It did not finish, so the scope may lack what came next. Unix sockets are cut off unseen, but for --connect".to_owned(),
            none(),
            is_short,
        ),
        (
            "missed",
            format!("{} came too fast to be noted", counted(missed, "action")),
            none(),
            missed > 0,
        ),
        (
            "refused",
            "It tried what a boundary denies, or no receipt grants".to_owned(),
            seen.refused.clone(),
            false,
        ),
        (
            "held-back",
            "It tried what was not really let through, and is in the draft".to_owned(),
            seen.held_back.clone(),
            false,
        ),
        (
            "read-only",
            "These could not be covered, so writing there failed".to_owned(),
            shown(&mut outcome.read_only.iter().cloned()),
            false,
        ),
        (
            "delete",
            "It deletes or replaces files that are there now".to_owned(),
            shown(&mut files(seen, Delete).filter(|path| path.exists())),
            false,
        ),
        (
            "external-write",
            "It writes outside the project".to_owned(),
            shown(&mut files(seen, Write).filter(is_elsewhere)),
            false,
        ),
        ("external-send", "It can send whatever it reads to".to_owned(), peers(Connect), false),
        ("listen", "It waits for connections".to_owned(), peers(Listen), false),
        ("execute", "It starts programs".to_owned(), shown(&mut files(seen, Run)), false),
        (
            "frequent",
            format!("It does these over {OFTEN} times"),
            often.iter().map(|(action, _)| action.entry().to_string()).collect(),
            false,
        ),
    ];
    let raised = all.into_iter().filter(|(.., about, is_raised)| *is_raised || !about.is_empty());
    raised
        .map(|(flag, message, about, _)| RiskFlag {
            flag,
            message,
            count: about.len(),
            examples: about.into_iter().take(EXAMPLES).collect(),
        })
        .collect()
}

impl RiskFlag {
    pub fn line(&self) -> String {
        match self.count {
            0 => format!("{}.", self.message),
            count => format!("{}: {}", self.message, first_few(&self.examples, count)),
        }
    }
}

/// Whatever is not granted is denied anyway. A boundary also holds against micro-receipts.
pub fn suggestions(seen: &Seen, entries: &[Entry], places: &Places) -> Vec<Suggestion> {
    let repository = |name: &str| paths::literal(&places.project.join(".git").join(name));
    let candidates = [
        (
            "deny:delete:file:///**".to_owned(),
            "it deleted nothing",
            !entries.iter().any(|entry| entry.verb == Verb::Kernel(Delete)),
        ),
        (
            "deny:connect:tcp://*:*".to_owned(),
            "it used no network",
            resources(seen, Listen).next().is_none(),
        ),
        ("deny:listen:tcp://*:*".to_owned(), "it served nothing", true),
        (
            format!("deny:write:file://{}", repository("config")),
            "git's settings can run commands later, outside the session",
            places.project.join(".git").is_dir(),
        ),
        ("deny:run:file:///**/ssh".to_owned(), "it logged in nowhere", true),
        ("deny:*:payment".to_owned(), "it paid for nothing that drp can see", true),
    ];
    let is_unused = |boundary: &str| {
        let denies = |boundary: Boundary| {
            seen.actions.iter().any(|(action, _): &(Action, u64)| boundary.denies(action))
        };
        !boundary.parse().is_ok_and(denies)
    };
    let fitting = candidates.into_iter().filter(|(boundary, _, fits)| *fits && is_unused(boundary));
    fitting.map(|(boundary, reason, _)| Suggestion { boundary, reason }).collect()
}
