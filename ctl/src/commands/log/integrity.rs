//! `drpctl log --verify` and `--checkpoint`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use drp_client::Daemon;
use drp_protocol::digest::Digest;
use drp_protocol::log::{Checkpoint, Head};
use drp_protocol::merkle;
use drp_protocol::reason::{Reason, Refused};
use serde_json::json;

use crate::input;
use crate::output::Format;

pub fn checkpoint(daemon: &Daemon, format: Format) -> Result<()> {
    let checkpoint: Checkpoint = daemon.checkpoint()?;
    format.report(&checkpoint, checkpoint.note.lines())
}

pub fn verify(daemon: &Daemon, since: Option<&Path>, format: Format) -> Result<ExitCode> {
    let earlier = since.map(|path| read_checkpoint(daemon, path)).transpose()?;
    let outcome = daemon.verify_log().and_then(|head| {
        earlier.iter().try_for_each(|&earlier| check_extends(daemon, earlier, head))?;
        Ok(head)
    });
    match outcome.map_err(anyhow::Error::downcast::<Refused>) {
        Ok(Head { tree_size, root_hash }) => {
            let intact =
                format!("The log is intact. Its size is {tree_size} and its root is {root_hash}.");
            let extends = earlier
                .map(|earlier| format!("It extends the checkpoint of size {}.", earlier.tree_size));
            let report = json!({"valid": true, "treeSize": tree_size, "rootHash": root_hash, "extends": earlier});
            format.report(report, [intact].into_iter().chain(extends)).map(|()| ExitCode::SUCCESS)
        }
        Err(Ok(refused)) if refused.reason == Reason::LogDamaged => {
            let report =
                json!({"valid": false, "reason": refused.reason, "message": refused.message});
            format.report(report, [&refused]).map(|()| ExitCode::FAILURE)
        }
        Err(other) => Err(other.map_or_else(|error| error, anyhow::Error::from)),
    }
}

fn read_checkpoint(daemon: &Daemon, path: &Path) -> Result<Head> {
    let (note, keys) = (input::checkpoint(path)?, daemon.host_keys()?);
    keys.log_key.open(&note).with_context(|| {
        format!(
            "{} is not a checkpoint of this log: it is damaged, or the log has another key",
            path.display()
        )
    })
}

fn check_extends(daemon: &Daemon, earlier: Head, now: Head) -> Result<()> {
    let extends = match (earlier.tree_size, now.tree_size) {
        (0, _) => true,
        (from, size) if from > size => false,
        (from, size) => {
            let proof: Vec<Digest> = daemon.consistency_proof(from, size)?;
            merkle::proves_consistency(&proof, earlier, now)
        }
    };
    let message = "the log does not extend that checkpoint, so it was rewritten or cut short since";
    if extends { Ok(()) } else { Err(Reason::LogDamaged.because(message).into()) }
}
