//! Giving the core its state directory and the trust store, while the process is still root.
//!
//! The first release kept both for root alone, and root may have restored a file since the last
//! start. So this is done at every start.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::fd::{AsRawFd as _, OwnedFd};
use std::os::unix::fs::{DirBuilderExt as _, MetadataExt as _, PermissionsExt as _};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_privsep::{Account, root_owned};
use nix::sched::{CloneFlags, unshare};
use rustix::fs::{AtFlags, Dir, FileType, Gid, Mode, OFlags, Uid, chownat, fstat, openat};
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_bind_recursive, mount_change};

use super::accounts::FALLBACK_CORE_ID;
use crate::config::Config;

/// How the names of the daemon's own files begin, up to the first dot. Others are left alone.
const OWN_NAMES: [&str; 15] = [
    "acta",
    "clock",
    "collateral",
    "daemon",
    "delegations",
    "enrolled",
    "ep",
    "log",
    "reserve",
    "revoked",
    "sessions",
    "shared",
    "simulator",
    "split",
    "stopped",
];
/// How long the core of a daemon that was just killed may take to go.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// Resolves both paths in `config`, and lets `core` use them. While the result is kept, no other
/// core starts on this directory. The process must have one thread.
pub fn prepare(config: &mut Config, core: &Account) -> Result<File> {
    root_owned::directory(&config.trust_dir, 0o755)?;
    let directory = open_and_lock(&config.state_dir, core)?;
    let (state, trust) = (config.state_dir.canonicalize()?, config.trust_dir.canonicalize()?);
    let is_in_state = |path: &Path| path.canonicalize().is_ok_and(|path| path.starts_with(&state));
    ensure!(
        is_in_state(&trust) || !config.trust_dir.ancestors().any(is_in_state),
        "`trust_dir` leads through a link in `state_dir`, which the core could change; name {}",
        trust.display()
    );
    (config.state_dir, config.trust_dir) = (state, trust);
    hand_over(&directory.try_clone()?.into(), core, 0).with_context(|| {
        format!("cannot give {} to the core's user {}; drpd needs CAP_CHOWN, which `drpd install` and the package put in its unit", config.state_dir.display(), core.uid)
    })?;
    // If this fails, a launch says which file cannot be read.
    drop(publish(&config.trust_dir, 0));
    uncover(&[&config.state_dir, &config.trust_dir], core)?;
    Ok(directory)
}

fn open_and_lock(path: &Path, core: &Account) -> Result<File> {
    if !path.exists() {
        root_owned::directory(path, 0o700)?;
    }
    let directory = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    let metadata = directory.metadata()?;
    if ![core.uid, FALLBACK_CORE_ID].contains(&metadata.uid()) || metadata.mode() & 0o022 != 0 {
        root_owned::check(path, &metadata)?;
    }
    let began = std::time::Instant::now();
    while directory.try_lock().is_err() {
        ensure!(
            began.elapsed() < LOCK_TIMEOUT,
            "another drpd is using {}; stop it first",
            path.display()
        );
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(directory)
}

/// Changes the owner of a file, or of a directory and what it holds. An earlier core could have left
/// links to root's files here, so none is followed, and a file with a second name is refused.
fn hand_over(file: &OwnedFd, core: &Account, depth: u32) -> Result<()> {
    let (status, flags) = (fstat(file)?, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC);
    match FileType::from_raw_mode(status.st_mode) {
        FileType::Directory if depth < 2 => {
            let listing = openat(file, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
            for entry in Dir::new(listing)? {
                let name = entry?.file_name().to_string_lossy().into_owned();
                let stem = name.split('.').next().unwrap_or_default();
                if !stem.is_empty() && (depth > 0 || OWN_NAMES.contains(&stem)) {
                    hand_over(&openat(file, &name, flags, Mode::empty())?, core, depth + 1)
                        .context(name)?;
                }
            }
        }
        FileType::RegularFile if status.st_uid != core.uid => {
            ensure!(status.st_nlink == 1, "it has another hard link; replace it with a copy");
        }
        _ => return Ok(()),
    }
    if status.st_uid != core.uid {
        chownat(
            file,
            "",
            Some(Uid::from_raw(core.uid)),
            Some(Gid::from_raw(core.gid)),
            AtFlags::EMPTY_PATH,
        )?;
    }
    Ok(())
}

/// Lets everyone read the trust store, which holds only public keys. A strict umask may have hidden it.
fn publish(path: &Path, depth: u32) -> Result<()> {
    let metadata = fs::symlink_metadata(path)?;
    root_owned::check(path, &metadata)?;
    let is_ours = match depth {
        0 => true,
        1 => {
            metadata.is_dir()
                && path
                    .file_name()
                    .is_some_and(|name| name.to_string_lossy().parse::<u32>().is_ok())
        }
        _ => metadata.is_file() && path.extension().is_some_and(|extension| extension == "json"),
    };
    let wanted = metadata.mode() | if metadata.is_dir() { 0o055 } else { 0o044 };
    if is_ours && wanted != metadata.mode() {
        fs::set_permissions(path, Permissions::from_mode(wanted))?;
    }
    if is_ours && metadata.is_dir() {
        fs::read_dir(path)?.flatten().for_each(|entry| drop(publish(&entry.path(), depth + 1)));
    }
    Ok(())
}

/// A directory may lie below one that the core cannot enter, such as `/root`. The core then gets a
/// mount namespace in which that holds nothing but the way down.
fn uncover(directories: &[&Path], core: &Account) -> Result<()> {
    let is_closed = |above: &&Path| {
        above.metadata().is_ok_and(|found| {
            found.mode() & if found.uid() == core.uid { 0o100 } else { 0o001 } == 0
        })
    };
    let barrier = |directory: &Path| {
        directory.ancestors().skip(1).filter(is_closed).last().map(Path::to_owned)
    };
    let hidden = Vec::from_iter(
        directories.iter().filter_map(|&directory| Some((directory, barrier(directory)?))),
    );
    let Some((first, first_barrier)) = hidden.first() else { return Ok(()) };
    let remount = || -> Result<()> {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?;
        let opened: Vec<File> =
            hidden.iter().map(|(directory, _)| File::open(directory)).collect::<Result<_, _>>()?;
        for ((directory, barrier), source) in hidden.iter().zip(opened) {
            if is_closed(&barrier.as_path()) {
                mount(
                    "drp",
                    barrier,
                    "tmpfs",
                    MountFlags::NOEXEC | MountFlags::NODEV,
                    c"mode=755",
                )?;
            }
            DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
            mount_bind_recursive(format!("/proc/self/fd/{}", source.as_raw_fd()), *directory)?;
        }
        Ok(())
    };
    remount().with_context(|| {
        format!(
            "the core's user cannot reach {}; move it, or run `chmod o+x {}`",
            first.display(),
            first_barrier.display()
        )
    })
}
