//! Log entries.

use drp_protocol::ep::Change;
use drp_protocol::log::{Denial, Ending, Entry, Event, Record, Repeat};
use drp_protocol::tool_calls::{Call, Flow};

use crate::output::{self, counted};

/// How many repeats or flows one line names.
const REPEATS: usize = 8;

pub fn label(entry: &Entry) -> String {
    let degraded = entry.degraded.as_ref().map(|reason| format!(", DEGRADED {reason:?}"));
    let Entry { platform, enforcer, time_status, .. } = entry;
    format!(
        "# platform {platform}, enforcer {enforcer}, {time_status}{}",
        degraded.unwrap_or_default()
    )
}

pub fn describe(Record { entry, payload, .. }: &Record) -> String {
    let detail = match &payload.event {
        Event::Receipt { .. } => {
            format!("anchored {}", entry.delegation_id.map(String::from).unwrap_or_default())
        }
        Event::Revocation { revocation } => {
            let revocation = revocation.unverified();
            format!(
                "{:?}{}",
                revocation.reason,
                if revocation.cascade { ", with all that is delegated under it" } else { "" }
            )
        }
        Event::Commitment(committed) => {
            let model = &committed.commitment.unverified().model;
            format!("{:?} version {:?}", model.model_id, model.model_version)
        }
        Event::Drift(drift) => format!("{:?}: the {}", drift.class, drift.changed),
        Event::Reauthorization { reauthorization } => {
            format!("version {:?}", reauthorization.unverified().model_version)
        }
        Event::Launch { command, .. } => output::command(command),
        Event::LaunchRefused { command, refused } => {
            format!("{} {}", refused.reason, output::command(command))
        }
        Event::MicroReceipt { micro_receipt } => {
            format!("once: {}", micro_receipt.unverified().action)
        }
        Event::Approval(step) => {
            let how = match &step.change {
                Change::Answer(answer) => format!(" by {}", answer.context["approver"]),
                Change::Cause(cause) => format!(" ({cause})"),
                Change::Request(_) | Change::Receipt(_) => String::new(),
            };
            format!("{} {}{how}: {}", step.request_id, step.state, step.action)
        }
        Event::Denial(denial) => describe_denial(denial),
        Event::Allowed(allowed) => allowed.action.clone() + &describe_call(allowed.call.as_deref()),
        Event::Suspension(mark) => format!("at a trust of {}", mark.trust),
        Event::Resumption { .. } => "signed by the user".to_owned(),
        Event::DataFlow(flow) => describe_flows(&flow.flows),
        Event::Repeats { repeats, .. } => describe_repeats(repeats),
        Event::Resumed { mrenclave, after_crash } => format!(
            "after a {}, by a daemon measured as {mrenclave}",
            if *after_crash { "crash" } else { "restart" }
        ),
        Event::End(ending) => describe_ending(ending),
        Event::Acknowledgement(given) => {
            format!("degraded until {:.0}: {:?}", given.until, given.reason)
        }
        Event::KeyRotation { key } => format!("{} ({})", key.kid, key.key.algorithm),
    };
    let about =
        entry.session_id.clone().or(entry.delegation_id.map(output::short)).unwrap_or_default();
    format!(
        "{:>5}  {:.0}  {about:<16}  {:<15}  {detail}",
        entry.sequence, entry.timestamp, entry.kind
    )
}

pub fn describe_denial(denial: &Denial) -> String {
    match denial.count {
        1 => {
            format!("{} {}{}", denial.reason, denial.action, describe_call(denial.call.as_deref()))
        }
        count => format!("{} {} ({count} times)", denial.reason, denial.action),
    }
}

fn describe_call(call: Option<&Call>) -> String {
    let Some(call) = call else { return String::new() };
    let score = call.score.map(|score| format!(", risk {score}")).unwrap_or_default();
    format!(
        " ({}{score}, trust {}{})",
        call.sensitivity,
        call.mark.trust,
        if call.shadow { "; SHADOW MODE, not enforced" } else { "" }
    )
}

/// The most sensitive first.
fn describe_flows(flows: &[Flow]) -> String {
    let named = flows
        .iter()
        .rev()
        .take(REPEATS)
        .map(|flow| format!("{} {} to {}", flow.count, flow.sensitivity, flow.destination));
    let rest = (flows.len() > REPEATS).then(|| format!("and {} more", flows.len() - REPEATS));
    Vec::from_iter(
        named.chain(rest).chain(flows.is_empty().then(|| "nothing went ahead".to_owned())),
    )
    .join(", ")
}

fn describe_repeats(repeats: &[Repeat]) -> String {
    let named = repeats.iter().take(REPEATS);
    let named = named.map(|Repeat { sequence, count }| format!("{count} more of entry {sequence}"));
    let rest =
        (repeats.len() > REPEATS).then(|| format!("and of {} others", repeats.len() - REPEATS));
    Vec::from_iter(named.chain(rest)).join(", ")
}

pub fn describe_cause(Ending { cause, changed, .. }: &Ending) -> String {
    if changed.is_empty() { cause.to_string() } else { format!("{cause} (the {changed} changed)") }
}

fn describe_ending(
    ending @ &Ending { denials, lost, allowed, unitemized, reads, .. }: &Ending,
) -> String {
    let counts = format!(
        "{}, {}, {allowed} allowed, {}",
        describe_cause(ending),
        counted(denials, "denial"),
        counted(reads, "read")
    );
    match (lost, unitemized) {
        (0, 0) => counts,
        _ => format!("{counts}; {lost} more denied and {unitemized} more allowed are not itemized"),
    }
}
