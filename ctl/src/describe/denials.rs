//! A session's denials as a person wants them: what may have stopped the work first, files that belong
//! together under one flag, and harmless probes as a count.

use std::collections::BTreeMap;
use std::path::PathBuf;

use drp_authoring::{guards_credentials, paths};
use drp_common::verdict::Operation::{self, Connect, Delete, Listen, Read, Run, Write};
use drp_protocol::api::{Explained, Why};
use drp_protocol::attempt::{Attempt, USER_NAMESPACE};
use drp_protocol::reason::Reason;
use drp_protocol::scope::{Resource, Verb};

use super::receipt::is_listing;
use super::remedy::Remedy;
use super::review::abbreviated;
use super::suggested_paths;
use crate::output::counted;

/// Fewer files than this are each suggested by name, which grants less.
const MIN_SIBLINGS: usize = 3;

/// One denial, or several that one flag would allow.
pub struct Finding {
    /// What was attempted, and what stood in its way.
    pub headline: String,
    pub remedy: Remedy,
    /// Whether the flags lift a boundary or reach a service, and so should not be copied unread.
    pub needs_care: bool,
    /// The action, if `drpctl request` could ask for it.
    pub requestable: Option<String>,
}

pub struct Denials {
    pub findings: Vec<Finding>,
    /// How many different actions those are about.
    pub actions: u64,
    /// How many different harmless probes there were.
    pub probes: u64,
}

impl Denials {
    /// With `shows_all`, nothing is folded or grouped.
    pub fn of(why: &Why, shows_all: bool) -> Self {
        let (probes, mut others): (Vec<_>, Vec<_>) =
            why.denials.iter().partition(|one| !shows_all && one.is_probe());
        // A shell reads a program that it could not start, to see whether it is a script.
        let was_started = |read: &Explained| {
            let start = read.denial.action.strip_suffix(":read").map(|file| format!("{file}:run"));
            why.denials.iter().any(|other| Some(&other.denial.action) == start.as_ref())
        };
        others.retain(|one| shows_all || !was_started(one));
        let actions = others.len() as u64;
        // They come latest first, and the latest is the likeliest to have stopped the work.
        others.sort_by_key(|one| rank(one));
        let mut siblings: BTreeMap<(Operation, PathBuf), Vec<PathBuf>> = BTreeMap::new();
        for (group, path) in others.iter().filter(|_| !shows_all).filter_map(|one| group_of(one)) {
            siblings.entry(group).or_default().push(path);
        }
        siblings.retain(|_, paths| paths.len() >= MIN_SIBLINGS);

        let mut findings: Vec<Finding> = Vec::new();
        for explained in others {
            let group = group_of(explained)
                .and_then(|(group, _)| Some((group.0, std::mem::take(siblings.get_mut(&group)?))));
            let finding = match group {
                Some((_, paths)) if paths.is_empty() => continue,
                Some((operation, paths)) => for_siblings(operation, &paths),
                None => for_one(explained, why),
            };
            let is_repeat = |earlier: &Finding| {
                !finding.remedy.flags.is_empty() && earlier.remedy.flags == finding.remedy.flags
            };
            if shows_all || !findings.iter().any(is_repeat) {
                findings.push(finding);
            }
        }
        Self { findings, actions, probes: probes.len() as u64 }
    }

    pub fn probes_in_words(&self) -> String {
        format!("{}, such as of /proc", counted(self.probes, "harmless probe"))
    }
}

/// Few programs go on without a program, a host or memory. Many do without a service.
fn rank(explained: &Explained) -> u8 {
    match (explained.denial.reason, Attempt::from(explained.denial.action.as_str())) {
        (Reason::ExecutionHashMismatch | Reason::LimitReached, _)
        | (_, Attempt::Resolve(_) | Attempt::ResolveTo { .. }) => 0,
        (_, Attempt::Other(words)) if words == USER_NAMESPACE => 0,
        (Reason::ActionNeverGranted, _) => 2,
        (_, Attempt::Action(action)) if matches!(action.entry().resource, Resource::Unix(_)) => 2,
        _ => 1,
    }
}

/// For a file that only lacks a grant: the operation and the directory that it is grouped by, and its path.
fn group_of(explained: &Explained) -> Option<((Operation, PathBuf), PathBuf)> {
    let Attempt::Action(action) = explained.denial.action.as_str().into() else { return None };
    let (Resource::File(glob), &Verb::Kernel(operation)) =
        (&action.entry().resource, &action.entry().verb)
    else {
        return None;
    };
    let lacks_grant =
        matches!(explained.denial.reason, Reason::ActionNotInScope | Reason::ExecutionHashMismatch);
    let (path, operation) =
        (paths::fixed_part(glob).0, if operation == Delete { Write } else { operation });
    let root = suggested_paths::widest_directory(&path)
        .filter(|_| lacks_grant && !explained.is_bounded() && !path.is_dir())?;
    Some(((operation, root), path))
}

fn for_siblings(operation: Operation, paths: &[PathBuf]) -> Finding {
    let directory = suggested_paths::common_directory(paths);
    let (verb, flag, noun) = match operation {
        Read => ("read", "--read", "file"),
        Run => ("start", "--run", "program"),
        _ => ("change", "--write", "file"),
    };
    Finding {
        headline: format!(
            "{verb} {} in {}: these are not granted",
            counted(paths.len() as u64, noun),
            abbreviated(&paths::literal(&directory))
        ),
        remedy: Remedy {
            rule: String::new(),
            flags: vec![flag.to_owned(), directory.display().to_string()],
        },
        needs_care: false,
        requestable: None,
    }
}

fn for_one(explained: &Explained, why: &Why) -> Finding {
    let (denial, mut remedy) = (&explained.denial, Remedy::of(explained, why.limits));
    let attempt = Attempt::from(denial.action.as_str());
    let resource = match &attempt {
        Attempt::Action(action) => Some(&action.entry().resource),
        _ => None,
    };
    let problem = match (denial.reason, resource) {
        _ if explained.is_bounded() => "this is protected".to_owned(),
        (Reason::ExecutionHashMismatch, _) => "this program is not granted".to_owned(),
        (Reason::ActionNotInScope, _) if matches!(attempt, Attempt::Resolve(_)) => {
            "this host is not granted".to_owned()
        }
        (Reason::ActionNotInScope, _) => "this is not granted".to_owned(),
        _ => std::mem::take(&mut remedy.rule),
    };
    if !explained.is_bounded() && remedy.is_plain() {
        remedy.rule.clear();
    }
    if explained.boundaries.iter().any(|boundary| guards_credentials(boundary)) {
        remedy = Remedy { rule: String::new(), flags: Vec::new() };
    }
    let times = if denial.count > 1 { format!(" ({} times)", denial.count) } else { String::new() };
    let is_requestable = resource.is_some() && !explained.is_bounded() && !remedy.flags.is_empty();
    Finding {
        headline: format!("{}{times}: {problem}", in_words(&attempt)),
        needs_care: explained.is_bounded() || matches!(resource, Some(Resource::Unix(_))),
        requestable: match attempt {
            Attempt::Resolve(name) if !explained.is_bounded() => {
                Some(format!("tcp://{name}:443:connect"))
            }
            _ => is_requestable.then(|| denial.action.clone()),
        },
        remedy,
    }
}

fn in_words(attempt: &Attempt) -> String {
    let Attempt::Action(action) = attempt else {
        return attempt.to_string().replacen("resolve ", "look up ", 1);
    };
    let verb = match action.entry().verb {
        Verb::Kernel(Read) if is_listing(&action.entry().resource) => "list",
        Verb::Kernel(Run) => "start",
        Verb::Kernel(Connect) => "connect to",
        Verb::Kernel(Listen) => "listen at",
        Verb::Kernel(operation) => operation.name(),
        Verb::Application(_) => return attempt.to_string(),
    };
    match &action.entry().resource {
        Resource::File(path) | Resource::Unix(path) => format!("{verb} {}", abbreviated(path)),
        other => format!("{verb} {}", other.to_string().trim_start_matches("tcp://")),
    }
}
