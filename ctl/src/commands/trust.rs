//! `drpctl trust`: the keys that may sign receipts for each user of this host.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt as _, PermissionsExt as _};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail};
use drp_authoring::files;
use drp_client::Daemon;
use drp_protocol::json;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::trust::{self, TrustedKey};
use drp_protocol::version::V1;
use nix::unistd::User;
use serde_json::json;

use crate::describe::session::user_name;
use crate::output::Format;
use crate::save::{directory_of, draft};

#[derive(clap::Args)]
pub struct Arguments {
    /// The trust store, if the daemon is configured with another
    #[arg(long, global = true, default_value = trust::DEFAULT_DIRECTORY, value_name = "DIR")]
    trust_dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Let a key sign receipts that a user launches. Needs root
    Add(Trust),
    /// Undo `add`, or a user's own enrolment. Running sessions go on until they are stopped or revoked. Needs root
    Remove(Trust),
    /// List the trusted keys
    List(Format),
}

#[derive(clap::Args)]
struct Trust {
    /// The public key, as a JWK or PEM
    #[arg(value_name = "KEY.pub")]
    key: PathBuf,
    /// The user's name or number
    #[arg(long, value_name = "NAME")]
    user: String,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    let (request, adding) = match &arguments.command {
        Command::Add(request) => (request, true),
        Command::Remove(request) => (request, false),
        Command::List(format) => return list(daemon, &arguments.trust_dir, *format),
    };
    let trusted = TrustedKey {
        version: V1,
        key: files::public_key(&request.key)?,
        uid: uid_of(&request.user)?,
    };
    let path = arguments.trust_dir.join(trust::file_name(trusted.uid, &trusted.key));
    let (thumbprint, user) = (trusted.key.thumbprint(), &request.user);
    let was_enrolled =
        !adding && enrolled(daemon)?.contains(&trusted) && daemon.withdraw_enrolment(&trusted)?;
    match if adding { add(&path, &trusted) } else { fs::remove_file(&path) } {
        Err(error) if error.kind() == ErrorKind::NotFound && was_enrolled => {}
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!(
                "only root can change the system daemon's trust store; use sudo. A user daemon trusts ~/.config/drp/key.pub alone"
            )
        }
        Err(error) if error.kind() == ErrorKind::NotFound && !adding => {
            bail!("the key {thumbprint} is not trusted for {user}; see `drpctl trust list`")
        }
        changed => changed.with_context(|| format!("cannot change {}", path.display()))?,
    }
    request.format.report(
        json!({"uid": trusted.uid, "thumbprint": thumbprint, "trusted": adding}),
        [format!(
            "The key {thumbprint} {} sign for {user}.",
            if adding { "may now" } else { "may no longer" }
        )],
    )
}

fn add(path: &Path, trusted: &TrustedKey) -> io::Result<()> {
    create_readable(directory_of(path))?;
    draft(path, format!("{:#}\n", json::value(trusted)).as_bytes(), 0o644)?.persist(path)?;
    Ok(())
}

/// Creates the missing directories with mode 0755 whatever the umask, since the daemon reads the
/// store as an unprivileged user. Existing ones keep their modes.
fn create_readable(directory: &Path) -> io::Result<()> {
    let is_missing = |path: &&Path| *path != Path::new("") && !path.exists();
    for path in Vec::from_iter(directory.ancestors().take_while(is_missing)).into_iter().rev() {
        match DirBuilder::new().mode(0o755).create(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_dir() => {}
            created => {
                created.and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o755)))?
            }
        }
    }
    Ok(())
}

/// The keys that users have enrolled themselves, which the system daemon keeps.
fn enrolled(daemon: &Daemon) -> Result<Vec<TrustedKey>> {
    match (!daemon.is_users() && daemon.is_reachable()).then(|| daemon.enrolments()) {
        // An earlier release has no such route.
        Some(Err(error))
            if error
                .downcast_ref()
                .is_some_and(|refused: &Refused| refused.reason == Reason::NotFound) =>
        {
            Ok(Vec::new())
        }
        found => found.unwrap_or(Ok(Vec::new())),
    }
}

fn list(daemon: &Daemon, store: &Path, format: Format) -> Result<()> {
    let mut keys = Vec::new();
    for user in entries(store)?.iter().filter(|path| path.is_dir()) {
        for path in
            entries(user)?.iter().filter(|path| path.extension().is_some_and(|kind| kind == "json"))
        {
            let read =
                || Ok::<TrustedKey, anyhow::Error>(serde_json::from_slice(&fs::read(path)?)?);
            keys.push(read().with_context(|| format!("cannot read {}", path.display()))?);
        }
    }
    keys.extend(enrolled(daemon)?);
    let rows = keys.iter().map(|key| json!({"uid": key.uid, "thumbprint": key.key.thumbprint()}));
    format.report(
        rows.collect::<Vec<_>>(),
        keys.iter()
            .map(|trusted| format!("{:<12} {}", user_name(trusted.uid), trusted.key.thumbprint())),
    )
}

fn entries(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut paths: Vec<PathBuf> = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        entries => entries
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
            .with_context(|| format!("cannot list {}", directory.display()))?,
    };
    paths.sort();
    Ok(paths)
}

fn uid_of(user: &str) -> Result<u32> {
    match User::from_name(user) {
        Ok(Some(known)) => Ok(known.uid.as_raw()),
        _ => user.parse().map_err(|_| {
            anyhow!("there is no user `{user}` on this host; give a name or a number")
        }),
    }
}
