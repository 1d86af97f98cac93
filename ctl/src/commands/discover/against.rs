//! `discover --against`: what a command does that an earlier receipt does not allow.

use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use drp_authoring::discovery::{Places, Seen, generalize, made_by_agent};
use drp_authoring::{Draft, files, paths};
use drp_common::verdict::Operation::Run;
use drp_protocol::compile::Compiled;
use drp_protocol::scope::{Action, Entry, Resource, Verb};
use serde_json::{Value, json};

use super::rehearse::Outcome;
use super::review;
use crate::exit::CANNOT_TELL;
use crate::output::Format;

pub fn compare(
    seen: &Seen,
    outcome: &Outcome,
    earlier: &Compiled,
    places: &Places,
    mut report: Value,
    format: Format,
) -> Result<ExitCode> {
    let new = Vec::from_iter(
        seen.actions.iter().map(|(action, _)| action).filter(|action| !allows(earlier, action)),
    );
    let drawn = generalize(&new, places);
    report["newActions"] =
        json!(Vec::from_iter(new.iter().map(|action| action.entry().to_string())));
    report["newEntries"] = json!(Vec::from_iter(drawn.entries.iter().map(Entry::to_string)));
    report["refused"] = json!(seen.refused);
    let mut lines = review::lines(&Draft {
        grants: drawn.entries,
        program_paths: drawn.programs,
        ..Draft::default()
    });
    lines.extend(
        seen.refused.iter().map(|action| format!("      tried, and was refused: {action}")),
    );
    let (heading, status) = if !lines.is_empty() {
        ("The receipt does not allow this:", ExitCode::FAILURE)
    } else if outcome.rehearsed.timed_out || outcome.rehearsed.missed > 0 {
        ("The receipt allows what was seen, but that is not the whole run.", CANNOT_TELL.into())
    } else {
        ("The receipt allows all that it did.", ExitCode::SUCCESS)
    };
    format.report(report, [heading.to_owned()].into_iter().chain(lines))?;
    Ok(status)
}

fn allows(scope: &Compiled, action: &Action) -> bool {
    let (Resource::File(glob), &Verb::Kernel(operation)) =
        (&action.entry().resource, &action.entry().verb)
    else {
        return scope.decide(action, None).is_ok();
    };
    let path = paths::fixed_part(glob).0;
    let verdict = |path: &Path| scope.verdict(path.as_os_str().as_bytes()).unwrap_or_default();
    let is_own = made_by_agent(&path).is_some_and(|top| {
        path.ancestors()
            .take_while(|step| step.starts_with(top))
            .any(|step| verdict(step).is_free_to_take())
    });
    let content = (operation == Run).then(|| files::program_digest(&path).ok()).flatten();
    scope.decide(action, content).is_ok()
        || (is_own && verdict(&path).for_maker().permits(operation))
}
