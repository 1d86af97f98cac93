//! The launch sequence (section 11.3): verify, measure, anchor, quote, mint, install, enrol.

mod checks;
mod quote;
mod scopes;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

use drp_common::maps::Tally;
use drp_fleet::Follower;
use drp_ledger::{NewEntry, SessionSigner, Submitter};
use drp_protocol::api::{LaunchRequest, Launched};
use drp_protocol::keys::SigningKey;
use drp_protocol::log::{Cause, Event};
use drp_protocol::model::Evidence;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::token::{self, Launch};
use drp_protocol::{json, verify};

use self::checks::{Approved, check_caller};
pub use self::checks::{approve, authenticate, check_still_valid};
use self::quote::Quoted;
pub use self::scopes::Scopes;
use self::warnings::warnings;
use crate::daemon::{Daemon, internal};
use crate::evidence::{PendingEvents, session_keys};
use crate::kernel::Full;
use crate::model::{self, Admitted, Watch};
use crate::process::Process;
use crate::session::{self, Session};
use crate::tool_calls::ToolCalls;
use crate::{delegation, limits};

/// How much of a command is kept, in bytes.
const MAX_COMMAND: usize = 4096;

/// Confines `caller` under the receipt, or logs why not. `inside` is the cgroup of the session that
/// it is in, if it is in one.
pub fn launch(
    daemon: &Arc<Daemon>,
    uid: u32,
    caller: &Process,
    inside: Option<u64>,
    request: &LaunchRequest,
) -> Result<Launched, Refused> {
    let command = shortened(&request.command);
    let receipt = Receipt::parse(&request.receipt);
    let launched = receipt.as_ref().map_err(Refused::clone).and_then(|receipt| {
        inside.map_or(Ok(()), |cgroup| {
            delegation::check_launch(&daemon.lock(), cgroup, receipt, request)
        })?;
        let mut approved = approve(daemon, uid, receipt, request)?;
        check_caller(caller, uid)?;
        let admitted = model::admit(daemon, uid, caller, receipt, request)?;
        if admitted.evidence.is_some() {
            // That may have taken minutes.
            approved = approve(daemon, uid, receipt, request)?;
        }
        let launcher =
            request.end_with_parent.then(|| caller.parent()).transpose().map_err(internal)?;
        start(
            daemon,
            Origin { uid, caller, launcher: launcher.as_ref(), inside },
            &approved,
            admitted,
            &command,
        )
    });
    launched.inspect_err(|refused| {
        tracing::info!(uid, "refused a launch: {refused}");
        let entry = NewEntry {
            delegation_id: receipt.as_ref().ok().map(Receipt::claimed_id),
            submitter: Submitter::Daemon,
            uid,
            event: Event::LaunchRefused { command, refused: refused.clone() },
        };
        // The refusal stands whether or not it can be logged.
        drop(daemon.append(&mut daemon.lock(), vec![entry]));
    })
}

/// Who a launch is for.
struct Origin<'a> {
    uid: u32,
    caller: &'a Process,
    /// The caller's parent, if the session is to end with that.
    launcher: Option<&'a Process>,
    inside: Option<u64>,
}

fn start(
    daemon: &Arc<Daemon>,
    Origin { uid, caller, launcher, inside }: Origin<'_>,
    approved: &Approved<'_>,
    Admitted { evidence, watched }: Admitted,
    command: &[String],
) -> Result<Launched, Refused> {
    let (receipt, identity) = (approved.authorization.receipt(), &daemon.identity);
    let session_id = session::new_id().map_err(internal)?;
    let session_key = SigningKey::generate().map_err(internal)?;
    let digest_of = |evidence: &Option<Evidence>| {
        evidence.as_ref().map(|evidence| json::digest(&json::value(evidence)))
    };
    let Quoted { mrenclave, quote, warning } =
        quote::quote(daemon, receipt, &session_id, &session_key.public(), evidence.as_ref())?;
    let watch = watched
        .clone()
        .map(|watched| Watch::begin(daemon, caller, uid, watched, receipt, evidence.as_ref()));
    let watch = watch.transpose().map_err(internal)?;
    let exits = [caller].into_iter().chain(launcher).map(Process::exit_signal);
    let exits: Vec<_> = exits.collect::<Result<_, _>>().map_err(internal)?;
    let mut warnings = warnings(daemon, approved, caller);
    warnings.extend(warning);

    let mut guard = daemon.lock();
    let state = &mut *guard;
    let revocations_as_of = check_still_valid(daemon, state, receipt)?;
    inside.map_or(Ok(()), |cgroup| {
        delegation::check_launch(state, cgroup, receipt, approved.request)
    })?;
    let parent_session =
        inside.and_then(|cgroup| Some(state.sessions.get(&cgroup)?.info.session_id.clone()));
    // Another session may have drifted meanwhile.
    if digest_of(&model::unblocked(daemon, state, receipt)?) != digest_of(&evidence) {
        return Err(Reason::ModelUnavailable.because(
            "the receipt's model was committed to or reauthorized just now; launch again",
        ));
    }
    let anchor = delegation::anchor(daemon, state, uid, receipt, approved.stamping.token.clone())?;

    let time = daemon.clock.read();
    verify::check_window(receipt, time.now)?;
    let launch = Launch {
        session_id: &session_id,
        uid,
        quote_hash: json::digest(&quote),
        platform: identity.platform(),
        mrenclave: &mrenclave,
        verifier_hash: &identity.verifier_hash,
        model_evidence_hash: digest_of(&evidence),
        anchor: anchor.entry.sequence,
        now: time.now,
        time_status: approved.time_status,
        session_key: session_key.public(),
    };
    let token = token::mint(approved.authorization, &launch, &identity.key).map_err(internal)?;
    let remaining = Duration::try_from(receipt.terms().window.not_after.duration_since(time.now));
    let deadline = time.boot_clock + remaining.unwrap_or_default();

    let mut gate = ToolCalls::new(receipt, approved.scope.rules(), approved.agent.clone())?;
    gate.deadline = deadline;
    let cgroup = caller.new_cgroup(&session_id)?;
    let mut session = Session::new(
        token.unverified(),
        receipt,
        caller.pid,
        launcher.map(|launcher| launcher.pid),
        command.to_vec(),
        cgroup.clone(),
    );
    (session.watch, session.info.parent_session) = (watch, parent_session.clone());
    let parents_tally = inside.and_then(|parent| state.kernel.tally(parent).ok());
    let log_reads =
        approved.request.log_reads || parents_tally.is_some_and(|tally| tally.reports_reads != 0);
    let event = Event::Launch {
        command: command.to_vec(),
        pid: caller.pid,
        launcher: session.launcher,
        token: Box::new(token.clone()),
        quote,
        manifests: approved.request.manifests.clone(),
        log_reads,
        model: evidence.map(Box::new),
        watched,
        parent_session,
        revocations_as_of,
    };
    let horizon = daemon.shared.as_ref().map(Follower::horizon);
    let tally = Tally {
        reports_reads: log_reads.into(),
        is_strict: daemon.config.is_production().into(),
        ..Tally::default()
    };
    let is_key_kept = session_keys::store(&daemon.config, &session_id, &session_key);
    let signer = SessionSigner::new(token.unverified(), session_key, approved.agent.clone());
    state
        .kernel
        .install(cgroup.id, token.digest(), &approved.scope, deadline, tally)
        .map_err(|error| match error.downcast_ref::<Full>() {
            Some(full) => Reason::ResourcesExhausted.because(full),
            None => internal(error),
        })
        .and(is_key_kept)
        .and_then(|()| state.kernel.set_parent(cgroup.id, inside).map_err(internal))
        .and_then(|()| state.kernel.set_horizon(cgroup.id, horizon).map_err(internal))
        .and_then(|()| limits::apply(&cgroup, receipt.terms().limits))
        .and_then(|()| daemon.append(state, vec![signer.entry(event)]))
        .inspect_err(|_| {
            cgroup.try_remove();
            drop(state.kernel.remove(cgroup.id));
            session_keys::erase(&daemon.config, &session_id);
        })?;
    let pending =
        PendingEvents::new(time.epoch(), daemon.config.max_actions, daemon.config.is_production());
    daemon.evidence.desk().dockets.insert(cgroup.id, (signer, pending));

    let hosts = gate.subject.hosts(approved.scope.rules());
    daemon.evidence.desk().gates.insert(cgroup.id, gate);
    let (has_names, is_relayed) = (hosts.has_names(), daemon.relay.open(&cgroup, hosts));
    session::supervise(daemon, state, session, exits, deadline);
    let enrolled = cgroup.enrol(caller.pid).map_err(|error| {
        internal(format_args!("cannot move the process into its cgroup: {error}"))
    });
    // Until now the caller was free to change what was checked of it.
    if let Err(refused) = enrolled.and_then(|()| check_caller(caller, uid)) {
        session::halt(daemon, state, cgroup.id, Cause::Failed)?;
        return Err(refused);
    }
    tracing::info!(session = session_id, uid, receipt = %receipt.id(), "launched");
    drop(guard);

    if !tokio::runtime::Handle::current().block_on(is_relayed) && has_names {
        warnings.push(
            "the relay is not running, so host names will not work; see `drpctl doctor`".to_owned(),
        );
    }
    Ok(Launched {
        token,
        instructions: receipt.terms().instructions.clone(),
        anchor,
        warnings,
        temporary_directory: receipt.terms().temporary_directory.clone(),
        show_programs: daemon.digests.is_some() && !approved.scope.programs().is_empty(),
    })
}

/// The start of a command, with `...` where the rest was.
fn shortened(command: &[String]) -> Vec<String> {
    let (mut kept, mut room) = (Vec::new(), MAX_COMMAND);
    for word in command {
        if word.len() >= room {
            kept.push(format!("{}...", &word[..word.floor_char_boundary(room)]));
            break;
        }
        room -= word.len() + 1;
        kept.push(word.clone());
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_command_is_cut_between_characters() {
        let command = ["sh".to_owned(), "é".repeat(3000), "more".to_owned()];
        assert_eq!(shortened(&command), ["sh".to_owned(), "é".repeat(2046) + "..."]);
        assert_eq!(shortened(&vec![String::new(); 5000]).len(), MAX_COMMAND + 1);
    }
}
