//! The kernel's fields that the hooks read, each with the type that they read it as.
//!
//! Rust has no CO-RE, so the daemon looks each field up in the running kernel's BTF, refuses the
//! kernel if the type differs, and passes the offsets as read-only data, which the verifier treats
//! as constants.
//!
//! A field is written `structure.member: type`. In a type, `u32` is any integer of that width,
//! `*name` a pointer, `[type]` an array, and a bare name a structure.

macro_rules! fields {
    ($(#[$doc:meta])* $kind:ident, $table:ident { $($name:ident = $first:literal $(| $other:literal)*,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug)]
        pub enum $kind {
            $(#[doc = concat!("`", $first, "`")] $name,)*
        }

        impl $kind {
            /// Its size in bytes, if it is an integer or a pointer.
            #[inline(always)]
            pub const fn size(self) -> Option<usize> {
                match self {
                    $(Self::$name => const { scalar_size($first) },)*
                }
            }
        }

        #[doc = concat!("For each [`", stringify!($kind), "`], the forms that it has had in different kernels.")]
        pub const $table: &[&[&str]] = &[$(&[$first $(, $other)*],)*];
    };
}

fields! {
    /// A field of a kernel structure: an index into the table of offsets.
    Field, FIELDS {
        BprmFile = "linux_binprm.file: *file",
        CgroupNode = "cgroup.kn: *kernfs_node",
        CredNamespace = "cred.user_ns: *user_namespace",
        CssSetCgroup = "css_set.dfl_cgrp: *cgroup",
        DentryHashed = "dentry.d_hash.pprev: **hlist_bl_node",
        // Where a dentry keeps a short name.
        DentryInline = "dentry.d_iname: [u8]" | "dentry.d_shortname.string: [u8]",
        DentryInode = "dentry.d_inode: *inode",
        DentryName = "dentry.d_name: qstr",
        DentryParent = "dentry.d_parent: *dentry",
        DentrySeq = "dentry.d_seq.seqcount.sequence: u32",
        DentrySuper = "dentry.d_sb: *super_block",
        FdtableFiles = "fdtable.fd: **file",
        FileFlags = "file.f_flags: u32",
        FileInode = "file.f_inode: *inode",
        FileMode = "file.f_mode: u32",
        FilePath = "file.f_path: path",
        FilePrivate = "file.private_data: *void",
        FilesTable = "files_struct.fdt: *fdtable",
        FsRoot = "fs_struct.root: path",
        IattrValid = "iattr.ia_valid: u32",
        InodeGeneration = "inode.i_generation: u32",
        InodeLinks = "inode.i_nlink: u32",
        InodeMode = "inode.i_mode: u16",
        InodeNumber = "inode.i_ino: u64",
        InodePrivate = "inode.i_private: *void",
        InodeSuper = "inode.i_sb: *super_block",
        InodeWriters = "inode.i_writecount.counter: u32",
        KernfsId = "kernfs_node.id: u64",
        MmExeFile = "mm_struct.exe_file: *file",
        // Where a filesystem's list of mounts points: into each mount, or in newer kernels at its start.
        MountInstance = "mount.mnt_instance: list_head" | "mount: mount",
        MountNamespace = "mount.mnt_ns: *mnt_namespace",
        MountParent = "mount.mnt_parent: *mount",
        MountPoint = "mount.mnt_mountpoint: *dentry",
        MountRoot = "mount.mnt.mnt_root: *dentry",
        MountSibling = "mount.mnt_instance.next: *list_head" | "mount.mnt_next_for_sb: *mount",
        MountSuper = "mount.mnt.mnt_sb: *super_block",
        MountVfs = "mount.mnt: vfsmount",
        MsgName = "msghdr.msg_name: *void",
        NsproxyMounts = "nsproxy.mnt_ns: *mnt_namespace",
        PathDentry = "path.dentry: *dentry",
        PathMount = "path.mnt: *vfsmount",
        PidLevel = "pid.level: u32",
        PidNumbers = "pid.numbers: [upid]",
        PidTasks = "pid.tasks: [hlist_head]",
        ProcInodePid = "proc_inode.pid: *pid",
        ProcInodeVfs = "proc_inode.vfs_inode: inode",
        QstrName = "qstr.name: *u8",
        RegistersCall = "pt_regs.orig_ax: u64",
        SignalTty = "signal_struct.tty: *tty_struct",
        SockAddress4 = "sock.__sk_common.skc_rcv_saddr: u32",
        SockAddress6 = "sock.__sk_common.skc_v6_rcv_saddr: in6_addr",
        SockCgroup = "sock.sk_cgrp_data.cgroup: *cgroup",
        SockFamily = "sock.__sk_common.skc_family: u16",
        SockPort = "sock.__sk_common.skc_num: u16",
        SockState = "sock.__sk_common.skc_state: u8",
        SockType = "sock.sk_type: u16",
        SocketFile = "socket.file: *file",
        SocketSock = "socket.sk: *sock",
        SuperDevice = "super_block.s_dev: u32",
        SuperFlags = "super_block.s_flags: u64",
        SuperMagic = "super_block.s_magic: u64",
        SuperMounts = "super_block.s_mounts.next: *list_head" | "super_block.s_mounts: *mount",
        TaskCgroups = "task_struct.cgroups: *css_set",
        TaskCred = "task_struct.cred: *cred",
        TaskFiles = "task_struct.files: *files_struct",
        TaskFlags = "task_struct.flags: u32",
        TaskFs = "task_struct.fs: *fs_struct",
        TaskLeader = "task_struct.group_leader: *task_struct",
        TaskMm = "task_struct.mm: *mm_struct",
        TaskNsproxy = "task_struct.nsproxy: *nsproxy",
        TaskPid = "task_struct.thread_pid: *pid",
        TaskPidLinks = "task_struct.pid_links: [hlist_node]",
        TaskRealCred = "task_struct.real_cred: *cred",
        TaskSignal = "task_struct.signal: *signal_struct",
        TtyDriverData = "tty_struct.driver_data: *void",
        UnixPath = "unix_sock.path: path",
        VfsmountRoot = "vfsmount.mnt_root: *dentry",
    }
}

fields! {
    /// A field of a filesystem that may be a module, and so may be loaded after the programs. It is
    /// an index into a map whose values are the offset plus one, or zero while that is not known.
    ModuleField, MODULE_FIELDS {
        BtrfsInode = "btrfs_inode.vfs_inode: inode",
        BtrfsRoot = "btrfs_inode.root: *btrfs_root",
        OverlayInode = "ovl_inode.vfs_inode: inode",
        OverlayUpper = "ovl_inode.__upperdentry: *dentry",
    }
}

/// The module that has each of [`MODULE_FIELDS`], which is also the name of its filesystem.
pub const MODULES: [&str; MODULE_FIELDS.len()] = ["btrfs", "btrfs", "overlay", "overlay"];

/// Members of small structures that the hooks read whole, with the offsets that they must have.
pub const FIXED_OFFSETS: &[(&str, u32)] = &[
    ("hlist_head.first: *hlist_node", 0),
    ("path.mnt: *vfsmount", 0),
    ("path.dentry: *dentry", 8),
    ("qstr.len: u32", 4),
    ("qstr.name: *u8", 8),
    ("unix_sock.sk: sock", 0),
    ("upid.nr: u32", 0),
];

/// The size that a `struct upid` must have.
pub const UPID_SIZE: u32 = 16;

/// The offset of each [`Field`], in bytes.
pub type Offsets = [u32; FIELDS.len()];

const fn scalar_size(field: &str) -> Option<usize> {
    let mut rest = field.as_bytes();
    loop {
        match rest {
            [b' ', b'*', ..] | b" u64" => return Some(8),
            b" u32" => return Some(4),
            b" u16" => return Some(2),
            b" u8" => return Some(1),
            [] | [b' ', ..] => return None,
            [_, after @ ..] => rest = after,
        }
    }
}
