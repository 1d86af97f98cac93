//! `drpctl audit monitor`: reading all of a shared log at each of its addresses.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_fleet::{Client, Finding, Monitor, Split, SplitKind};
use drp_protocol::reason::Reason;
use serde_json::json;

use crate::flags::shared_log::LogFlags;
use crate::output::{self, Format};
use crate::{input, save};

#[derive(clap::Args)]
pub struct Arguments {
    /// Look once, and exit
    #[arg(long)]
    once: bool,
    /// The seconds between two looks
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    interval: u64,
    /// Go on from this file, and keep it up to date
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Also hold the log against a checkpoint that someone else was shown
    #[arg(long = "checkpoint", value_name = "FILE")]
    checkpoints: Vec<PathBuf>,
    /// Where to write the proof of a split view
    #[arg(long, value_name = "FILE", default_value = "drp-split.json")]
    out: PathBuf,
    /// Check such a proof instead, with no network
    #[arg(long, value_name = "FILE", requires = "log_key", conflicts_with = "urls")]
    proof: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    log: LogFlags,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    if let Some(file) = &arguments.proof {
        return check_proof(file, arguments);
    }
    let clients = arguments.log.clients()?;
    let stored = arguments.state.as_deref().filter(|file| file.exists());
    let read =
        |file: &Path| input::record(file, "monitor's state", "remove it to read the log anew");
    let mut monitor: Monitor = stored.map(read).transpose()?.unwrap_or_default();
    let mut others: Vec<String> =
        arguments.checkpoints.iter().map(|file| input::checkpoint(file)).collect::<Result<_>>()?;
    for note in others.iter().chain(&monitor.checkpoint) {
        let is_its = clients.iter().all(|client| client.signers.open(note).is_ok());
        ensure!(is_its, "a checkpoint or the state is not of the log with this key");
    }
    let mut reported = None;
    loop {
        match look(&mut monitor, &clients, &mut others, arguments.once) {
            Ok(Some(finding)) => return report(finding, &clients, arguments),
            Err(error) if arguments.once => return Err(error),
            Err(error) => output::note(format_args!("{error:#}")),
            Ok(None) if reported.replace(monitor.tree_size) == Some(monitor.tree_size) => {}
            Ok(None) => {
                arguments.state.iter().try_for_each(|file| save::record(file, &monitor, 0o644))?;
                let Monitor { tree_size, revocations, checkpoint, .. } = &monitor;
                arguments.format.report(
                    json!({"valid": true, "treeSize": tree_size, "revocations": revocations, "checkpoint": checkpoint}),
                    [format!("One view, of {tree_size} entries with {}.", output::counted(*revocations, "revocation"))],
                )?;
            }
        }
        if arguments.once {
            return Ok(ExitCode::SUCCESS);
        }
        std::thread::sleep(Duration::from_secs(arguments.interval));
    }
}

/// One address that is down must not hide what another does, nor stop a monitor that goes on.
fn look(
    monitor: &mut Monitor,
    clients: &[Client],
    others: &mut Vec<String>,
    needs_all: bool,
) -> Result<Option<Finding>> {
    let mut failures = Vec::new();
    for client in clients {
        let bar = output::progress("{pos}/{len} entries");
        let looked = monitor.look(client, |done, total| {
            bar.set_length(total);
            bar.set_position(done);
        });
        bar.finish_and_clear();
        match looked {
            Ok(None) => {
                if let Some(split) = monitor.hold_against(client, others)? {
                    return Ok(Some(Finding::Split(split.into())));
                }
                others.clear();
            }
            Ok(finding) => return Ok(finding),
            Err(refused) => failures.push(refused),
        }
    }
    let last = (needs_all || failures.len() == clients.len()).then(|| failures.pop()).flatten();
    failures.into_iter().for_each(output::note);
    last.map_or(Ok(None), |refused| Err(refused.into()))
}

fn report(
    finding: Finding,
    clients: &[Client],
    Arguments { out, format, .. }: &Arguments,
) -> Result<ExitCode> {
    let (message, proof) = match finding {
        Finding::BadEntry(sequence) => (
            format!(
                "entry {sequence} does not follow from those before it, so hosts may lack a revocation"
            ),
            None,
        ),
        Finding::Split(split) => {
            // Only a fork can be proved to others, and whoever has the larger tree can show one.
            let as_fork = |client: &Client| client.compare(&split.smaller, &split.larger).ok()?;
            let fork =
                clients.iter().filter(|_| split.kind == SplitKind::Rollback).find_map(as_fork);
            let split = fork.unwrap_or(*split);
            let saved = save::check_unused(out).and_then(|()| save::record(out, &split, 0o644));
            let place = saved.map_or_else(
                |error| format!("the evidence is {}, and was not saved: {error:#}", json!(split)),
                |()| format!("{} has the evidence", out.display()),
            );
            (format!("{split}; {place}"), Some(split))
        }
    };
    let reason = if proof.is_some() { Reason::LogForked } else { Reason::LogDamaged };
    format.report(
        json!({"valid": false, "reason": reason, "message": message, "proof": proof}),
        [reason.because(&message)],
    )?;
    Ok(ExitCode::FAILURE)
}

fn check_proof(file: &Path, Arguments { log, format, .. }: &Arguments) -> Result<ExitCode> {
    let split: Split = input::record(file, "proof", "`drpctl audit monitor` writes one")?;
    let trees =
        split.proves_fork(log.log_key.as_ref().context("name the log's key with --log-key")?);
    let line = match (trees, split.kind) {
        (Some(_), _) => format!("Proved: {}.", Split { kind: SplitKind::Fork, ..split }),
        (None, SplitKind::Rollback) => {
            "Not proved: a rollback is the word of whoever saw it.".to_owned()
        }
        (None, SplitKind::Fork) => {
            "Not proved: that key did not sign two trees that conflict.".to_owned()
        }
    };
    format.report(json!({"proved": trees.is_some(), "trees": trees}), [line])?;
    Ok(if trees.is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
