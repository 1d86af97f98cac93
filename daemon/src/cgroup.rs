//! A session is a cgroup. They all sit under one parent at the top of the hierarchy, outside the
//! daemon's own service, so that they outlive it.

use std::fs::{self, File};
use std::io::{self, Write as _};
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};

use crate::files;

const HIERARCHY: &str = "/sys/fs/cgroup";
pub const PARENT: &str = "/sys/fs/cgroup/drp";
const CGROUP2_SUPER_MAGIC: rustix::fs::FsWord = 0x6367_7270;

/// Makes the parent, and locks it for as long as the file is open: a host has one set of hooks,
/// and so one daemon.
pub fn claim_parent() -> Result<File> {
    ensure!(
        rustix::fs::statfs(HIERARCHY).is_ok_and(|mounted| mounted.f_type == CGROUP2_SUPER_MAGIC),
        "{HIERARCHY} is not a cgroup v2 hierarchy; boot with systemd.unified_cgroup_hierarchy=1"
    );
    // Others cannot open it, and so cannot take the lock.
    files::own_directory(Path::new(PARENT), 0o711)?;
    let parent = File::open(PARENT).with_context(|| format!("cannot open {PARENT}"))?;
    parent.try_lock().ok().context("another drpd is running on this host; stop it first")?;
    Ok(parent)
}

/// Makes a controller available in every session's cgroup.
pub fn enable(controller: &str) -> io::Result<()> {
    [HIERARCHY, PARENT].iter().try_for_each(|above| {
        fs::write(Path::new(above).join("cgroup.subtree_control"), format!("+{controller}"))
    })
}

/// The name of the session that a process is in, from the text of its `/proc/PID/cgroup`.
pub fn session_named_by(membership: &str) -> Option<&str> {
    membership.lines().find_map(|line| line.strip_prefix("0::/drp/"))
}

#[derive(Clone, Debug)]
pub struct Cgroup {
    path: PathBuf,
    /// What `bpf_get_current_cgroup_id` returns inside it.
    pub id: u64,
}

impl Cgroup {
    pub fn create(name: &str) -> io::Result<Self> {
        let path = Path::new(PARENT).join(name);
        fs::create_dir(&path)?;
        // The hooks look up a process's own cgroup, so there must be none below it.
        let made = fs::write(path.join("cgroup.max.descendants"), "0")
            .and_then(|()| Self::open(path.clone()));
        made.inspect_err(|_| drop(fs::remove_dir(path)))
    }

    /// The cgroups that an earlier daemon left, with their names.
    pub fn existing() -> io::Result<Vec<(String, Self)>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(PARENT)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                found.push((
                    entry.file_name().to_string_lossy().into_owned(),
                    Self::open(entry.path())?,
                ));
            }
        }
        Ok(found)
    }

    /// The one that had this name and id, whether or not it is still there.
    pub fn known_as(name: &str, id: u64) -> Self {
        Self { path: Path::new(PARENT).join(name), id }
    }

    pub fn named(name: &str) -> io::Result<Self> {
        Self::open(Path::new(PARENT).join(name))
    }

    fn open(path: PathBuf) -> io::Result<Self> {
        Ok(Self { id: fs::metadata(&path)?.ino(), path })
    }

    pub fn read(&self, file: &str) -> io::Result<String> {
        fs::read_to_string(self.path.join(file))
    }

    pub fn write(&self, file: &str, value: impl ToString) -> io::Result<()> {
        File::options()
            .write(true)
            .open(self.path.join(file))?
            .write_all(value.to_string().as_bytes())
    }

    pub fn enrol(&self, pid: u32) -> io::Result<()> {
        self.write("cgroup.procs", pid)
    }

    /// A frozen process runs no further instruction of its own, but can be killed.
    pub fn freeze(&self, is_frozen: bool) -> io::Result<()> {
        self.write("cgroup.freeze", u8::from(is_frozen))
    }

    pub fn is_frozen(&self) -> bool {
        self.read("cgroup.freeze").is_ok_and(|state| state.trim() == "1")
    }

    /// Sends `SIGKILL` to every process, even one that is being forked.
    pub fn kill(&self) -> io::Result<()> {
        self.write("cgroup.kill", 1)
    }

    pub async fn remove_once_empty(&self) {
        let mut pause = Duration::from_millis(1);
        while !self.try_remove() {
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(Duration::from_millis(250));
        }
    }

    /// Removes the cgroup, and says whether it is gone. It stays while it holds a process.
    pub fn try_remove(&self) -> bool {
        fs::remove_dir(&self.path)
            .map_or_else(|error| error.kind() == io::ErrorKind::NotFound, |()| true)
    }
}
