//! Getting the kernel to enforce, when the daemon starts.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use aya_log::EbpfLogger;
use drp_common::maps::PROBE_KEY;
use drp_protocol::api::{Hashing, refusal_file};

use crate::cgroup::{Cgroup, roots};
use crate::config::Config;
use crate::kernel::pins::{self, Links};
use crate::kernel::{Kernel, Unfit, boot_clock, load};
use crate::probe;
use crate::session::new_id;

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
    pub hashing: Hashing,
    pub diagnostics: Diagnostics,
}

/// If this fails, the programs that were attached before are still attached, and no others.
pub fn enforce(config: &Config) -> Result<Enforcing> {
    pins::check_lsm()?;
    let roots = roots::prepare()?;
    let mut links = Links::find(&roots)?;
    let outcome =
        attach_and_prove(config, &roots, &mut links).inspect_err(|_| links.free_unused_maps());
    if let Some(unfit) = outcome.as_ref().err().and_then(|error| error.downcast_ref::<Unfit>()) {
        bail!(unfit.record(config));
    }
    // Not before now, since systemd keeps restarting a daemon that refuses the kernel.
    drop(fs::remove_file(refusal_file(&config.socket)));
    let (kernel, hashing) = outcome?;
    let diagnostics = EbpfLogger::init_from_id(links.program_id(LOGGING_PROGRAM)?)?;
    Ok(Enforcing { kernel, hashing, diagnostics })
}

fn attach_and_prove(
    config: &Config,
    roots: &[File],
    links: &mut Links,
) -> Result<(Kernel, Hashing)> {
    probe::check_running_programs_are_immutable()?;
    let prove = |cgroup: &Cgroup, key: u64| -> Result<(Kernel, Hashing)> {
        let mut kernel = Kernel::open()?;
        let hashing = probe::prove_denials(&mut kernel, cgroup, key, &config.state_dir)?;
        Ok((kernel, hashing))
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
        let (kernel, hashing) = prove(cgroup, PROBE_KEY)?;
        links.replace_with(attached, || Kernel::announce_set(set))?;
        Ok((kernel, hashing))
    })
}

fn in_new_cgroup<T>(work: impl FnOnce(&Cgroup) -> Result<T>) -> Result<T> {
    let cgroup = Cgroup::create(&format!("probe-{}", new_id()?))?;
    let outcome = work(&cgroup);
    cgroup.try_remove();
    outcome
}
