//! A throwaway view of the whole filesystem, in which every path is as it really is.
//!
//! Without privileges, an overlay cannot be laid over a directory that has mounts below it, and
//! cannot copy up a directory that is someone else's. So a new root is put together: those
//! directories are rebuilt one level at a time, and each of the others gets an overlay of its own.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStringExt as _;
use std::os::unix::fs::{FileTypeExt as _, MetadataExt as _, PermissionsExt as _, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use drp_authoring::paths::children;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{AccessFlags, access, getegid, geteuid, pivot_root};

/// These get no overlay, so the scope must keep them from being written.
pub const KERNEL_FILESYSTEMS: [&str; 3] = ["/dev", "/proc", "/sys"];
/// The one directory below those that does get an overlay.
pub const SHARED_MEMORY: &str = "/dev/shm";
/// The largest file of a rebuilt directory that is copied, so that it can be written.
const MAX_COPY: u64 = 16 << 20;
const NONE: Option<&str> = None;

/// Moves this process into a new root, with its upper layers in `scratch`. `busy` are the
/// directories where writing must work, and `sockets` the only Unix sockets that stay reachable.
/// Returns the directories that could not have an overlay, which are read-only.
pub fn enter(scratch: &Path, busy: &[PathBuf], sockets: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let (here, scratch) = (std::env::current_dir()?, fs::canonicalize(scratch)?);
    let (uid, gid) = (geteuid(), getegid());
    let separate = || -> Result<()> {
        if uid.is_root() {
            unshare(CloneFlags::CLONE_NEWNS)?;
        } else {
            unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
            fs::write("/proc/self/setgroups", "deny")?;
            fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
            fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
        }
        Ok(mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?)
    };
    separate().context(
        "cannot make a user namespace with mounts of its own; root must allow drpctl that, as \
         docs/discovery.md describes",
    )?;

    // The overlays' options name their layers relative to here, so no odd character is in one.
    std::env::set_current_dir(&scratch)?;
    let mut builder = Builder {
        mount_points: mount_points()?,
        busy,
        scratch: &scratch,
        layers: 0,
        read_only: Vec::new(),
    };
    let root = scratch.join("root");
    fs::create_dir(&root)?;
    bind(&root, &root)?;
    builder.rebuild(Path::new("/"), &root)?;
    if Path::new(SHARED_MEMORY).is_dir() && !Path::new(SHARED_MEMORY).is_symlink() {
        builder
            .overlay(Path::new(SHARED_MEMORY), &root.join(&SHARED_MEMORY[1..]))
            .context("cannot cover /dev/shm")?;
    }
    for socket in sockets
        .iter()
        .filter(|path| path.metadata().is_ok_and(|found| found.file_type().is_socket()))
    {
        let place = root.join(socket.strip_prefix("/")?);
        drop(File::create_new(&place));
        bind(socket, &place).with_context(|| format!("cannot let {} through", socket.display()))?;
    }
    std::env::set_current_dir(&root)?;
    pivot_root(".", ".")
        .and_then(|()| umount2(".", MntFlags::MNT_DETACH))
        .context("cannot change the root directory")?;
    std::env::set_current_dir(&here)
        .with_context(|| format!("cannot reach {} in the overlay", here.display()))?;
    Ok(builder.read_only)
}

struct Builder<'a> {
    mount_points: Vec<PathBuf>,
    busy: &'a [PathBuf],
    scratch: &'a Path,
    layers: usize,
    read_only: Vec<PathBuf>,
}

impl Builder<'_> {
    /// Makes `copy` a directory with the entries of `real`. Sockets, pipes and devices are left out.
    fn rebuild(&mut self, real: &Path, copy: &Path) -> Result<()> {
        let scratch = self.scratch;
        for entry in children(real).filter(|entry| entry != scratch) {
            let (Ok(found), Some(name)) = (entry.symlink_metadata(), entry.file_name()) else {
                continue;
            };
            let place = copy.join(name);
            let placed = if found.is_symlink() {
                fs::read_link(&entry).and_then(|target| symlink(target, &place)).map_err(Into::into)
            } else if found.is_dir() {
                self.directory(&entry, &place)
            } else if found.is_file()
                && is_writable(&entry)
                && found.len() <= MAX_COPY
                && fs::copy(&entry, &place).is_ok()
            {
                Ok(File::open(&place)?.set_modified(found.modified()?)?)
            } else if found.is_file() {
                File::create(&place)
                    .map_err(Into::into)
                    .and_then(|_| bind_read_only(&entry, &place))
            } else {
                Ok(())
            };
            // What has gone meanwhile need not be there.
            placed
                .or_else(|error| if entry.exists() { Err(error) } else { Ok(()) })
                .with_context(|| format!("cannot cover {}", entry.display()))?;
        }
        imitate(real, copy)
    }

    fn directory(&mut self, real: &Path, place: &Path) -> Result<()> {
        fs::create_dir(place)?;
        let is_below = |path: &Path| path != real && path.starts_with(real);
        let is_anothers = |path: &Path| {
            !geteuid().is_root()
                && path.metadata().is_ok_and(|found| {
                    (found.uid(), found.gid()) != (geteuid().as_raw(), getegid().as_raw())
                })
        };
        if KERNEL_FILESYSTEMS.iter().any(|own| real == Path::new(own)) {
            bind(real, place)
        } else if access(real, AccessFlags::X_OK).is_err() {
            imitate(real, place)
        } else if self.mount_points.iter().any(|point| is_below(point))
            || self
                .busy
                .iter()
                .any(|path| path.ancestors().any(|step| is_below(step) && is_anothers(step)))
        {
            self.rebuild(real, place)
        } else {
            // Even a read-only mount gets an overlay, which cuts off its sockets and pipes.
            self.overlay(real, place).or_else(|_| {
                self.read_only.push(real.to_owned());
                bind_read_only(real, place)
            })
        }
    }

    fn overlay(&mut self, real: &Path, place: &Path) -> Result<()> {
        self.layers += 1;
        let [lower, upper, work] =
            ["lower", "upper", "work"].map(|name| format!("{name}{}", self.layers));
        symlink(real, &lower)?;
        fs::create_dir(&upper).and_then(|()| fs::create_dir(&work))?;
        imitate(real, Path::new(&upper))?;
        let attributes = if geteuid().is_root() { "" } else { ",userxattr" };
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work}{attributes}");
        let kept = flags_of(real)? & (MsFlags::MS_RDONLY | MsFlags::MS_NOEXEC);
        Ok(mount(
            Some("overlay"),
            place,
            Some("overlay"),
            kept | MsFlags::MS_NODEV | MsFlags::MS_NOSUID,
            Some(options.as_str()),
        )?)
    }
}

fn is_writable(path: &Path) -> bool {
    access(path, AccessFlags::W_OK).is_ok()
}

/// The copy is the user's own, so its owner gets only the rights that they really have.
fn imitate(real: &Path, copy: &Path) -> Result<()> {
    let rights =
        [(AccessFlags::R_OK, 0o400), (AccessFlags::W_OK, 0o200), (AccessFlags::X_OK, 0o100)];
    let owners: u32 = rights
        .into_iter()
        .filter(|&(right, _)| access(real, right).is_ok())
        .map(|(_, bit)| bit)
        .sum();
    Ok(fs::set_permissions(
        copy,
        Permissions::from_mode(real.metadata()?.mode() & 0o1077 | owners),
    )?)
}

fn bind(real: &Path, place: &Path) -> Result<()> {
    Ok(mount(Some(real), place, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?)
}

fn bind_read_only(real: &Path, place: &Path) -> Result<()> {
    bind(real, place)?;
    let flags = MsFlags::MS_BIND
        | MsFlags::MS_REMOUNT
        | MsFlags::MS_RDONLY
        | MsFlags::MS_NODEV
        | MsFlags::MS_NOSUID;
    Ok(mount(NONE, place, NONE, flags | flags_of(place)?, NONE)?)
}

/// A namespace of the user's own may not drop these.
fn flags_of(path: &Path) -> Result<MsFlags> {
    let flags = statvfs(path)?.flags();
    let pairs =
        [(FsFlags::ST_RDONLY, MsFlags::MS_RDONLY), (FsFlags::ST_NOEXEC, MsFlags::MS_NOEXEC)];
    Ok(pairs.into_iter().filter(|&(has, _)| flags.contains(has)).map(|(_, keeps)| keeps).collect())
}

fn mount_points() -> Result<Vec<PathBuf>> {
    let table = fs::read("/proc/self/mountinfo")?;
    let points = table
        .split(|&byte| byte == b'\n')
        .filter_map(|line| line.split(|&byte| byte == b' ').nth(4));
    Ok(points.map(|point| OsString::from_vec(unescape(point)).into()).collect())
}

/// The kernel writes a space, a line break or a backslash as three octal digits.
fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        text = match text {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a & 7) << 6 | (b & 7) << 3 | c & 7);
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return bytes,
        };
    }
}
