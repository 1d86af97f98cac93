//! The prototype that each LSM program expects of its hook, checked against the running kernel.
//!
//! A program finds an argument by its position. Were the kernel to move one, the program could
//! still load, and would then decide on the wrong value.

use anyhow::{Context as _, Result, bail};

use super::btf::{Prototype, Types};

/// Programs as `hook(parameters)`, with types as [`drp_common::layout`] writes them. `_` is a
/// parameter of any type, and `..` is for a program that reads none. A hook returns an error number
/// unless it is marked `void`. A hook whose arguments have changed has a program for each form, and
/// the later ones add `+suffix` to its name.
const PROGRAMS: &[&str] = &[
    "bpf(..)",
    "bprm_check_security(*linux_binprm)",
    "bprm_committed_creds(..) void",
    "capable(*cred, *user_namespace, u32, u32)",
    "d_instantiate(*dentry, *inode) void",
    "file_fcntl(*file, u32, u64)",
    "file_ioctl(*file, u32, u64)",
    "file_ioctl_compat(..)",
    "file_lock(*file, u32)",
    "file_open(*file)",
    "file_receive(*file)",
    "inode_file_setattr(*dentry, _)",
    "inode_free_security(*inode) void",
    "inode_get_acl(_, *dentry, *u8)",
    "inode_getxattr(*dentry, *u8)",
    "inode_init_security_anon(*inode, *qstr, *inode)",
    "inode_listxattr(*dentry)",
    "inode_remove_acl(_, *dentry, *u8)",
    "inode_removexattr(_, *dentry, *u8)",
    "inode_set_acl(_, *dentry, *u8, _)",
    "inode_setattr(*dentry, *iattr)",
    "inode_setattr+_idmap(_, *dentry, *iattr)",
    "inode_setxattr(_, *dentry, *u8, _, _, _)",
    "ipc_permission(*kern_ipc_perm, _)",
    "key_alloc(..)",
    "key_permission(..)",
    "mmap_file(*file, u64, u64, u64)",
    "move_mount(..)",
    "msg_queue_alloc_security(*kern_ipc_perm)",
    "msg_queue_free_security(*kern_ipc_perm) void",
    "msg_queue_msgctl(*kern_ipc_perm, _)",
    "path_chmod(*path, u16)",
    "path_chown(*path, _, _)",
    "path_chroot(..)",
    "path_link(*dentry, *path, *dentry)",
    "path_mkdir(*path, *dentry, u16)",
    "path_mknod(*path, *dentry, u16, u32)",
    "path_notify(*path, _, _)",
    "path_rename(*path, *dentry, *path, *dentry, u32)",
    "path_rmdir(*path, *dentry)",
    "path_symlink(*path, *dentry, *u8)",
    "path_truncate(*path)",
    "path_unlink(*path, *dentry)",
    "perf_event_open(..)",
    "ptrace_access_check(*task_struct, u32)",
    "ptrace_traceme(*task_struct)",
    "sb_mount(..)",
    "sb_pivotroot(..)",
    "sb_umount(..)",
    "sem_alloc_security(*kern_ipc_perm)",
    "sem_free_security(*kern_ipc_perm) void",
    "sem_semctl(*kern_ipc_perm, _)",
    "shm_alloc_security(*kern_ipc_perm)",
    "shm_free_security(*kern_ipc_perm) void",
    "shm_shmctl(*kern_ipc_perm, _)",
    "socket_accept(*socket, *socket)",
    "socket_bind(*socket, _, u32)",
    "socket_connect(*socket, _, u32)",
    "socket_create(u32, u32, u32, u32)",
    "socket_listen(*socket, u32)",
    "socket_sendmsg(*socket, *msghdr, u32)",
    "syslog(..)",
    "task_alloc(*task_struct, u64)",
    "task_kill(*task_struct, _, u32, *cred)",
    "task_prlimit(*cred, *cred, u32)",
    "task_setioprio(*task_struct, u32)",
    "task_setnice(*task_struct, u32)",
    "task_setscheduler(*task_struct)",
    "unix_may_send(*socket, *socket)",
    "unix_stream_connect(*sock, *sock, *sock)",
    "uring_cmd(..)",
    "uring_override_creds(..)",
    "uring_sqpoll(..)",
    "userns_create(..)",
];

/// Hooks that a kernel may lack, each with a function that it then lacks too. If that function is
/// there, the kernel has the feature and the hook must have been renamed.
const OPTIONAL: &[(&str, &str)] = &[
    // Without these, the same actions reach `file_ioctl` and the hooks for extended attributes.
    ("file_ioctl_compat", "security_file_ioctl_compat"),
    ("inode_get_acl", "vfs_set_acl"),
    ("inode_remove_acl", "vfs_set_acl"),
    ("inode_set_acl", "vfs_set_acl"),
    // Without these, the kernel does not have the system calls.
    ("inode_file_setattr", "__x64_sys_file_setattr"),
    ("key_alloc", "key_task_permission"),
    ("key_permission", "key_task_permission"),
    ("perf_event_open", "perf_event_exit_task"),
    ("uring_cmd", "io_uring_cancel_generic"),
    ("uring_override_creds", "io_uring_cancel_generic"),
    ("uring_sqpoll", "io_uring_cancel_generic"),
];

/// One line of [`PROGRAMS`].
struct Expected {
    hook: &'static str,
    suffix: &'static str,
    parameters: &'static str,
    result: &'static str,
}

impl Expected {
    fn all() -> impl Iterator<Item = Self> {
        PROGRAMS.iter().filter_map(|line| {
            let (name, rest) = line.split_once('(')?;
            let ((hook, suffix), (parameters, result)) =
                (name.split_once('+').unwrap_or((name, "")), rest.split_once(')')?);
            let result = result.strip_prefix(' ').unwrap_or("u32");
            Some(Self { hook, suffix, parameters, result })
        })
    }

    fn accepts(&self, found: &Prototype) -> bool {
        let wanted = Vec::from_iter(self.parameters.split(", "));
        let is_same = |(wanted, found): (&&str, &String)| *wanted == "_" || wanted == found;
        found.result == self.result
            && (self.parameters == ".."
                || (wanted.len() == found.parameters.len()
                    && wanted.iter().zip(&found.parameters).all(is_same)))
    }
}

/// The hook to attach an LSM program to, or `None` if the program is not for this kernel.
pub fn hook_for(program: &str, types: &Types<'_>) -> Result<Option<&'static str>> {
    let own = Expected::all()
        .find(|expected| program.strip_prefix(expected.hook) == Some(expected.suffix))
        .with_context(|| format!("drpd knows no prototype for its program `{program}`"))?;
    let hook = own.hook;
    let Some(found) = types.prototype(&format!("bpf_lsm_{hook}")) else {
        return match OPTIONAL.iter().find(|(optional, _)| *optional == hook) {
            Some((_, feature)) if types.prototype(feature).is_none() => Ok(None),
            _ => bail!(
                "it has no hook `{hook}`, so it may be built without CONFIG_BPF_LSM, \
                 CONFIG_SECURITY_PATH or CONFIG_SECURITY_NETWORK"
            ),
        };
    };
    if own.accepts(&found) {
        Ok(Some(hook))
    } else if Expected::all().any(|other| other.hook == hook && other.accepts(&found)) {
        Ok(None)
    } else {
        bail!(
            "its hook `{hook}` takes ({}) and returns {}, where drp expects ({}) and {}",
            found.parameters.join(", "),
            found.result,
            own.parameters,
            own.result
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::btf::Writer;

    /// What becomes of `program` on a kernel with one function.
    fn with(
        function: &str,
        result: &str,
        parameters: &[&str],
        program: &str,
    ) -> Result<bool, String> {
        let mut btf = Writer::default();
        btf.function(function, result, parameters);
        let btf = btf.finish();
        let hook = hook_for(program, &Types::parse(&[&btf]).unwrap());
        hook.map(|hook| hook.is_some()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_moved_added_or_retyped_argument_is_refused() {
        let link = |result, parameters: &[&str]| {
            with("bpf_lsm_path_link", result, parameters, "path_link")
        };
        assert_eq!(link("u32", &["*dentry", "*path", "*dentry"]), Ok(true));
        assert_eq!(
            link("u32", &["*path", "*dentry", "*dentry"]).unwrap_err(),
            "its hook `path_link` takes (*path, *dentry, *dentry) and returns u32, where drp expects \
             (*dentry, *path, *dentry) and u32"
        );
        assert!(link("u32", &["*dentry", "*path", "*dentry", "u32"]).is_err());
        assert!(link("void", &["*dentry", "*path", "*dentry"]).is_err());
        assert_eq!(with("bpf_lsm_bpf", "u32", &["u32", "u8"], "bpf"), Ok(true));
    }

    #[test]
    fn a_hook_with_two_forms_gets_the_program_for_this_kernel() {
        let both = |parameters: &[&str]| {
            ["inode_setattr", "inode_setattr_idmap"]
                .map(|program| with("bpf_lsm_inode_setattr", "u32", parameters, program).ok())
        };
        assert_eq!(both(&["*dentry", "*iattr"]), [Some(true), Some(false)]);
        assert_eq!(both(&["*mnt_idmap", "*dentry", "*iattr"]), [Some(false), Some(true)]);
        assert_eq!(both(&["*dentry", "*iattr", "u32"]), [None, None]);
    }

    #[test]
    fn a_hook_may_be_missing_only_with_its_feature() {
        assert_eq!(with("other", "u32", &[], "key_alloc"), Ok(false));
        assert!(with("key_task_permission", "u32", &[], "key_alloc").is_err());
        assert!(
            with("other", "u32", &[], "file_open").unwrap_err().contains("no hook `file_open`")
        );
    }
}
