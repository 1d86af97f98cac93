//! What sessions leave under fixed names in `/tmp` and other shared directories.
//!
//! A session may use only what it has made there, so the next one could not use such a name. Each `run`
//! therefore moves aside what ended sessions have left. Granting those names again would let an agent
//! reach whatever another program later keeps under them.

use std::fs::{self, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt as _, PermissionsExt as _};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use drp_authoring::directories::write_if_changed;
use drp_authoring::{Storage, paths};
use drp_client::Daemon;
use drp_protocol::receipt::Terms;
use drp_protocol::scope::{Action, Resource, Rules};
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::output;

/// A larger tree is judged by this many of its entries.
const MAX_EXAMINED: usize = 100_000;
/// Files take their times from a clock that moves only at each timer tick.
const TICK: Duration = Duration::from_millis(10);

#[derive(Serialize, Deserialize)]
struct Record {
    version: V1,
    /// As the scope spells them.
    paths: Vec<String>,
    ended: Timestamp,
}

fn directory(storage: &Storage) -> PathBuf {
    storage.private().join("leftovers")
}

fn path_of(action: &Action) -> Option<PathBuf> {
    let Resource::File(glob) = &action.entry().resource else { return None };
    Some(paths::fixed_part(glob).0)
}

/// Notes what a session has made and left, where nothing but `create` let it.
pub fn record(daemon: &Daemon, session: &str, began: SystemTime, terms: &Terms, storage: &Storage) {
    let is_new = |path: PathBuf| {
        let born = path.symlink_metadata().and_then(|found| found.created());
        born.is_ok_and(|born| born + TICK >= began)
    };
    let mut names = daemon.shared_names(session).unwrap_or_default();
    names.retain(|name| name.parse().ok().as_ref().and_then(path_of).is_some_and(is_new));
    let Some(Ok(rules)) =
        (!names.is_empty()).then(|| Rules::parse(&terms.scope, &terms.boundaries))
    else {
        return;
    };
    let actions = names.iter().filter_map(|name| name.parse::<Action>().ok());
    let left = actions.filter(|action| rules.grant_for(action).is_none());
    let paths = Vec::from_iter(left.map(|action| action.entry().to_string()));
    if !paths.is_empty() {
        let record =
            drp_protocol::json::value(Record { version: V1, paths, ended: Timestamp::now() });
        // Without the record, the names merely stay taken.
        drop(write_if_changed(
            &directory(storage).join(format!("{session}.json")),
            &record.to_string(),
        ));
    }
}

/// Moves each recorded name into a new directory beside it, unless it has been used since.
pub fn clear(storage: &Storage) {
    for file in paths::children(&directory(storage)) {
        let record =
            fs::read(&file).ok().and_then(|bytes| serde_json::from_slice::<Record>(&bytes).ok());
        // Of several processes, only one removes it.
        let Some(record) = record.filter(|_| fs::remove_file(&file).is_ok()) else { continue };
        let left = record.paths.iter().filter_map(|text| path_of(&text.parse().ok()?));
        let left = Vec::from_iter(left.filter(|path| is_untouched(path, record.ended)));
        for siblings in left.chunk_by(|a, b| a.parent() == b.parent()) {
            move_aside(siblings);
        }
    }
}

fn is_untouched(top: &Path, since: Timestamp) -> bool {
    let is_old = |found: &Metadata| {
        found.uid() == nix::unistd::geteuid().as_raw()
            && Timestamp::new(found.ctime(), found.ctime_nsec() as i32)
                .is_ok_and(|changed| changed <= since)
    };
    let mut pending = vec![top.to_owned()];
    for _ in 0..MAX_EXAMINED {
        let Some(path) = pending.pop() else { break };
        match path.symlink_metadata() {
            Ok(found) if is_old(&found) => {
                pending.extend(found.is_dir().then(|| paths::children(&path)).into_iter().flatten())
            }
            _ => return false,
        }
    }
    true
}

fn move_aside(siblings: &[PathBuf]) -> Option<()> {
    let aside = tempfile::Builder::new()
        .prefix("drp-left-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(siblings.first()?.parent()?)
        .ok()?
        .keep();
    let moved = siblings.iter().filter(|path| {
        path.file_name().is_some_and(|name| fs::rename(path, aside.join(name)).is_ok())
    });
    let moved = Vec::from_iter(moved);
    let Some(first) = moved.first() else { return fs::remove_dir(aside).ok() };
    let others =
        if moved.len() > 1 { format!(" and {} more", moved.len() - 1) } else { String::new() };
    output::note(format_args!(
        "an earlier session left {}{others}; that is now in {}",
        first.display(),
        aside.display()
    ));
    Some(())
}
