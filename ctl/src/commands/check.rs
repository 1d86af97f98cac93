//! `drpctl check`: whether a receipt allows an action.

use std::process::ExitCode;

use anyhow::{Context as _, Result};
use drp_authoring::{files, paths};
use drp_client::Daemon;
use drp_common::verdict::{Operation, Refusal};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::ep::Gates;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::scope::{Action, Entry, Resource, Rules, Verb};
use drp_protocol::text::excerpt;
use serde_json::json;

use crate::flags::receipt::{ReceiptFlag, or_latest_run};
use crate::output::{self, Format};
use crate::validity::{NO_DAEMON, answer, run_checks, status_of};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    receipt: ReceiptFlag,
    /// One action, such as file:///etc/hosts:read, file:///usr/bin/git:run or tcp://192.0.2.1:443:connect
    entry: String,
    #[command(flatten)]
    pub format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    let action = arguments.entry.parse();
    let action = action.with_context(|| format!("cannot check `{}`", excerpt(&arguments.entry)))?;
    let (action, content) = as_the_kernel_sees(action)?;
    let receipt = files::receipt(&or_latest_run(&arguments.receipt.receipt))?;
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
