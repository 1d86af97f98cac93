//! Getting the kernel to enforce, when the daemon starts.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use aya_log::EbpfLogger;
use drp_common::maps::PROBE_KEY;
use drp_enforcer::boot_clock;

use crate::cgroup::{Cgroup, roots};
use crate::digest::unique_name;
use crate::kernel::pins::{self, Links};
use crate::kernel::{Kernel, Unfit, load};
use crate::probe;
use crate::settings::Settings;

/// Forwards what the programs log with `aya-log`.
pub type Diagnostics = EbpfLogger<&'static dyn log::Log>;

/// A program that uses `aya-log`.
const LOGGING_PROGRAM: &str = "bprm_check_security";

/// While this is kept, no other daemon starts: a host has one set of hooks.
pub struct HostLock {
    _pins: File,
    _first_releases: Option<File>,
}

impl HostLock {
    /// Fails if another daemon runs. `socket` is where that would listen.
    pub fn take(socket: &Path) -> Result<Self> {
        const TAKEN: &str = "another drpd is running on this host; stop it first";
        let own = pins::open_directory()?;
        ensure!(own.try_lock().is_ok(), TAKEN);
        // The first release locks this cgroup instead. So can a session that may read it, and
        // therefore that lock counts only if a daemon answers too.
        let released = File::open(roots::unmanaged()).ok();
        let is_held = released.as_ref().is_some_and(|cgroup| cgroup.try_lock().is_err());
        ensure!(!is_held || UnixStream::connect(socket).is_err(), TAKEN);
        Ok(Self { _pins: own, _first_releases: released })
    }
}

/// Hooks that are attached, and have been seen to deny.
pub struct Enforcing {
    pub kernel: Kernel,
    pub hashes_programs: bool,
    pub diagnostics: Diagnostics,
}

/// If this fails, the programs that were attached before are still attached, and no others.
pub fn enforce(settings: &Settings) -> Result<Enforcing> {
    pins::check_lsm()?;
    let roots = roots::prepare()?;
    let mut links = Links::find(&roots)?;
    let outcome =
        attach_and_prove(settings, &roots, &mut links).inspect_err(|_| links.free_unused_maps());
    if let Some(unfit) = outcome.as_ref().err().and_then(|error| error.downcast_ref::<Unfit>()) {
        bail!(unfit.record(settings));
    }
    // Not before now, since systemd keeps restarting a daemon that refuses the kernel.
    drop(fs::remove_file(&settings.refusal_file));
    let (kernel, hashes_programs) = outcome?;
    let diagnostics = EbpfLogger::init_from_id(links.program_id(LOGGING_PROGRAM)?)?;
    Ok(Enforcing { kernel, hashes_programs, diagnostics })
}

fn attach_and_prove(
    settings: &Settings,
    roots: &[File],
    links: &mut Links,
) -> Result<(Kernel, bool)> {
    probe::check_running_programs_are_immutable()?;
    let prove = |cgroup: &Cgroup, key: u64| -> Result<(Kernel, bool)> {
        let mut kernel = Kernel::open()?;
        let hashes_programs = probe::prove_denials(&mut kernel, cgroup, key, settings)?;
        Ok((kernel, hashes_programs))
    };
    if links.are_current() {
        match in_new_cgroup(|cgroup| prove(cgroup, cgroup.id)) {
            Ok(proven) => return Ok(proven),
            Err(error) => tracing::warn!("the attached programs are replaced: {error:#}"),
        }
    }
    in_new_cgroup(|cgroup| {
        let set = u64::try_from(boot_clock().as_nanos())?;
        let attached = load::attach(roots, set, cgroup.id)?;
        let (kernel, hashes_programs) = prove(cgroup, PROBE_KEY)?;
        links.replace_with(attached, || Kernel::announce_set(set))?;
        Ok((kernel, hashes_programs))
    })
}

fn in_new_cgroup<T>(work: impl FnOnce(&Cgroup) -> Result<T>) -> Result<T> {
    let cgroup = Cgroup::create(&format!("probe-{}", unique_name()?))?;
    let outcome = work(&cgroup);
    cgroup.try_remove();
    outcome
}
