//! The top-level cgroups that hold sessions. They are outside the daemon's own service, so that
//! sessions outlive it.
//!
//! Under systemd, only a delegated subtree is ours to write. `drp-sessions.service` provides one,
//! and keeps it in being with a process that does nothing.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context as _, Result, ensure};
use drp_common::cgroups::{DELEGATED_ROOT, HIERARCHY, UNMANAGED_ROOT};
use drp_privsep::root_owned;

/// The leaf for that unit's own process, since a cgroup with processes cannot share out controllers.
pub const IDLE: &str = "idle";

const CGROUP2_SUPER_MAGIC: rustix::fs::FsWord = 0x6367_7270;

pub fn delegated() -> PathBuf {
    Path::new(HIERARCHY).join(DELEGATED_ROOT)
}

pub fn unmanaged() -> PathBuf {
    Path::new(HIERARCHY).join(UNMANAGED_ROOT)
}

/// The root for new sessions, with its id. The daemon's cgroup programs are attached to it.
static CHOSEN: OnceLock<(PathBuf, u64)> = OnceLock::new();

/// Where new sessions go. A root that has appeared since the start lacks the cgroup programs, even
/// if it has the same path.
pub fn chosen() -> Result<&'static Path> {
    let is_same = |(path, id): &&(PathBuf, u64)| path.metadata().is_ok_and(|now| now.ino() == *id);
    let (path, _) = CHOSEN
        .get()
        .filter(is_same)
        .context("the cgroup for sessions has been removed; restart drpd")?;
    Ok(path)
}

/// Those that exist.
pub fn existing() -> impl Iterator<Item = PathBuf> {
    [delegated(), unmanaged()].into_iter().filter(|root| root.exists())
}

/// Whether systemd owns the top of the hierarchy.
pub fn is_managed() -> bool {
    Path::new("/run/systemd/system").exists()
}

/// Makes a root ready for sessions, and opens it and any other that still holds some.
pub fn prepare() -> Result<Vec<File>> {
    ensure!(
        rustix::fs::statfs(HIERARCHY).is_ok_and(|mounted| mounted.f_type == CGROUP2_SUPER_MAGIC),
        "{HIERARCHY} is not a cgroup v2 hierarchy; boot with systemd.unified_cgroup_hierarchy=1"
    );
    let chosen = if delegated().exists() {
        move_idle_process().with_context(|| format!("cannot prepare {}", delegated().display()))?;
        // This fails for as long as it holds a session, which cannot be moved.
        drop(fs::remove_dir(unmanaged()));
        delegated()
    } else {
        if is_managed() {
            tracing::warn!(
                "{DELEGATED_ROOT} is not running, so sessions get a cgroup that systemd has not delegated"
            );
        }
        root_owned::directory(&unmanaged(), 0o711)?;
        unmanaged()
    };
    let id = chosen.metadata()?.ino();
    CHOSEN.get_or_init(|| (chosen, id));
    let open = |root: PathBuf| {
        File::open(&root).with_context(|| format!("cannot open {}", root.display()))
    };
    existing().map(open).collect()
}

fn move_idle_process() -> io::Result<()> {
    let leaf = delegated().join(IDLE);
    fs::create_dir_all(&leaf)?;
    let processes = fs::read_to_string(delegated().join("cgroup.procs"))?;
    processes.lines().try_for_each(|pid| fs::write(leaf.join("cgroup.procs"), pid))
}

/// Makes a controller available to the children of `cgroup`, which is a root or lies below one.
pub fn enable(controller: &str, cgroup: &Path) -> io::Result<()> {
    let control = cgroup.join("cgroup.subtree_control");
    if fs::read_to_string(&control)?.split_whitespace().any(|enabled| enabled == controller) {
        return Ok(());
    }
    match cgroup.parent().filter(|_| cgroup != Path::new(HIERARCHY)) {
        Some(parent) => enable(controller, parent)?,
        None if is_managed() => return Err(io::Error::other("systemd has not delegated it")),
        None => {}
    }
    fs::write(control, format!("+{controller}"))
}

/// Gives the roots up, once they hold no session. With its process, the unit ends.
pub fn release() -> io::Result<()> {
    if delegated().exists() {
        fs::write(delegated().join("cgroup.kill"), "1")?;
    }
    if unmanaged().exists() { fs::remove_dir(unmanaged()) } else { Ok(()) }
}
