//! What the supervisor's threads share.

use std::collections::HashMap;
use std::ffi::CStr;
use std::fs::File;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::Result;
use drp_enforcer::SandboxId;
use drp_privsep::{Channel, lock};
use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{MemfdFlags, Mode, OFlags, fstat, memfd_create};
use rustix::io::Errno;

use super::makers::Object;
use super::sandbox::Sandbox;
use super::tracer::Tracer;
use super::unchecked::Unchecked;
use crate::proc::{Process, Stat};
use crate::steering::FileSteering;

/// Is given a directory and two names in it, when a boundary denies renaming the first to the second. It
/// returns true if it has brought about the same result in a way that is safe.
pub type RenameStandIn = Box<dyn Fn(BorrowedFd<'_>, &CStr, &CStr) -> bool + Send + Sync>;

/// What the supervisor starts with.
pub struct Setup {
    pub command: Process,
    pub to_command: Channel,
    pub daemon: Channel,
    /// A pipe to the daemon, for decisions.
    pub reports: OwnedFd,
    pub steering: FileSteering,
    /// All of a user's supervisors lock this file around a rename.
    pub rename_lock: File,
    pub rename_stand_in: RenameStandIn,
    pub api: ApiSocket,
}

/// The user daemon's socket. It is held open, since a rehearsal's overlay hides it.
pub struct ApiSocket {
    pub path: PathBuf,
    pub file: Object,
    /// The system daemon's path, which in a session means this socket too.
    pub alias: &'static str,
}

impl ApiSocket {
    pub fn open(path: PathBuf, alias: &'static str) -> Result<Self> {
        let file = rustix::fs::open(&path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { path, file: Object::of(file)?, alias })
    }
}

/// Work for the main thread, which alone may trace a process.
pub type Task = Box<dyn FnOnce(&mut Tracer) + Send>;

pub struct Supervisor {
    pub command: Process,
    pub to_command: Channel,
    pub daemon: Channel,
    pub api: ApiSocket,
    pub has_lost_daemon: AtomicBool,
    pub reports: Arc<Mutex<File>>,
    pub steering: FileSteering,
    pub sandboxes: Mutex<HashMap<SandboxId, Arc<Sandbox>>>,
    /// Every sandbox that it has had, with those that are removed.
    pub tags: Mutex<Vec<SandboxId>>,
    rename_lock: Mutex<File>,
    pub rename_stand_in: RenameStandIn,
    /// Held while the process's umask and working directory are a caller's.
    pub creating: Mutex<()>,
    /// `/proc/self/fd`.
    pub own_descriptors: OwnedFd,
    pub proc_device: u64,
    pub memfd_device: u64,
    /// As in [`Stat::terminal`].
    pub terminal: u32,
    pub unchecked: Unchecked,
    tasks: Mutex<Vec<Task>>,
    /// Readable when the main thread has something to do.
    pub wake_event: OwnedFd,
}

impl Supervisor {
    pub fn new(setup: Setup) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let own_descriptors = rustix::fs::open("/proc/self/fd", flags, Mode::empty())?;
        Ok(Self {
            command: setup.command,
            to_command: setup.to_command,
            daemon: setup.daemon,
            api: setup.api,
            has_lost_daemon: AtomicBool::new(false),
            reports: Arc::new(Mutex::new(setup.reports.into())),
            steering: setup.steering,
            sandboxes: Mutex::default(),
            tags: Mutex::default(),
            rename_lock: Mutex::new(setup.rename_lock),
            rename_stand_in: setup.rename_stand_in,
            creating: Mutex::default(),
            proc_device: fstat(&own_descriptors)?.st_dev,
            own_descriptors,
            memfd_device: fstat(memfd_create("probe", MemfdFlags::CLOEXEC)?)?.st_dev,
            terminal: Stat::of(std::process::id().cast_signed())?.terminal,
            unchecked: Unchecked::default(),
            tasks: Mutex::default(),
            wake_event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        })
    }

    pub fn sandbox(&self, id: SandboxId) -> Option<Arc<Sandbox>> {
        lock(&self.sandboxes).get(&id).cloned()
    }

    /// While the result is kept, no other session of this user renames anything.
    pub fn stop_renames(&self) -> Result<RenamesStopped<'_>, Errno> {
        let file = lock(&self.rename_lock);
        file.lock().map(|()| RenamesStopped(file)).map_err(|_| Errno::NOLCK)
    }

    /// The same, unless it would have to wait.
    pub fn try_stop_renames(&self) -> Option<RenamesStopped<'_>> {
        let file = self.rename_lock.try_lock().ok()?;
        file.try_lock().ok().map(|()| RenamesStopped(file))
    }

    /// Each sandbox may have made the file.
    pub fn forget_if_gone(&self, file: &Object) {
        lock(&self.sandboxes).values().for_each(|sandbox| sandbox.makers.forget_if_gone(file));
    }

    pub fn wake_main_thread(&self) {
        let _ = rustix::io::write(&self.wake_event, &1_u64.to_ne_bytes());
    }

    pub fn on_main_thread(&self, task: Task) {
        lock(&self.tasks).push(task);
        self.wake_main_thread();
    }

    pub fn take_tasks(&self) -> Vec<Task> {
        let _ = rustix::io::read(&self.wake_event, &mut [0; 8]);
        std::mem::take(&mut lock(&self.tasks))
    }
}

pub struct RenamesStopped<'a>(MutexGuard<'a, File>);

impl Drop for RenamesStopped<'_> {
    fn drop(&mut self) {
        drop(self.0.unlock());
    }
}
