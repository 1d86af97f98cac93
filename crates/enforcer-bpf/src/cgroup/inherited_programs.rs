//! Keeping the BPF programs of the cgroup that a caller leaves. systemd enforces `IPAddressDeny=`,
//! `DevicePolicy=`, `SocketBindDeny=` and `RestrictNetworkInterfaces=` with these.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd as _, FromRawFd as _, OwnedFd};
use std::os::unix::fs::MetadataExt as _;
use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use aya::maps::{MapError, MapInfo, MapType, loaded_maps};
use aya::programs::loaded_programs;
use nix::errno::Errno;

const BPF_MAP_LOOKUP_ELEM: u32 = 1;
const BPF_PROG_ATTACH: u32 = 8;
const BPF_PROG_GET_FD_BY_ID: u32 = 13;
const BPF_PROG_QUERY: u32 = 16;
const BPF_F_ALLOW_MULTI: u32 = 2;
const BPF_F_QUERY_EFFECTIVE: u32 = 1;

/// Linux 7.3 has 63. The kernel says which are for cgroups, so later ones are kept too.
const ATTACH_TYPES: u32 = 96;
/// Those of TCX and netkit. A query takes the lock on all network devices before it fails.
const FOR_NETWORK_DEVICES: [u32; 4] = [46, 47, 54, 55];
/// `BPF_CGROUP_DEVICE` and `BPF_CGROUP_SYSCTL`. All others can concern sockets.
const NOT_FOR_SOCKETS: [u32; 2] = [6, 18];
const MAX_PROGRAMS: usize = 1024;

/// The map in which systemd keeps each cgroup's `RestrictFileSystems=`.
const RESTRICTED_FILESYSTEMS: &str = "cgroup_hash";

/// Programs as their attach type and id.
type Programs = BTreeSet<(u32, u32)>;

/// Attaches to `session` each program that runs for `caller`. If that is a session itself, then only
/// those that it has been given in this way, since the rest are drp's own. Says whether there are any.
pub fn copy(caller: &Path, is_session: bool, session: &Path) -> Result<bool> {
    ensure!(
        !has_restricted_filesystems(caller)?,
        "its unit's `RestrictFileSystems=` cannot be kept, since systemd ties that to one cgroup"
    );
    let wanted = if is_session { copied_to(caller)? } else { effective(caller)? };
    if wanted.is_empty() {
        return Ok(false);
    }
    let target = File::open(session)?;
    for &(kind, id) in wanted.difference(&effective(session)?) {
        attach(&target, kind, id)
            .with_context(|| format!("its cgroup's BPF program {id} cannot be kept"))?;
    }
    ensure!(
        wanted.is_subset(&effective(session)?),
        "its cgroup's BPF programs cannot be kept, since one would override another"
    );
    Ok(true)
}

/// Whether a session has been given programs that its connections must pass.
pub fn filters_sockets(session: &Path) -> Result<bool> {
    Ok(copied_to(session)?.iter().any(|(kind, _)| !NOT_FOR_SOCKETS.contains(kind)))
}

fn copied_to(session: &Path) -> Result<Programs> {
    Ok(&effective(session)? - &effective(session.parent().unwrap_or(session))?)
}

/// The programs that run for a cgroup, including those of its ancestors.
fn effective(cgroup: &Path) -> Result<Programs> {
    let (opened, mut programs, mut ids) =
        (File::open(cgroup)?, Programs::new(), [0_u32; MAX_PROGRAMS]);
    for kind in (0..ATTACH_TYPES).filter(|kind| !FOR_NETWORK_DEVICES.contains(kind)) {
        let [low, high] = halves(ids.as_mut_ptr() as u64);
        let mut query = attributes(&[
            descriptor(&opened),
            kind,
            BPF_F_QUERY_EFFECTIVE,
            0,
            low,
            high,
            MAX_PROGRAMS as u32,
        ]);
        #[expect(unsafe_code, reason = "Aya cannot list a cgroup's programs")]
        // SAFETY: the only pointer is to `ids`, and its length comes next.
        match unsafe { bpf(BPF_PROG_QUERY, &mut query) } {
            Ok(_) => programs.extend(ids.iter().take(query[6] as usize).map(|&id| (kind, id))),
            // The kernel has no such type, or it is not for cgroups.
            Err(Errno::EINVAL) => {}
            Err(error) => return Err(error).context("cannot list a cgroup's BPF programs"),
        }
    }
    Ok(programs)
}

/// The program stays attached until the cgroup is removed.
#[expect(unsafe_code, reason = "Aya attaches only programs that it has loaded")]
fn attach(cgroup: &File, kind: u32, id: u32) -> Result<()> {
    ensure!(!keeps_state_by_cgroup(id)?, "it keeps state for each cgroup");
    // SAFETY: neither command takes a pointer, and the first returns a new descriptor.
    unsafe {
        let program = OwnedFd::from_raw_fd(bpf(BPF_PROG_GET_FD_BY_ID, &mut attributes(&[id]))?);
        let request = [descriptor(cgroup), descriptor(&program), kind, BPF_F_ALLOW_MULTI];
        bpf(BPF_PROG_ATTACH, &mut attributes(&request))?;
    }
    Ok(())
}

/// In another cgroup, such a program would start from nothing and might decide differently.
fn keeps_state_by_cgroup(id: u32) -> Result<bool> {
    let program = loaded_programs().flatten().find(|program| program.id() == id);
    for map in program.context("it has gone")?.map_ids()?.unwrap_or_default() {
        let kind = MapInfo::from_id(map)?.map_type()?;
        if matches!(
            kind,
            MapType::CgroupStorage | MapType::PerCpuCgroupStorage | MapType::CgrpStorage
        ) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn has_restricted_filesystems(cgroup: &Path) -> Result<bool> {
    let id = cgroup.metadata()?.ino();
    let is_systemds = |map: &MapInfo| {
        map.name_as_str() == Some(RESTRICTED_FILESYSTEMS)
            && matches!(map.map_type(), Ok(MapType::HashOfMaps))
            && (map.key_size(), map.value_size()) == (8, 4)
    };
    // A map can be freed while they are listed.
    let is_gone = |map: &Result<MapInfo, MapError>| matches!(map, Err(MapError::SyscallError(error)) if error.io_error.kind() == io::ErrorKind::NotFound);
    let maps = Result::<Vec<_>, _>::from_iter(loaded_maps().filter(|map| !is_gone(map)))?;
    for map in maps.into_iter().filter(is_systemds) {
        let (map, mut value) = (map.fd()?, 0_u32);
        let ([a, b], [c, d]) = (halves(&raw const id as u64), halves(&raw mut value as u64));
        #[expect(unsafe_code, reason = "Aya cannot look up a map of maps that it has not made")]
        // SAFETY: the pointers are to a key and a value of the sizes that were just checked.
        match unsafe {
            bpf(BPF_MAP_LOOKUP_ELEM, &mut attributes(&[descriptor(&map), 0, a, b, c, d]))
        } {
            Err(Errno::ENOENT) => {}
            found => return Ok(found.map(|_| true).map_err(io::Error::from)?),
        }
    }
    Ok(false)
}

/// A `union bpf_attr`, as far as these commands read and write it.
type Attributes = [u32; 16];

fn attributes(first: &[u32]) -> Attributes {
    std::array::from_fn(|index| first.get(index).copied().unwrap_or(0))
}

fn descriptor(file: impl AsFd) -> u32 {
    file.as_fd().as_raw_fd().cast_unsigned()
}

/// A pointer as the two words that hold it, on a little-endian machine.
fn halves(pointer: u64) -> [u32; 2] {
    [pointer as u32, (pointer >> 32) as u32]
}

/// # Safety
///
/// Each pointer in `attributes` must be valid for what the command does with it.
#[expect(unsafe_code, reason = "this is the system call")]
unsafe fn bpf(command: u32, attributes: &mut Attributes) -> Result<i32, Errno> {
    // SAFETY: the size is that of `attributes`, and the caller vouches for the pointers in it.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size_of::<Attributes>())
    };
    Errno::result(result).map(|result| result as i32)
}
