//! `drpctl verify` and `drpctl check`. They need no daemon, but ask one about revocation if they can.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use drp_authoring::{files, paths};
use drp_client::Daemon;
use drp_common::verdict::{Operation, Refusal};
use drp_protocol::api::ReceiptStatus;
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::ep::Gates;
use drp_protocol::keys::PublicKey;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Known, Revocation};
use drp_protocol::scope::{Action, Entry, Resource, Rules, Verb};
use drp_protocol::signed::Signed;
use drp_protocol::text::excerpt;
use drp_protocol::verify::{self, Facts};
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::input::ReceiptFlag;
use crate::output::{self, Format};

/// The revocation that holds on this host.
type Status = Option<Signed<Revocation>>;

const NO_DAEMON: &str = "  Revocation was not checked: no daemon answered.";

#[derive(clap::Args)]
pub struct VerifyArguments {
    /// The receipt
    receipt: PathBuf,
    /// The public key that must have signed it or, if it is delegated, the root of its chain
    #[arg(long, value_name = "KEY.pub")]
    signer: PathBuf,
    /// Instructions that must be the signed ones
    #[arg(long, value_name = "FILE")]
    instructions: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(clap::Args)]
pub struct CheckArguments {
    #[command(flatten)]
    receipt: ReceiptFlag,
    /// One action, such as file:///etc/hosts:read, file:///usr/bin/git:run or tcp://192.0.2.1:443:connect
    entry: String,
    #[command(flatten)]
    pub format: Format,
}

pub fn verify(daemon: &Daemon, arguments: &VerifyArguments) -> Result<ExitCode> {
    let (receipt, signer) =
        (files::receipt(&arguments.receipt)?, files::public_key(&arguments.signer)?);
    let instructions = arguments.instructions.as_deref().map(files::instructions).transpose()?;
    let status = status_of(daemon, &receipt)?;
    let outcome =
        run_checks(&receipt, status.as_ref(), &signer, instructions.as_deref(), || Ok(()));

    let compiled = outcome.is_ok().then(|| Compiled::enforceable(receipt.terms(), &[]));
    let mut lines = match &outcome {
        Err(refused) => vec![format!("Not valid: {refused}")],
        Ok(()) => vec![
            format!("Valid: {}", receipt.id()),
            match receipt.lineage().count() - 1 {
                0 => format!("  Signed by {}.", signer.thumbprint()),
                depth => format!(
                    "  Delegated at depth {depth} under a receipt signed by {}.",
                    signer.thumbprint()
                ),
            },
            format!("  Holds until {}, by this machine's clock.", receipt.terms().window.not_after),
            if status.is_some() { "  Not revoked on this host." } else { NO_DAEMON }.to_owned(),
        ],
    };
    if let Some(Err(refused)) = &compiled {
        lines.push(format!("  It cannot be launched: {}", refused.message));
    }
    let report = json!({
        "valid": outcome.is_ok(),
        "delegationId": receipt.claimed_id(),
        "revocationChecked": status.is_some(),
        "enforceable": compiled.map(|compiled| compiled.is_ok()),
    });
    answer(arguments.format, report, &outcome, lines)
}

pub fn check(daemon: &Daemon, arguments: &CheckArguments) -> Result<ExitCode> {
    let action = arguments.entry.parse();
    let action = action.with_context(|| format!("cannot check `{}`", excerpt(&arguments.entry)))?;
    let (action, content) = as_the_kernel_sees(action)?;
    let receipt = files::receipt(&arguments.receipt.receipt)?;
    let status = status_of(daemon, &receipt)?;

    let scope = Compiled::enforceable(receipt.terms(), &[]);
    let outcome = run_checks(&receipt, status.as_ref(), receipt.user(), None, || {
        let scope = scope.as_ref().map_err(Refused::clone)?;
        scope
            .decide(&action, content)
            .map_err(|refusal| explain(refusal, &action, content, scope.rules()))?;
        Gates::of(&receipt.terms().scope)?
            .gate(&action, None)
            .map_or(Ok(()), |gated| Err(gated.refusal()))
    });
    let rule = match (&outcome, &scope) {
        (Err(refused), _) if refused.reason == Reason::UnenforceableScope => {
            return Err(refused.clone().into());
        }
        (Ok(()), Ok(scope)) => rule_for(&action, content, |action| scope.rules().grant_for(action)),
        (Err(refused), Ok(scope)) if refused.reason == Reason::ActionExplicitlyDenied => {
            rule_for(&action, content, |action| scope.rules().boundary_for(action))
        }
        _ => None,
    };

    let entry = action.entry();
    if outcome.is_ok() && entry.is_beyond_the_relay() {
        output::note(
            "the receipt grants this, but a name serves only for connecting over TCP; grant the address",
        );
    }
    let line = match &outcome {
        Ok(()) => format!("Allowed: {entry}, by {}", rule.as_deref().unwrap_or("the scope")),
        Err(refused) => format!("Denied: {entry}: {refused}"),
    };
    let report = json!({
        "allowed": outcome.is_ok(),
        "action": entry.to_string(),
        "rule": rule,
        "revocationChecked": status.is_some(),
    });
    let unchecked = (outcome.is_ok() && status.is_none()).then(|| NO_DAEMON.to_owned());
    answer(arguments.format, report, &outcome, [line].into_iter().chain(unchecked).collect())
}

/// The seven checks in their order. `check_action` is 4 to 6.
fn run_checks(
    receipt: &Receipt,
    status: Option<&Status>,
    signer: &PublicKey,
    instructions: Option<&str>,
    check_action: impl FnOnce() -> Result<(), Refused>,
) -> Result<(), Refused> {
    let facts = Facts {
        revocation: status.and_then(Option::as_ref).map(Signed::unverified),
        trusted: std::slice::from_ref(signer),
        now: Timestamp::now(),
    };
    let verified = verify::verify(receipt, &facts)?;
    check_action()?;
    verified.authorize(instructions).map(drop)
}

/// `None` if there is no daemon. One that is there but cannot answer may be hiding a revocation.
fn status_of(daemon: &Daemon, receipt: &Receipt) -> Result<Option<Status>> {
    let look_up = |id: Digest| {
        let ReceiptStatus { anchor, revocation, .. } = daemon.receipt_status(id)?;
        anyhow::Ok(Known { is_anchored: anchor.is_some(), revocation })
    };
    let ask = || revocation::holding(receipt, look_up);
    daemon
        .is_reachable()
        .then(ask)
        .transpose()
        .context("cannot tell whether the receipt is revoked")
}

/// Resolves symbolic links as far as they exist on this machine, and hashes a program.
fn as_the_kernel_sees(action: Action) -> Result<(Action, Option<Digest>)> {
    let Entry { mut resource, verb } = action.entry().clone();
    let Some(glob) = resource.path_mut() else { return Ok((action, None)) };
    let (given, _) = paths::fixed_part(glob);
    // Deleting a link deletes the link.
    let path = if verb == Verb::Kernel(Operation::Delete) {
        paths::unfollowed(&given)
    } else {
        paths::resolve(&given)
    };
    let content =
        (verb == Verb::Kernel(Operation::Run)).then(|| files::program_digest(&path).ok()).flatten();
    *glob = paths::literal(&path);
    Ok((Entry { resource, verb }.try_into()?, content))
}

/// The rule that `find` gives for an action or, if it starts a program, for the program's content.
fn rule_for<R: ToString>(
    action: &Action,
    content: Option<Digest>,
    find: impl Fn(&Action) -> Option<R>,
) -> Option<String> {
    let by_content = content
        .and_then(|digest| Entry::new(Resource::Program(digest), Operation::Run).try_into().ok());
    find(action).or_else(|| find(&by_content?)).map(|rule| rule.to_string())
}

fn explain(refusal: Refusal, action: &Action, content: Option<Digest>, rules: &Rules) -> Refused {
    Reason::from(refusal).because(match refusal {
        Refusal::Boundary => {
            let boundary = rule_for(action, content, |action| rules.boundary_for(action));
            format!("the boundary {} denies it", boundary.unwrap_or_default())
        }
        Refusal::HashMismatch => {
            "the program is not among those granted; issue a receipt with --exec".to_owned()
        }
        Refusal::PathTooLong => "the kernel refuses a path longer than 4096 bytes".to_owned(),
        _ => "no entry grants it; issue a receipt that does".to_owned(),
    })
}

fn answer(
    format: Format,
    mut report: Value,
    outcome: &Result<(), Refused>,
    lines: Vec<String>,
) -> Result<ExitCode> {
    if let Err(refused) = outcome {
        report["reason"] = json!(refused.reason);
        report["check"] = json!(refused.check);
        report["message"] = json!(refused.message);
    }
    format.report(report, lines)?;
    Ok(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
