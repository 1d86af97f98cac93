//! How fast each approver signs, and how often with a no (section 11.8 of EP).

use std::collections::BTreeMap;

use drp_protocol::api::ApproverStats;
use drp_protocol::ep::Change;
use drp_protocol::ep::verify::Context;
use drp_protocol::reason::Refused;

use crate::daemon::Daemon;
use crate::errors::log_failure;

/// How many of the latest steps are read.
const STEPS: u32 = 10_000;

/// Over the requests of one user, or of all.
pub fn of(daemon: &Daemon, uid: Option<u32>) -> Result<Vec<ApproverStats>, Refused> {
    let mut answers = BTreeMap::<String, Vec<(i64, bool)>>::new();
    let log = daemon.log.reader()?;
    log.latest_steps(uid, STEPS, |step| {
        if let Change::Answer(answer) = step.change
            && let Ok(context) = Context::read(&answer.context)
        {
            let one = (step.at.duration_since(context.issued_at).as_secs(), context.is_denial());
            answers.entry(context.approver).or_default().push(one);
        }
    })
    .map_err(log_failure)?;
    let sum_up = |(approver, mut answers): (String, Vec<(i64, bool)>)| {
        answers.sort_unstable();
        let denied = answers.iter().filter(|(_, is_denial)| *is_denial).count() as u64;
        Some(ApproverStats {
            approver,
            approved: answers.len() as u64 - denied,
            denied,
            fastest_seconds: answers.first()?.0,
            median_seconds: answers.get((answers.len() - 1) / 2)?.0,
        })
    };
    Ok(answers.into_iter().filter_map(sum_up).collect())
}
