//! From a denial to the rule behind it, and the flags of `drpctl issue` that would allow it.

use std::path::Path;

use drp_authoring::discovery::FIRST_EPHEMERAL_PORT;
use drp_common::relay::DNS_PORT;
use drp_common::verdict::Operation::{Connect, Listen, Read, Run};
use drp_protocol::api::Explained;
use drp_protocol::attempt::Attempt;
use drp_protocol::reason::Reason;
use drp_protocol::receipt::Limits;
use drp_protocol::scope::{Action, Endpoint, Glob, Resource, Verb};
use drp_protocol::text::is_deceptive;

const RESOLVERS: [&str; 3] = ["/nscd/socket", "/io.systemd.Resolve", "/avahi-daemon/socket"];

pub struct Remedy {
    pub rule: String,
    /// Empty if no flag would help.
    pub flags: Vec<String>,
}

impl Remedy {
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
            (Reason::ActionNotInScope, Attempt::Action(action))
                if is_way_around_the_relay(action) =>
            {
                ("names are resolved by the relay alone; programs fall back on that", Vec::new())
            }
            (Reason::ActionNotInScope, Attempt::Action(action)) => {
                (not_granted(action), grant(action, "--run"))
            }
            (Reason::ActionNotInScope, Attempt::Resolve(name)) => (
                "no entry grants this host; 443 is a guess at the port",
                flag("--connect", format!("{name}:443")),
            ),
            (Reason::ExecutionHashMismatch, Attempt::Action(action)) => {
                ("the program is granted neither by content nor by place", grant(action, "--exec"))
            }
            (Reason::ProgramHashUnavailable, Attempt::Action(action)) => {
                ("the program could not be hashed; see `drpctl doctor`", grant(action, "--run"))
            }
            (Reason::HostNameMismatch, Attempt::Action(action)) => (
                "the connection was for another host, at whose address this one is not granted",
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
        _ => "no entry grants it",
    }
}

/// A grant of one of these would let any question out, and the relay would learn no addresses.
fn is_way_around_the_relay(action: &Action) -> bool {
    match &action.entry().resource {
        Resource::Unix(socket) => RESOLVERS.iter().any(|end| socket.to_string().ends_with(end)),
        Resource::Network(peer) => {
            action.entry().verb == Verb::Kernel(Connect) && peer.as_port() == Some(DNS_PORT)
        }
        _ => false,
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

/// The path, if it can be typed and a flag would take it for just that file.
fn plain_file(glob: &Glob) -> Option<String> {
    let text = String::from_utf8(glob.as_path()?).ok()?;
    let is_typable =
        !text.is_empty() && !text.contains(|character| character == '*' || is_deceptive(character));
    Some(text)
        .filter(|text| is_typable && !Path::new(text).is_dir() && !Path::new(text).is_symlink())
}
