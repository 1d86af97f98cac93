//! From a denial to the rule behind it, and the flags of `drpctl run` and `issue` that would allow it.

use std::path::Path;

use drp_authoring::discovery::FIRST_EPHEMERAL_PORT;
use drp_authoring::paths;
use drp_common::verdict::Operation::{Connect, Delete, Listen, Read, Run, Write};
use drp_protocol::api::Explained;
use drp_protocol::attempt::{Attempt, USER_NAMESPACE};
use drp_protocol::reason::Reason;
use drp_protocol::receipt::Limits;
use drp_protocol::scope::{Action, Endpoint, Entry, Glob, Resource, Verb};
use drp_protocol::text::is_deceptive;

use super::suggested_paths::{self, Stable};

/// These say no more than that something is not granted.
const NO_ENTRY: &str = "no entry grants it";
const NO_HOST: &str = "no entry grants this host; 443 is a guess at the port";
const NO_PROGRAM: &str = "the program is granted neither by content nor by place";

pub struct Remedy {
    pub rule: String,
    /// Empty if no flag would help.
    pub flags: Vec<String>,
}

impl Remedy {
    /// Whether the rule says only that a grant is lacking.
    pub fn is_plain(&self) -> bool {
        [NO_ENTRY, NO_HOST, NO_PROGRAM].contains(&self.rule.as_str())
    }

    pub fn of(explained: &Explained, limits: Limits) -> Self {
        let Explained { denial, boundaries, enforcer_boundary } = explained;
        if let Some(boundary) = enforcer_boundary {
            return Self {
                rule: format!("{boundary} holds under every receipt"),
                flags: Vec::new(),
            };
        }
        let attempt = Attempt::from(denial.action.as_str());
        let (rule, grant) = match (denial.reason, &attempt) {
            (Reason::ActionNotInScope, _) if attempt.is_another_resolver() => {
                ("names are resolved by the relay alone; programs fall back on that", Vec::new())
            }
            (Reason::ActionNotInScope, Attempt::Action(action)) => {
                (not_granted(action), grant(action, "--run"))
            }
            (Reason::ActionNotInScope, Attempt::Resolve(name)) => {
                (NO_HOST, flag("--connect", format!("{name}:443")))
            }
            (Reason::ExecutionHashMismatch, Attempt::Action(action)) => {
                (NO_PROGRAM, grant(action, "--exec"))
            }
            (Reason::ProgramHashUnavailable, Attempt::Action(action)) => {
                ("the program could not be hashed; see `drpctl doctor`", grant(action, "--run"))
            }
            (Reason::HostNameMismatch, Attempt::Action(action)) => (
                "this host is not granted; it shares an address with one that is",
                grant(action, "--run"),
            ),
            (Reason::PrivateAddress, Attempt::ResolveTo { address, .. }) => {
                ("an address that is not public needs a grant of its own", grant(address, "--run"))
            }
            (Reason::LimitReached, Attempt::Memory) => {
                let doubled = limits.memory_bytes.map(|bytes| bytes.get().div_ceil(1 << 19));
                (
                    "the receipt's limit on memory",
                    doubled
                        .map_or(Vec::new(), |mebibytes| flag("--memory", format!("{mebibytes}M"))),
                )
            }
            (Reason::LimitReached, _) => {
                let doubled = limits.processes.map(|count| count.get().saturating_mul(2));
                (
                    "the receipt's limit on processes",
                    doubled.map_or(Vec::new(), |count| flag("--processes", count)),
                )
            }
            (Reason::ActionNeverGranted, Attempt::Other(words)) if words == USER_NAMESPACE => (
                "namespaces are refused in every session; turn the program's own sandbox off, as with \
                 Chromium's --no-sandbox, or run it outside",
                Vec::new(),
            ),
            (Reason::ActionExplicitlyDenied, _) => {
                ("a boundary on the program's content, or on another name of the file", Vec::new())
            }
            (reason, _) => {
                return Self { rule: beyond_flags(reason).to_owned(), flags: Vec::new() };
            }
        };
        let lifts = boundaries.iter().flat_map(|boundary| flag("--lift", boundary));
        let rule = match (boundaries.is_empty(), denial.reason) {
            (true, _) => rule.to_owned(),
            (false, _) if denial.action.ends_with("/.git/config:write") => {
                format!("{}, since many of git's settings name a program", boundaries.join(", "))
            }
            (false, Reason::ActionExplicitlyDenied) => boundaries.join(", "),
            (false, _) => format!("{rule}, and it is denied by {}", boundaries.join(", ")),
        };
        Self { rule, flags: grant.into_iter().chain(lifts).collect() }
    }
}

fn not_granted(action: &Action) -> &'static str {
    match (&action.entry().resource, &action.entry().verb) {
        (_, Verb::Kernel(Run)) => "no entry grants loading this file as code",
        (Resource::Unix(_), _) => {
            "no entry grants it; whatever listens there is outside the session, and would act for it"
        }
        (Resource::Network(local), Verb::Kernel(Listen))
            if local.as_address().is_some_and(|local| local.ip().is_unspecified()) =>
        {
            "no entry grants listening on all addresses, where other hosts could connect; localhost may do"
        }
        _ => NO_ENTRY,
    }
}

fn beyond_flags(reason: Reason) -> &'static str {
    match reason {
        Reason::ReceiptRevoked => "the receipt was revoked",
        Reason::ReceiptExpired => "the receipt expired; issue one with a longer --for",
        Reason::SessionStopped => "the session was being ended",
        Reason::MoveWouldWidenRights => {
            "a rename or link may not give a file a right that it lacked; copy it"
        }
        Reason::PathTooLong => "a path may have 4096 bytes",
        Reason::PathUnresolved => "it has no name that a receipt could grant",
        Reason::ResourcesExhausted => {
            "the session has used up its share of something that all sessions use"
        }
        Reason::RelayUnavailable => {
            "DNS and host names need the daemon and its relay; see `drpctl doctor`"
        }
        Reason::HostNameMismatch => {
            "the relay must see which host is asked for; grant the address instead"
        }
        Reason::RateLimitExceeded => "one of the receipt's limits, from --rate",
        Reason::TierInsufficient => "the agent is below the tier that --tier asks for",
        Reason::SessionRiskThresholdExceeded => {
            "its risk was too high; `drpctl log --json` has the signals"
        }
        Reason::ApprovalRequired => {
            "it needs `drpctl approve`; for a system call, `drpctl request ACTION` waits for that"
        }
        Reason::ApprovalRefused => "it was held, and not approved",
        Reason::SessionSuspended => "the session had lost its trust; see `drpctl resume`",
        Reason::OperatorInstructionsMismatch => "the agent had other instructions than were signed",
        _ => "no receipt can grant it",
    }
}

fn flag(name: &str, value: impl ToString) -> Vec<String> {
    vec![name.to_owned(), value.to_string()]
}

/// The flag that grants `action`, and as little else as a flag can. `to_run` is the one for code.
fn grant(action: &Action, to_run: &str) -> Vec<String> {
    let entry = action.entry();
    let peer = |peer: &Endpoint| peer.to_string().replacen("tcp://", "", 1);
    // A process has another number next time.
    if let Some((number, rest)) =
        entry.to_string().strip_prefix("file:///proc/").and_then(|rest| rest.split_once('/'))
        && number.parse::<u32>().is_ok()
    {
        return flag("--allow", format!("file:///proc/*/{rest}"));
    }
    if let Some(flags) = for_changing_name(entry) {
        return flags;
    }
    let short = match (&entry.resource, &entry.verb) {
        (Resource::File(glob), Verb::Kernel(Read)) => {
            plain_file(glob).map(|path| flag("--read", path))
        }
        (Resource::File(glob), Verb::Kernel(Run)) => {
            plain_file(glob).map(|path| flag(to_run, path))
        }
        (Resource::File(glob), _) => plain_file(glob).map(|path| flag("--write", path)),
        (Resource::Unix(glob), _) => plain_file(glob).map(|path| flag("--connect", path)),
        (Resource::Network(reached), Verb::Kernel(Connect)) => {
            Some(flag("--connect", peer(reached)))
        }
        (Resource::Network(local), Verb::Kernel(Listen)) => Some(match local.as_port() {
            Some(1..FIRST_EPHEMERAL_PORT) => flag("--listen", peer(local)),
            _ => flag("--listen", peer(&Endpoint { ports: 0..=u16::MAX, ..local.clone() })),
        }),
        _ => None,
    };
    short.unwrap_or_else(|| flag("--allow", entry))
}

/// The flag for a file or socket that would have another name next time. It is empty if none would help.
fn for_changing_name(entry: &Entry) -> Option<Vec<String>> {
    let (Resource::File(glob) | Resource::Unix(glob), &Verb::Kernel(operation)) =
        (&entry.resource, &entry.verb)
    else {
        return None;
    };
    let path = paths::fixed_part(glob).0;
    if operation == Connect && paths::ssh_agent().is_some_and(|agent| agent == path) {
        return Some(flag("--connect", "ssh-agent"));
    }
    Some(match (suggested_paths::stable(&path, operation == Write), operation) {
        (Stable::Same, _) => return None,
        (Stable::Directory(directory), Read) => flag("--read", directory.display()),
        (Stable::Directory(directory), Run) => flag("--run", directory.display()),
        (Stable::Directory(directory), Write | Delete) => flag("--write", directory.display()),
        (Stable::NewFiles(pattern), _) => flag("--create", pattern),
        _ => Vec::new(),
    })
}

/// The path, if it can be typed and a flag would take it for just that file.
fn plain_file(glob: &Glob) -> Option<String> {
    let text = String::from_utf8(glob.as_path()?).ok()?;
    let is_typable =
        !text.is_empty() && !text.contains(|character| character == '*' || is_deceptive(character));
    Some(text)
        .filter(|text| is_typable && !Path::new(text).is_dir() && !Path::new(text).is_symlink())
}
