//! What is pinned in the BPF filesystem, so that enforcement outlives the daemon.
//!
//! A pinned link is named `PROGRAM-ID-FINGERPRINT-ofCOUNT`. By that, a daemon that restarts sees
//! whether its own programs are all attached already, and need not load them again.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt as _, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use aya::maps::{Map, MapData, MapError};
use aya::programs::links::{FdLink, PinnedLink};
use drp_common::maps::ABI;
use drp_privsep::root_owned;

use super::object::{Attached, OBJECT};
use crate::digest::sha256;

const BPF_FS: &str = "/sys/fs/bpf";
const BPF_FS_MAGIC: rustix::fs::FsWord = 0xcafe_4a11;
const ACTIVE_LSMS: &str = "/sys/kernel/security/lsm";
pub const DIRECTORY: &str = "/sys/fs/bpf/drp";

pub const MAPS: &[&str] = &[
    "ALLOWED",
    "CALLS",
    "CLIENTS",
    "DAEMONS_SOCKETS",
    "DENIALS",
    "DETOURS",
    "DIGESTS",
    "DOOR_PORTS",
    "HORIZONS",
    "IPC_MAKERS",
    "LATEST_SET",
    "LEASES",
    "LOOPBACK_ONLY",
    "MADE",
    "MADE_COUNTS",
    "MAKERS",
    "METERS",
    "MODULE_OFFSETS",
    "NAMED",
    "PAGES",
    "PARENTS",
    "PERMITS",
    "PROGRAMS",
    "SESSIONS",
    "STREAMS",
    "TALLIES",
    "TICKETS",
    "UNSPENT",
];

/// Fails unless the kernel would run LSM programs.
pub fn check_lsm() -> Result<()> {
    // Without securityfs this cannot be known, and the probe has the last word.
    let Ok(active) = fs::read_to_string(ACTIVE_LSMS) else { return Ok(()) };
    let active = active.trim();
    ensure!(
        active.split(',').any(|name| name == "bpf"),
        "`bpf` is not among the active security modules, so nothing would be enforced; add \
         `lsm={active},bpf` to the kernel's command line and reboot"
    );
    Ok(())
}

/// Makes the directory and opens it. No receipt can grant that, so no session can lock it.
pub fn open_directory() -> Result<File> {
    ensure!(
        rustix::fs::statfs(BPF_FS).is_ok_and(|mounted| mounted.f_type == BPF_FS_MAGIC),
        "{BPF_FS} is not mounted; run `mount -t bpf bpf {BPF_FS}`"
    );
    root_owned::directory(Path::new(DIRECTORY), 0o700)?;
    File::open(DIRECTORY).with_context(|| format!("cannot open {DIRECTORY}"))
}

fn directory(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(ABI).join(name)
}

pub fn map(name: &str) -> PathBuf {
    directory("maps").join(name)
}

/// Opens one of [`MAPS`].
pub fn pinned<T: TryFrom<Map, Error = MapError>>(name: &str) -> Result<T> {
    let map = MapData::from_pin(map(name)).and_then(Map::from_map_data);
    map.and_then(T::try_from).with_context(|| format!("cannot use the pinned map `{name}`"))
}

/// Where links are pinned, and where the first release pinned its own.
const LINKS: &str = "programs";
const FIRST_RELEASES_LINKS: &str = "links";

/// The links that earlier daemons have pinned.
pub struct Links {
    pins: Vec<PathBuf>,
    /// Stands for this daemon's programs, attached to the present roots of sessions' cgroups.
    fingerprint: String,
}

impl Links {
    pub fn find(roots: &[File]) -> Result<Self> {
        ["maps", LINKS]
            .iter()
            .try_for_each(|name| root_owned::directory(&directory(name), 0o700))?;
        let mut identity = sha256(OBJECT).to_vec();
        for root in roots {
            identity.extend(root.metadata()?.ino().to_ne_bytes());
        }
        let mut links =
            Self { pins: Vec::new(), fingerprint: hex::encode(&sha256(&identity)[..8]) };
        for place in
            [LINKS, FIRST_RELEASES_LINKS].map(directory).iter().filter(|place| place.is_dir())
        {
            for pin in fs::read_dir(place)? {
                links.pins.push(pin?.path());
            }
        }
        // Tickets hold only if programs that take them off have been attached ever since.
        if links.pin_of("d_instantiate").is_none() && map("TICKETS").exists() {
            fs::remove_file(map("TICKETS"))?;
        }
        Ok(links)
    }

    /// Whether they are all of this daemon's own programs, and no others.
    pub fn are_current(&self) -> bool {
        let suffix = format!("-{}-of{}", self.fingerprint, self.pins.len());
        !self.pins.is_empty()
            && self.pins.iter().all(|pin| pin.to_string_lossy().ends_with(&suffix))
    }

    /// The id that the kernel has given to a program.
    pub fn program_id(&self, program: &str) -> Result<u32> {
        let pin = self.pin_of(program).with_context(|| format!("`{program}` is not attached"))?;
        Ok(FdLink::from(PinnedLink::from_pin(pin)?).info()?.program_id())
    }

    /// Pins a new set and calls `announce`. Only then does it detach the earlier ones, so no session
    /// is ever without hooks.
    pub fn replace_with(
        &mut self,
        attached: Vec<Attached>,
        announce: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (count, mut pins) = (attached.len(), Vec::new());
        let pinned =
            attached.into_iter().try_for_each(|Attached { program, link }| -> Result<()> {
                let name =
                    format!("{program}-{}-{}-of{count}", link.info()?.id(), self.fingerprint);
                link.pin(directory(LINKS).join(&name))?;
                pins.push(directory(LINKS).join(name));
                Ok(())
            });
        let pinned = pinned.and_then(|()| announce());
        let unwanted = if pinned.is_ok() { std::mem::replace(&mut self.pins, pins) } else { pins };
        let removed = unwanted.iter().try_for_each(fs::remove_file);
        pinned.context("cannot pin the programs")?;
        removed.and_then(|()| bar_first_release()).context("cannot detach the earlier programs")
    }

    /// After a failed start, frees the maps unless an earlier set of programs uses them.
    pub fn free_unused_maps(&self) {
        if self.pins.is_empty() {
            drop(fs::remove_dir_all(directory("maps")));
        }
    }

    fn pin_of(&self, program: &str) -> Option<&PathBuf> {
        self.pins.iter().find(|pin| pin.to_string_lossy().contains(&format!("/{program}-")))
    }
}

/// The first release looks for sessions only directly below its own root. After a downgrade it would
/// take the others to have ended, and remove them from the maps while they run. With a dangling
/// symbolic link in place of its directory, it fails before it changes anything.
fn bar_first_release() -> io::Result<()> {
    let place = directory(FIRST_RELEASES_LINKS);
    if place.is_dir() {
        fs::remove_dir(&place)?;
    }
    if place.is_symlink() { Ok(()) } else { symlink("run-drpd-detach-before-a-downgrade", place) }
}
