//! Where the kernel keeps the fields that the hooks read.
//!
//! Rust has no CO-RE, so the daemon looks each field up in the running kernel's BTF and passes
//! the offsets as read-only data, which the verifier treats as constants.

macro_rules! fields {
    ($($name:ident = $($path:literal)|+,)*) => {
        /// A field of a kernel structure: an index into the table of offsets.
        #[derive(Clone, Copy, Debug)]
        pub enum Field {
            $($(#[doc = concat!("`", $path, "`")])+ $name,)*
        }

        /// For each [`Field`], the paths that it has had in different kernels.
        pub const PATHS: &[&[&str]] = &[$(&[$($path),+],)*];
    };
}

fields! {
    BprmFile = "linux_binprm.file",
    CgroupNode = "cgroup.kn",
    CssSetCgroup = "css_set.dfl_cgrp",
    DentryHashed = "dentry.d_hash.pprev",
    // Where a dentry keeps a short name.
    DentryInline = "dentry.d_iname" | "dentry.d_shortname",
    DentryInode = "dentry.d_inode",
    DentryName = "dentry.d_name",
    DentryParent = "dentry.d_parent",
    DentrySeq = "dentry.d_seq",
    DentrySuper = "dentry.d_sb",
    FileFlags = "file.f_flags",
    FileInode = "file.f_inode",
    FileMode = "file.f_mode",
    FilePath = "file.f_path",
    FilePrivate = "file.private_data",
    FsRoot = "fs_struct.root",
    IattrValid = "iattr.ia_valid",
    InodeLinks = "inode.i_nlink",
    InodeMode = "inode.i_mode",
    InodeSuper = "inode.i_sb",
    InodeWriters = "inode.i_writecount",
    KernfsId = "kernfs_node.id",
    MmExeFile = "mm_struct.exe_file",
    // A list of mounts once pointed into each mount; newer kernels point at its start.
    MountInstance = "mount.mnt_instance" | "mount",
    MountNamespace = "mount.mnt_ns",
    MountParent = "mount.mnt_parent",
    MountPoint = "mount.mnt_mountpoint",
    MountRoot = "mount.mnt.mnt_root",
    MountSibling = "mount.mnt_instance" | "mount.mnt_next_for_sb",
    MountSuper = "mount.mnt.mnt_sb",
    MountVfs = "mount.mnt",
    MsgName = "msghdr.msg_name",
    NsproxyMounts = "nsproxy.mnt_ns",
    PathDentry = "path.dentry",
    PathMount = "path.mnt",
    PidTasks = "pid.tasks",
    ProcInodePid = "proc_inode.pid",
    ProcInodeVfs = "proc_inode.vfs_inode",
    SignalTty = "signal_struct.tty",
    SockAddress4 = "sock.__sk_common.skc_rcv_saddr",
    SockAddress6 = "sock.__sk_common.skc_v6_rcv_saddr",
    SockCgroup = "sock.sk_cgrp_data.cgroup",
    SockFamily = "sock.__sk_common.skc_family",
    SockPort = "sock.__sk_common.skc_num",
    SockType = "sock.sk_type",
    SocketFile = "socket.file",
    SocketSock = "socket.sk",
    SuperDevice = "super_block.s_dev",
    SuperFlags = "super_block.s_flags",
    SuperMagic = "super_block.s_magic",
    SuperMounts = "super_block.s_mounts",
    TaskCgroups = "task_struct.cgroups",
    TaskCred = "task_struct.cred",
    TaskFs = "task_struct.fs",
    TaskMm = "task_struct.mm",
    TaskNsproxy = "task_struct.nsproxy",
    TaskPidLinks = "task_struct.pid_links",
    TaskRealCred = "task_struct.real_cred",
    TaskSignal = "task_struct.signal",
    TtyDriverData = "tty_struct.driver_data",
    UnixPath = "unix_sock.path",
    VfsmountRoot = "vfsmount.mnt_root",
}

/// The offset of each [`Field`], in bytes.
pub type Offsets = [u32; PATHS.len()];
