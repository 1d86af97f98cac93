//! Loading the programs, and pinning them so that enforcement outlives the daemon.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use aya::maps::{Array, MapData};
use aya::programs::links::FdLink;
use aya::programs::{CgroupAttachMode, CgroupSkbAttachType, Program};
use aya::{Btf, Ebpf, EbpfLoader, Endianness};
use drp_common::maps::ABI;

use super::btf::Types;
use super::{boot_clock, take};
use crate::files;

/// Written by `cargo xtask build-ebpf`.
static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/drp.bpf.o");

const BPF_FS: &str = "/sys/fs/bpf";
pub const PINS: &str = "/sys/fs/bpf/drp";
const BPF_FS_MAGIC: rustix::fs::FsWord = 0xcafe_4a11;
const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";
const ACTIVE_LSMS: &str = "/sys/kernel/security/lsm";

const PINNED_MAPS: &[&str] = &[
    "SESSIONS",
    "LEASES",
    "METERS",
    "PAGES",
    "PROGRAMS",
    "DENIALS",
    "MAKERS",
    "TICKETS",
    "DIGESTS",
    "DAEMONS_SOCKETS",
    "CLIENTS",
    "DOOR_PORTS",
    "NAMED",
    "DETOURS",
    "CALLS",
    "ALLOWED",
    "TALLIES",
    "LATEST_SET",
    "PERMITS",
    "UNSPENT",
    "PARENTS",
    "HORIZONS",
];

/// Hooks that a kernel may lack, because the same actions reach the `xattr` hooks there.
const OPTIONAL_HOOKS: [&str; 3] = ["inode_get_acl", "inode_set_acl", "inode_remove_acl"];

/// Attaches every program, over the maps of an earlier daemon if there was one. That daemon's
/// programs are detached only afterwards, so no session is ever without hooks.
pub fn attach(sessions_cgroup: &File) -> Result<Ebpf> {
    check_host()?;
    let pins = Path::new(PINS);
    files::own_directory(pins, 0o700)?;
    let (maps, links) = (maps_directory(), pins.join(ABI).join("links"));
    files::own_directory(&maps, 0o700)?;
    files::own_directory(&links, 0o700)?;

    let raw_btf = fs::read(KERNEL_BTF).with_context(|| {
        format!("cannot read {KERNEL_BTF}; use a kernel built with CONFIG_DEBUG_INFO_BTF")
    })?;
    let (types, btf) = (Types::parse(&raw_btf)?, Btf::parse(&raw_btf, Endianness::default())?);
    ensure!(
        !skips_programs(&fs::read_to_string("/proc/sys/kernel/osrelease")?, &types),
        "this kernel skips LSM programs under load; upgrade to a current 6.1, or to 6.2 or later"
    );

    let earlier: Vec<PathBuf> =
        fs::read_dir(&links)?.map(|pin| pin.map(|pin| pin.path())).collect::<Result<_, _>>()?;
    // Tickets hold only if programs that take them off have been attached ever since.
    if !earlier.iter().any(|pin| pin.to_string_lossy().contains("/d_instantiate-"))
        && maps.join("TICKETS").exists()
    {
        fs::remove_file(maps.join("TICKETS"))?;
    }

    let (offsets, this_set) = (types.offsets()?, u64::try_from(boot_clock().as_nanos())?);
    let mut loader = EbpfLoader::new();
    loader.btf(Some(&btf)).override_global("OFFSETS", &offsets, true);
    loader.override_global("THIS_SET", &this_set, true);
    for name in PINNED_MAPS {
        loader.map_pin_path(name, maps.join(name));
    }
    let mut ebpf = loader.load(OBJECT).context(
        "cannot make the kernel's maps; `bpf` must be in `lsm=` on the kernel's command line",
    )?;

    for (name, program) in ebpf.programs_mut() {
        let link = attach_one(name, program, &types, &btf, sessions_cgroup);
        if let Some(link) = link.with_context(|| format!("cannot attach the program `{name}`"))? {
            let pin = links.join(format!("{name}-{}", link.info()?.id()));
            link.pin(pin)?;
        }
    }
    take::<Array<MapData, u64>>(&mut ebpf, "LATEST_SET")?.set(0, this_set, 0)?;
    earlier.iter().try_for_each(fs::remove_file).context("cannot detach the earlier programs")?;
    Ok(ebpf)
}

pub fn maps_directory() -> PathBuf {
    Path::new(PINS).join(ABI).join("maps")
}

fn check_host() -> Result<()> {
    // Without securityfs this cannot be known, and the probe has the last word.
    if let Ok(active) = fs::read_to_string(ACTIVE_LSMS) {
        let active = active.trim();
        ensure!(
            active.split(',').any(|name| name == "bpf"),
            "`bpf` is not among the active security modules, so nothing would be enforced; add \
             `lsm={active},bpf` to the kernel's command line and reboot"
        );
    }
    ensure!(
        rustix::fs::statfs(BPF_FS).is_ok_and(|mounted| mounted.f_type == BPF_FS_MAGIC),
        "{BPF_FS} is not mounted; run `mount -t bpf bpf {BPF_FS}`"
    );
    Ok(())
}

/// Before 6.2, a kernel skipped a program, and so allowed the action, while another task on the
/// same CPU was asleep in that program. Where the fix was backported, this function came with it.
fn skips_programs(release: &str, types: &Types<'_>) -> bool {
    let version = release.split('.').take(2).map(|number| number.parse().unwrap_or(0_u32));
    version.lt([6, 2]) && types.arity("__bpf_prog_enter_sleepable_recur").is_none()
}

/// Attaches a program, unless it is meant for another kernel.
fn attach_one(
    name: &str,
    program: &mut Program,
    types: &Types<'_>,
    btf: &Btf,
    cgroup: &File,
) -> Result<Option<FdLink>> {
    match program {
        Program::Lsm(program) => {
            let hook = name.strip_suffix("_idmap").unwrap_or(name);
            match types.arity(&format!("bpf_lsm_{hook}")) {
                None if OPTIONAL_HOOKS.contains(&hook) => return Ok(None),
                None => bail!(
                    "the kernel lacks this hook; it needs CONFIG_BPF_LSM, CONFIG_SECURITY_PATH and CONFIG_SECURITY_NETWORK"
                ),
                Some(arity) if hook == "inode_setattr" && (arity == 3) == (hook == name) => {
                    return Ok(None);
                }
                Some(_) => {}
            }
            program.load(hook, btf)?;
            let link = program.attach()?;
            Ok(Some(program.take_link(link)?.into()))
        }
        Program::CgroupSockAddr(program) => {
            program.load()?;
            let link = program.attach(cgroup, CgroupAttachMode::Single)?;
            Ok(Some(program.take_link(link)?.try_into()?))
        }
        Program::CgroupSkb(program) => {
            program.load()?;
            let link =
                program.attach(cgroup, CgroupSkbAttachType::Egress, CgroupAttachMode::Single)?;
            Ok(Some(program.take_link(link)?.try_into()?))
        }
        _ => bail!("it is of a type that this daemon does not attach"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_old_kernel_without_the_fix_is_refused() {
        let header = [0x0001_eb9f_u32, 24, 0, 0, 0, 0].map(u32::to_ne_bytes);
        let no_functions = Types::parse(header.as_flattened()).unwrap();
        for (release, skips) in
            [("5.19.0", true), ("6.1.0-9-amd64", true), ("6.2.0", false), ("6.12.1", false)]
        {
            assert_eq!(skips_programs(release, &no_functions), skips, "{release}");
        }
    }
}
