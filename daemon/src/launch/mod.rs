//! The launch sequence (section 11.3): verify, measure, anchor, quote, mint, install, enrol.

mod quote;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

use drp_enforcer::{Grant, Limits, SandboxId};
use drp_ledger::{NewEntry, Submitter};
use drp_protocol::api::{LaunchRequest, Launched};
use drp_protocol::keys::SigningKey;
use drp_protocol::log::{Cause, Event};
use drp_protocol::model::Evidence;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::token::{self, Launch};
use drp_protocol::{json, verify};

use self::quote::Quoted;
use self::warnings::warnings;
use crate::admission::{Approved, approve, check_still_valid};
use crate::daemon::Daemon;
use crate::errors::{enforcer_failure, internal};
use crate::lifecycle::{self, EndsWith};
use crate::log::session_files;
use crate::model::{self, Admitted, Watch};
use crate::process::Process;
use crate::sessions::{Beginning, Session, has_ended, new_id};
use crate::{delegation, scopes};

/// How much of a command is kept, in bytes.
const MAX_COMMAND: usize = 4096;

/// Confines `caller` under the receipt, or logs why not. `inside` is the sandbox that
/// it is in, if it is in one.
pub fn launch(
    daemon: &Arc<Daemon>,
    uid: u32,
    caller: &Process,
    inside: Option<SandboxId>,
    request: &LaunchRequest,
) -> Result<Launched, Refused> {
    let command = shortened(&request.command);
    let receipt = Receipt::parse(&request.receipt);
    let launched = receipt.as_ref().map_err(Refused::clone).and_then(|receipt| {
        inside
            .map(|outer| delegation::check_launch(&daemon.sessions(), outer, receipt, request))
            .transpose()?;
        let mut approved = approve(daemon, uid, receipt, request)?;
        check_caller(daemon, caller)?;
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
        drop(daemon.log.lock().append_one(entry));
    })
}

/// Who a launch is for.
struct Origin<'a> {
    uid: u32,
    caller: &'a Process,
    /// The caller's parent, if the session is to end with that.
    launcher: Option<&'a Process>,
    inside: Option<SandboxId>,
}

fn start(
    daemon: &Arc<Daemon>,
    Origin { uid, caller, launcher, inside }: Origin<'_>,
    approved: &Approved<'_>,
    Admitted { evidence, watched, reader }: Admitted,
    command: &[String],
) -> Result<Launched, Refused> {
    let (receipt, identity) = (approved.authorization.receipt(), &daemon.identity);
    let session_id = new_id()?;
    let session_key = SigningKey::generate().map_err(internal)?;
    let digest_of = |evidence: &Option<Evidence>| {
        evidence.as_ref().map(|evidence| json::digest(&json::value(evidence)))
    };
    let Quoted { mrenclave, quote, warning } =
        quote::quote(daemon, receipt, &session_id, &session_key.public(), evidence.as_ref())?;
    let watch = watched
        .clone()
        .zip(reader)
        .map(|(watched, reader)| Watch::begin(reader, watched, receipt, evidence.as_ref()));
    let watch = watch.transpose().map_err(internal)?;
    let exits = [caller].into_iter().chain(launcher).map(Process::exit_signal);
    let exits: Vec<_> = exits.collect::<Result<_, _>>().map_err(internal)?;
    let mut warnings = warnings(daemon, approved, caller);
    warnings.extend(warning);

    let mut log = daemon.log.lock();
    let revocations_as_of = check_still_valid(daemon, &log, receipt)?;
    let parent_session = inside
        .map(|outer| delegation::check_launch(&daemon.sessions(), outer, receipt, approved.request))
        .transpose()?;
    // Another session may have drifted meanwhile.
    if digest_of(&model::unblocked(&mut log, receipt)?) != digest_of(&evidence) {
        return Err(Reason::ModelUnavailable.because(
            "the receipt's model was committed to or reauthorized just now; launch again",
        ));
    }
    let anchor = delegation::anchor(&mut log, uid, receipt, approved.stamping.token.clone())?;

    let time = daemon.clock.read();
    verify::check_window(receipt, time.now)?;
    let launch = Launch {
        session_id: &session_id,
        uid,
        quote_hash: json::digest(&quote),
        platform: identity.platform(),
        enforcer: identity.enforcer,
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

    // A sub-agent's reads are logged if its parent's are.
    let parents_counts = inside.and_then(|outer| daemon.enforcer.counts(outer).ok());
    let log_reads =
        approved.request.log_reads || parents_counts.is_some_and(|counts| counts.reports_reads);
    let limits = receipt.terms().limits;
    let grant = Grant {
        name: session_id.clone(),
        token_digest: token.digest().0,
        rules: scopes::for_enforcer(&approved.scope),
        deadline: deadline.into(),
        sync_deadline: daemon.sync_deadline(),
        limits: Limits {
            memory: limits.memory_bytes.map(Into::into),
            processes: limits.processes.map(Into::into),
        },
        reports_reads: log_reads,
        is_strict: daemon.config.is_production(),
    };
    let event = Event::Launch {
        command: command.to_vec(),
        pid: caller.pid,
        launcher: launcher.map(|launcher| launcher.pid),
        token: Box::new(token.clone()),
        quote,
        manifests: approved.request.manifests.clone(),
        log_reads,
        model: evidence.map(Box::new),
        watched,
        parent_session: parent_session.clone(),
        revocations_as_of,
    };
    let sandbox = caller
        .handle()
        .and_then(|caller| daemon.enforcer.create(caller, grant))
        .map_err(enforcer_failure)?;
    let id = sandbox.id;
    let record = || {
        session_files::store_key(&daemon.config, &session_id, &session_key)?;
        let beginning = Beginning {
            token: token.unverified(),
            key: session_key,
            receipt,
            rules: approved.scope.rules(),
            agent: approved.agent.clone(),
            sandbox,
            pid: caller.pid,
            command: command.to_vec(),
            parent_session,
            epoch: time.epoch(),
            deadline,
        };
        let session = Session::new(beginning, &daemon.config)?;
        log.append_one(session.signer.entry(event)).map(|_| session)
    };
    let session = record().inspect_err(|_| {
        drop(daemon.enforcer.remove(id));
        session_files::erase(&daemon.config, &session_id);
    })?;
    let is_relayed = lifecycle::begin(daemon, session, EndsWith { exits, deadline, watch });

    // A revocation or a stop does not wait for the log's lock. If one came too early to find this
    // session in the registry, it is seen here.
    let confine = || {
        check_still_valid(daemon, &log, receipt)?;
        inside
            .map(|outer| delegation::check_parent(&daemon.sessions(), outer, receipt))
            .transpose()?;
        daemon.enforcer.enrol(id).map_err(|error| {
            internal(format_args!("cannot move the process into its session: {error}"))
        })?;
        if daemon.sessions().get(id)?.is_halted() {
            return Err(has_ended());
        }
        // Until now the caller was free to change what was checked of it.
        check_caller(daemon, caller)
    };
    if let Err(refused) = confine() {
        let cause =
            if refused.reason == Reason::ReceiptRevoked { Cause::Revoked } else { Cause::Failed };
        daemon.sessions().halt(id, cause)?;
        return Err(refused);
    }
    drop(log);
    tracing::info!(session = session_id, uid, receipt = %receipt.id(), "launched");

    if !tokio::runtime::Handle::current().block_on(is_relayed) {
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
        // A supervisor hashes its session's programs itself.
        show_programs: identity.enforcer.is_bpf()
            && !daemon.kernel_hashes_programs
            && !approved.scope.programs().is_empty(),
        guards_ipc_and_namespaces: true,
    })
}

fn check_caller(daemon: &Daemon, caller: &Process) -> Result<(), Refused> {
    caller.handle().and_then(|caller| daemon.enforcer.check_confinable(caller)).map_err(
        |obstacle| {
            Reason::CallerNotConfinable
                .because(format_args!("the calling process cannot be confined: {obstacle}"))
        },
    )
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
