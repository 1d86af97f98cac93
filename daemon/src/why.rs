//! A session's latest denials, each with the boundaries that stand in its way.

use drp_common::peer::Transport;
use drp_common::verdict::Operation::Connect;
use drp_enforcer::SandboxId;
use drp_ledger::Ledger;
use drp_protocol::api::{Explained, Why};
use drp_protocol::attempt::Attempt;
use drp_protocol::log::{Denial, Event, Record};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::scope::{Boundary, ENFORCER_BOUNDARIES, Endpoint, Resource, Rules, Verb};
use drp_protocol::text::excerpt;

use crate::daemon::Daemon;
use crate::errors::log_failure;
use crate::evidence::writer;
use crate::log::anchored_receipt;
use crate::sessions::without_repeats;

/// How many logged denials are read, and how many different denials are explained. Harmless probes
/// are counted apart, so that they crowd out nothing else.
const RECORDS: u32 = 5000;
const EXPLAINED: usize = 200;

pub enum Asker {
    User { uid: u32, session: Option<String> },
    Session { sandbox: SandboxId, session: Option<String> },
}

pub fn explain(daemon: &Daemon, asker: Asker) -> Result<Why, Refused> {
    let log = daemon.log.reader()?;
    let Record { entry, .. } = launch_of(daemon, &log, asker)?;
    let (session_id, delegation_id) =
        entry.session_id.zip(entry.delegation_id).ok_or_else(|| {
            Reason::LogDamaged.because("a launch in the log names no session or no receipt")
        })?;
    let mut lost = bring_up_to_date(daemon, &session_id);

    let receipt = anchored_receipt(&log, delegation_id)?;
    let rules = Rules::parse(&receipt.terms().scope, &receipt.terms().boundaries)?;
    let (own, enforcers) =
        rules.boundaries.split_at(rules.boundaries.len() - ENFORCER_BOUNDARIES.len());
    let records = log.latest_denials(&session_id, RECORDS).map_err(log_failure)?;
    let mut more = records.len() == RECORDS as usize;
    let mut logged = Vec::new();
    for record in records {
        match record.payload.event {
            Event::Denial(denial) => logged.push(((), denial)),
            Event::End(ending) => lost = ending.lost,
            _ => {}
        }
    }
    let (mut denials, mut counts) = (without_repeats(logged), [0; 2]);
    denials.retain(|((), denial)| {
        let count = &mut counts[usize::from(Attempt::from(denial.action.as_str()).is_probe())];
        *count += 1;
        *count <= EXPLAINED
    });
    more |= counts.iter().any(|&count| count > EXPLAINED);
    let explain = |((), denial): ((), Denial)| {
        let attempt = Attempt::from(denial.action.as_str());
        let in_the_way = |boundary: &&Boundary| stands_in_the_way(boundary, &attempt);
        Explained {
            boundaries: own.iter().filter(in_the_way).map(Boundary::to_string).collect(),
            enforcer_boundary: enforcers
                .iter()
                .chain(&daemon.scopes.own_boundaries)
                .find(in_the_way)
                .map(Boundary::to_string),
            denial,
        }
    };
    let denials = denials.into_iter().map(explain).collect();
    Ok(Why { session_id, delegation_id, limits: receipt.terms().limits, denials, more, lost })
}

fn launch_of(daemon: &Daemon, log: &Ledger, asker: Asker) -> Result<Record, Refused> {
    let (session, uid) = match asker {
        Asker::User { uid, session } => (session, uid),
        Asker::Session { sandbox, session: named } => {
            let sessions = daemon.sessions();
            let own = match &named {
                None => sessions.summary_of(sandbox),
                Some(named) => {
                    sessions.summary_named(named).filter(|one| sessions.is_within(one, sandbox))
                }
            };
            let own = own.ok_or_else(|| {
                Reason::ActionNeverGranted.because(
                    "inside a session, `why` explains only that session and its sub-agents",
                )
            })?;
            (Some(own.session_id), own.uid)
        }
    };
    let launch = log.launch(session.as_deref(), uid).map_err(log_failure)?;
    launch.filter(|launch| uid == 0 || launch.payload.uid == uid).ok_or_else(|| {
        Reason::NotFound.because(match session {
            Some(session) => {
                format!("you have no session `{}`; `drpctl log` lists them", excerpt(&session))
            }
            None => "you have launched nothing on this host".to_owned(),
        })
    })
}

/// Logs what a running session was denied a moment ago, and returns how many denials it has lost.
fn bring_up_to_date(daemon: &Daemon, session_id: &str) -> u64 {
    let mut sessions = daemon.sessions();
    let Some(session) = sessions.summary_named(session_id) else { return 0 };
    let id = session.sandbox;
    sessions.take_in();
    sessions.take_limits(id);
    let dropped = sessions.get(id).map_or(0, |session| session.pending.dropped_denials());
    drop(sessions);
    writer::catch_up(daemon, id);
    let unreported = || daemon.enforcer.counts(id).map_or(0, |counts| counts.lost_denials);
    session.ending().map_or_else(|| dropped + unreported(), |ending| ending.lost)
}

fn stands_in_the_way(boundary: &Boundary, attempt: &Attempt) -> bool {
    match (attempt, &boundary.resource, &boundary.verb) {
        (Attempt::Action(action) | Attempt::ResolveTo { address: action, .. }, ..) => {
            boundary.denies(action)
        }
        (Attempt::Resolve(name), Resource::Network(peers), None | Some(Verb::Kernel(Connect))) => {
            peers.contains(&Endpoint::named(Transport::Tcp, name, 443))
        }
        _ => false,
    }
}
