//! A session is a cgroup. A process leaves its own cgroup to join one, so the session is first given
//! every restriction that the process had there.

mod inherited_limits;
mod inherited_programs;
pub mod roots;

use std::fs::{self, File};
use std::io::{self, Write as _};
use std::os::unix::fs::MetadataExt as _;
use std::path::{Component, Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context as _, Result, ensure};
use drp_common::cgroups::{HIERARCHY, session_at};
use drp_privsep::lock;

/// Held while groups of limits are made or pruned, so that none is pruned just before it is used.
static GROUPS: Mutex<()> = Mutex::new(());

#[derive(Clone, Debug)]
pub struct Cgroup {
    pub path: PathBuf,
    /// What `bpf_get_current_cgroup_id` returns inside it.
    pub id: u64,
}

impl Cgroup {
    /// Makes one with no restrictions.
    pub fn create(name: &str) -> Result<Self> {
        Self::create_in(roots::chosen()?, name)
    }

    /// Makes one with the limits and BPF programs of the cgroup at `caller`, which is relative to
    /// the hierarchy. Also says whether it [filters sockets](Self::filters_sockets).
    pub fn create_like(caller: &str, name: &str) -> Result<(Self, bool)> {
        ensure!(
            Path::new(caller).components().all(|part| matches!(part, Component::Normal(_))),
            "its cgroup is outside the daemon's cgroup namespace"
        );
        let (is_session, caller) =
            (session_at(caller).is_some(), Path::new(HIERARCHY).join(caller));
        let cgroup = {
            let _turn = lock(&GROUPS);
            let parent = match caller.parent().filter(|_| is_session) {
                // A sub-agent shares the limits that its parent inherited. Those of the parent's
                // receipt are in its own receipt too.
                Some(group) if inherited_limits::is_group(group) => group.to_owned(),
                Some(_) => roots::chosen()?.to_owned(),
                None => inherited_limits::mirror(&caller, roots::chosen()?)?,
            };
            inherited_limits::check_room(&parent)
                .and_then(|()| Self::create_in(&parent, name))
                .inspect_err(|_| inherited_limits::prune(&parent))?
        };
        let has_programs = inherited_programs::copy(&caller, is_session, &cgroup.path)
            .inspect_err(|_| {
                cgroup.try_remove();
            })?;
        let filters_sockets = has_programs && cgroup.filters_sockets();
        Ok((cgroup, filters_sockets))
    }

    fn create_in(parent: &Path, name: &str) -> Result<Self> {
        let path = parent.join(name);
        fs::create_dir(&path).with_context(|| format!("cannot make {}", path.display()))?;
        // The hooks look up a process's own cgroup, so there must be none below it.
        let made = fs::write(path.join("cgroup.max.descendants"), "0")
            .and_then(|()| Self::open(path.clone()));
        Ok(made.inspect_err(|_| drop(fs::remove_dir(path)))?)
    }

    /// The sessions' cgroups that an earlier daemon left, with their names. Groups of limits that
    /// it left empty are removed.
    pub fn existing() -> io::Result<Vec<(String, Self)>> {
        let _turn = lock(&GROUPS);
        let (mut found, mut parents) = (Vec::new(), Vec::from_iter(roots::existing()));
        while let Some(parent) = parents.pop() {
            for entry in fs::read_dir(&parent)? {
                let entry = entry?;
                let name = entry.file_name().to_string_lossy().into_owned();
                if inherited_limits::is_group(&entry.path()) {
                    parents.push(entry.path());
                } else if entry.file_type()?.is_dir() && name != roots::IDLE {
                    found.push((name, Self::open(entry.path())?));
                }
            }
            inherited_limits::prune(&parent);
        }
        Ok(found)
    }

    /// The one at `path`, which is relative to the hierarchy.
    pub fn at(path: &str) -> io::Result<Self> {
        Self::open(Path::new(HIERARCHY).join(path))
    }

    fn open(path: PathBuf) -> io::Result<Self> {
        Ok(Self { id: fs::metadata(&path)?.ino(), path })
    }

    /// Gives it the files of a controller.
    pub fn enable(&self, controller: &str) -> io::Result<()> {
        roots::enable(controller, self.path.parent().unwrap_or(&self.path))
    }

    /// Whether it has inherited programs that its connections must pass. If that cannot be found
    /// out, it is taken to have.
    pub fn filters_sockets(&self) -> bool {
        inherited_programs::filters_sockets(&self.path).unwrap_or_else(|_| self.path.exists())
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

    /// Removes the cgroup, and says whether it is gone. It stays while it holds a process.
    pub fn try_remove(&self) -> bool {
        let _turn = lock(&GROUPS);
        let is_gone = fs::remove_dir(&self.path)
            .map_or_else(|error| error.kind() == io::ErrorKind::NotFound, |()| true);
        self.path.parent().filter(|_| is_gone).inspect(|parent| inherited_limits::prune(parent));
        is_gone
    }
}
