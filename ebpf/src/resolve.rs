//! From a kernel object to its path, and what the scope says about it.
//!
//! `bpf_d_path` is not available in most of the hooks, and its output is ambiguous (a name can end
//! in " (deleted)"), so the path is built here, from the leaf up to the caller's root.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use drp_common::PATH_MAX;
use drp_common::automaton::START;
use drp_common::layout::Field;
use drp_common::verdict::{Operation, Refusal, Verdict};

use crate::caller::Caller;
use crate::filesystems::{DEVPTS, PROC, SB_NOUSER};
use crate::kernel::{Address, Flow, Path, Target, Typed, cgroup_of_task, opaque, repeat};
use crate::name::{Buffer, NAME_MAX};
use crate::shortcut;

/// Enough for `PATH_MAX / 2` components, with mount points and retries between them.
const MAX_STEPS: u32 = 4 * PATH_MAX as u32;
/// The kernel's default limit on the mounts of one namespace.
const MAX_MOUNTS: u32 = 100_000;

const PF_IO_WORKER: u32 = 0x10;
const MNT_NS_INTERNAL: Address = Address(-22_i64 as u64);

/// The state of the loops in this file.
#[repr(C)]
pub struct Walk {
    at: Path,
    root: Path,
    /// The highest entry on the leaf's own mount, and where the name continues after it.
    top: Address,
    after_top: u32,
    crossed_mount: bool,
    progress: Result<(), Refusal>,
    /// For a search of all mounts: the leaf, the list of mounts, and the best one so far.
    leaf: Address,
    namespace: Address,
    list: Address,
    cursor: Address,
    named_by: Address,
    /// What the search is for, and the mount whose name is in the buffer.
    wanted: Verdict,
    walked: Address,
}

/// Whether there is nothing here for a scope to decide: the object is a pipe, socket or memfd,
/// which has no name, or a stacked filesystem such as overlayfs is working on one of its layers
/// for an action that was decided on the name above. `mount` is null if it is not known.
#[inline(always)]
pub fn is_exempt(filesystem_flags: u64, mount: Address) -> Option<bool> {
    if filesystem_flags & SB_NOUSER != 0 {
        return Some(true);
    }
    let task = Typed::current_task();
    if task.follow(Field::TaskCred) == task.follow(Field::TaskRealCred) {
        return Some(false);
    }
    Some(match mount {
        // io_uring's workers also borrow credentials, from whoever submitted the request.
        Address::NULL => task.load::<u32>(Field::TaskFlags) & PF_IO_WORKER == 0,
        _ => mount.follow(Field::MountNamespace)? == MNT_NS_INTERNAL,
    })
}

impl Target {
    /// See [`is_exempt`].
    #[inline(always)]
    pub fn is_exempt(self) -> Option<bool> {
        is_exempt(self.filesystem.load(Field::SuperFlags), self.path().mount)
    }
}

impl Buffer {
    /// Makes `path` the name, and matches it.
    #[inline(always)]
    pub fn match_path(&mut self, caller: &Caller, path: Path) {
        self.walk_up(path.mount, path.dentry);
        let filesystem = path.dentry.follow(Field::DentrySuper);
        let magic = filesystem.and_then(|filesystem| filesystem.get(Field::SuperMagic));
        self.match_walked(caller, path.dentry, magic.unwrap_or(0));
    }

    /// The same, but quicker.
    #[inline(always)]
    pub fn match_entry(&mut self, caller: &Caller, target: Target) {
        let magic = target.filesystem.load(Field::SuperMagic);
        self.walk_up_from(target.vfsmount, target.dentry, magic);
        self.match_walked(caller, target.dentry.address(), magic);
    }

    /// The same, with the rights that the session has if it made the file.
    #[inline(always)]
    pub fn match_target(&mut self, caller: &Caller, target: Target) {
        self.match_entry(caller, target);
        // It is loaded anew, and so is `unpredictable`.
        let magic = target.filesystem.load(Field::SuperMagic);
        if magic != DEVPTS && !self.verdict.turns_on_maker() {
            return;
        }
        match target.directory_if_free() {
            Some(directory) => self.add_rights_to_make(caller, directory),
            None => self.add_makers_rights(caller, target.inode, magic),
        }
    }

    #[inline(always)]
    fn match_walked(&mut self, caller: &Caller, leaf: Address, magic: u64) {
        match self.walk.progress {
            Ok(()) => {
                // An alias adds to the verdict; the state that remains is the real name's.
                self.match_alias(caller, leaf, magic);
                self.match_from(START, self.start);
            }
            Err(refusal) => self.failure = Some(refusal),
        }
    }

    /// Matches every name that the caller's mounts give to `dentry`, for the hooks that are not
    /// told the mount. One name that is granted is enough, and so is one that is denied.
    #[inline(always)]
    pub fn match_every_name(&mut self, dentry: Address, wanted: Operation) {
        self.walk.wanted = Verdict::granting(wanted);
        if self.begin_search(dentry).is_none() {
            self.failure = Some(Refusal::Unresolved);
            return;
        }
        repeat(MAX_MOUNTS, self, match_next_mount);
        let Walk { cursor, list, named_by, .. } = self.walk;
        if (cursor != list && cursor != Address::NULL) || named_by == Address::NULL {
            self.failure.get_or_insert(Refusal::Unresolved);
        }
    }

    /// After [`Self::match_every_name`], puts the name that decided back for a report.
    #[inline(always)]
    pub fn recall_deciding_name(&mut self) {
        if self.walk.named_by != Address::NULL && self.walk.named_by != self.walk.walked {
            self.walk_up(self.walk.named_by, self.walk.leaf);
        }
    }

    #[inline(always)]
    fn begin_search(&mut self, dentry: Address) -> Option<()> {
        self.walk.named_by = Address::NULL;
        self.walk.leaf = dentry;
        let namespaces = Typed::current_task().address().follow(Field::TaskNsproxy)?;
        self.walk.namespace = namespaces.follow(Field::NsproxyMounts)?;
        self.walk.list = dentry.follow(Field::DentrySuper)?.at(Field::SuperMounts);
        self.walk.cursor = self.walk.list.read()?;
        Some(())
    }

    /// Matches `/proc/self/...` for a process of the session, and `/dev/tty` for the caller's
    /// controlling terminal.
    #[inline(always)]
    fn match_alias(&mut self, caller: &Caller, leaf: Address, magic: u64) -> Option<()> {
        let policy = &caller.session.policy;
        let (state, position) = match magic {
            PROC if cgroup_of_proc_entry(self.walk.top)? == caller.cgroup => {
                (policy.proc_self, self.walk.after_top)
            }
            DEVPTS if controlling_terminal()? == leaf => (policy.terminal, self.end),
            _ => return None,
        };
        self.match_from(state, position);
        Some(())
    }

    #[inline(never)]
    fn walk_up(&mut self, mount: Address, dentry: Address) {
        self.begin_walk();
        self.finish_walk(Path { mount, dentry });
    }

    #[inline(never)]
    fn walk_up_from(&mut self, vfsmount: Typed, mut dentry: Typed, magic: u64) {
        self.begin_walk();
        // An alias in `/proc` needs `top`.
        if magic != PROC {
            let mount_root = vfsmount.follow(Field::VfsmountRoot).address();
            dentry = shortcut::climb(self, dentry, mount_root, self.walk.root.dentry);
        }
        self.finish_walk(Path::of(vfsmount, dentry));
    }

    #[inline(always)]
    fn begin_walk(&mut self) {
        (self.start, self.end) = (PATH_MAX as u32, PATH_MAX as u32);
        self.walk.root = Path::root();
        self.walk.top = Address::NULL;
        self.walk.crossed_mount = false;
    }

    #[inline(always)]
    fn finish_walk(&mut self, from: Path) {
        self.walk.at = from;
        if from == self.walk.root {
            self.walk.progress = Ok(());
        } else {
            self.walk.progress = Err(Refusal::Unresolved);
            repeat(MAX_STEPS, self, climb_once);
        }
    }

    /// One step towards the root. `None` ends the walk unresolved.
    #[inline(always)]
    fn climb(&mut self) -> Option<Flow> {
        let Path { mount, dentry } = self.walk.at;
        if self.walk.at == self.walk.root {
            self.walk.progress = Ok(());
            return Some(Flow::Break);
        }
        if dentry == mount.follow(Field::MountRoot)? {
            let parent = mount.follow(Field::MountParent).filter(|&parent| parent != mount)?;
            self.walk.at = Path { mount: parent, dentry: mount.follow(Field::MountPoint)? };
            self.walk.crossed_mount = true;
            return Some(Flow::Continue);
        }

        // A rename changes the name and the parent together. The sequence count shows whether
        // both were read from the same side of it.
        let sequence: u32 = dentry.get(Field::DentrySeq)?;
        let parent = dentry.follow(Field::DentryParent).filter(|&parent| parent != dentry)?;
        let [hash_and_length, text]: [u64; 2] = dentry.get(Field::DentryName)?;
        let length = opaque((hash_and_length >> 32) as usize);
        let start = opaque((self.start as usize).wrapping_sub(length + 1));
        if length > NAME_MAX || start >= PATH_MAX {
            self.walk.progress = Err(Refusal::PathTooLong);
            return Some(Flow::Break);
        }
        self.bytes[start] = b'/';
        // SAFETY: `start < PATH_MAX` and `length <= NAME_MAX`, so the write stays inside `bytes`.
        let copied = unsafe {
            let to = self.bytes.as_mut_ptr().add(start + 1);
            bpf_probe_read_kernel(to.cast(), length as u32, text as *const _) == 0
        };
        if sequence % 2 == 1 || dentry.get::<u32>(Field::DentrySeq)? != sequence {
            return Some(Flow::Continue);
        }
        if !self.walk.crossed_mount {
            (self.walk.top, self.walk.after_top) = (dentry, self.start);
        }
        self.start = start as u32;
        self.walk.at.dentry = parent;
        copied.then_some(Flow::Continue)
    }

    #[inline(always)]
    fn match_mount(&mut self) -> Option<Flow> {
        let Walk { cursor, list, .. } = self.walk;
        if cursor == list || cursor == Address::NULL {
            return Some(Flow::Break);
        }
        let mount = mount_at(cursor, self.walk.leaf)?;
        if mount.follow(Field::MountNamespace)? == self.walk.namespace {
            self.walk_up(mount, self.walk.leaf);
            self.walk.walked = mount;
            match self.walk.progress {
                Ok(()) => {
                    let before = self.verdict;
                    self.match_from(START, self.start);
                    // The first name that is denied decides, or else the first that is granted.
                    let was_granted = before.0 & self.walk.wanted.0 != 0;
                    if !denies_anything(before) && (denies_anything(self.verdict) || !was_granted) {
                        self.walk.named_by = mount;
                    }
                }
                // This mount shows another part of the filesystem.
                Err(Refusal::Unresolved) => {}
                Err(refusal) => self.failure = Some(refusal),
            }
        }
        self.walk.cursor = mount.follow(Field::MountSibling)?;
        Some(Flow::Continue)
    }
}

extern "C" fn climb_once(_: u32, name: &mut &mut Buffer) -> Flow {
    name.climb().unwrap_or(Flow::Break)
}

extern "C" fn match_next_mount(_: u32, name: &mut &mut Buffer) -> Flow {
    name.match_mount().unwrap_or(Flow::Break)
}

#[inline(always)]
fn denies_anything(verdict: Verdict) -> bool {
    verdict.denies(Operation::Read)
        | verdict.denies(Operation::Write)
        | verdict.denies(Operation::Connect)
}

/// The mount that an element of `s_mounts` stands for, checked against the filesystem of `leaf`.
#[inline(always)]
fn mount_at(cursor: Address, leaf: Address) -> Option<Address> {
    let mount = cursor.container(Field::MountInstance);
    (mount.follow(Field::MountSuper)? == leaf.follow(Field::DentrySuper)?).then_some(mount)
}

/// The cgroup of the process that a `/proc/<pid>` entry shows.
#[inline(always)]
fn cgroup_of_proc_entry(dentry: Address) -> Option<u64> {
    let inode = dentry.follow(Field::DentryInode)?.container(Field::ProcInodeVfs);
    let link = inode.follow(Field::ProcInodePid)?.follow(Field::PidTasks)?;
    cgroup_of_task(link.container(Field::TaskPidLinks))
}

/// The `/dev/pts` entry of the caller's controlling terminal.
#[inline(always)]
fn controlling_terminal() -> Option<Address> {
    let signal = Typed::current_task().address().follow(Field::TaskSignal)?;
    signal.follow(Field::SignalTty)?.follow(Field::TtyDriverData)
}
