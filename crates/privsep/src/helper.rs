//! Starting a helper process, and being one.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd as _, OwnedFd};
use std::os::unix::process::CommandExt as _;
use std::process::{Child, Command, Stdio};

use anyhow::{Context as _, Result, ensure};
use landlock::{ABI, AccessFs, Ruleset, RulesetAttr as _};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, getppid, setsid};

use crate::account::{Account, drop_capabilities};
use crate::channel::{Channel, Message};
use crate::{seccomp, syscalls};

/// What a helper does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Serves the API, and holds the keys and the log.
    Core,
    /// Carries sessions' DNS questions and connections.
    Relay,
    /// Makes the relay's sockets inside one session's cgroup.
    SocketMaker,
    /// Measures and watches one user's model files, as that user.
    FileReader,
}

impl Role {
    const ALL: [Self; 4] = [Self::Core, Self::Relay, Self::SocketMaker, Self::FileReader];

    /// The role that this argument to `drpd` asks for.
    pub fn of_argument(argument: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|role| role.argument() == argument)
    }

    fn argument(self) -> &'static str {
        match self {
            Self::Core => "--core",
            Self::Relay => "--relay",
            Self::SocketMaker => "--make-sockets",
            Self::FileReader => "--read-files",
        }
    }

    /// What `top` shows. `pkill drpd` does not match it, and so stops the daemon in order.
    fn name(self) -> &'static CStr {
        match self {
            Self::Core => c"drp-core",
            Self::Relay => c"drp-relay",
            Self::SocketMaker => c"drp-sockets",
            Self::FileReader => c"drp-reader",
        }
    }

    fn allowed_calls(self, is_rootless: bool) -> syscalls::List {
        match self {
            Self::Core => syscalls::CORE,
            Self::Relay if is_rootless => syscalls::ROOTLESS_RELAY,
            Self::Relay => syscalls::RELAY,
            Self::SocketMaker => syscalls::SOCKET_MAKER,
            Self::FileReader => syscalls::FILE_READER,
        }
    }

    /// Whether it goes on serving sessions while the system daemon restarts.
    fn outlives_daemon(self) -> bool {
        matches!(self, Self::Relay | Self::SocketMaker)
    }
}

/// Starts a helper, and sends it `setup`. The kernel kills most helpers when the calling *thread*
/// ends, so call this from the main thread. With no `account`, the helper stays the caller's user.
pub fn spawn(
    role: Role,
    account: Option<&Account>,
    mut setup: Message,
) -> io::Result<(Child, Channel)> {
    let (ours, theirs) = Channel::pair()?;
    let mut command = Command::new("/proc/self/exe");
    command.arg0("drpd").arg(role.argument()).stdin(OwnedFd::from(theirs)).stdout(Stdio::null());
    match role {
        // Its HTTP client and its allocator take settings from the environment.
        Role::Core => command.env_remove("NOTIFY_SOCKET"),
        Role::Relay => command.env_clear(),
        Role::SocketMaker | Role::FileReader => command.env_clear().stderr(Stdio::null()),
    };
    let child = command.spawn()?;
    drop(command);
    setup.bytes = borsh::to_vec(&(account, std::process::id(), setup.bytes))?;
    ours.send(&setup).map(|()| (child, ours))
}

/// A helper that has just started, and is still root.
pub struct Helper {
    role: Role,
    parent: Pid,
    channel: Channel,
    /// Who it is to become. A user daemon's helpers stay who they are.
    pub account: Option<Account>,
    /// What it was sent.
    pub setup: Message,
}

impl Helper {
    /// Reads the setup from standard input.
    pub fn start(role: Role) -> Result<Self> {
        let channel = Channel::from(io::stdin().as_fd().try_clone_to_owned()?);
        let mut setup = channel.receive().context("only drpd itself starts this process")?;
        let (account, parent, bytes): (Option<Account>, i32, Vec<u8>) =
            borsh::from_slice(&setup.bytes)?;
        setup.bytes = bytes;
        // It has no terminal to type into, and the terminal's signals go to the root process alone.
        setsid()?;
        prctl::set_name(role.name())?;
        SigSet::empty().thread_set_mask()?;
        Ok(Self { role, parent: Pid::from_raw(parent), channel, account, setup })
    }

    /// Gives up root and every system call that its role does not need. Returns its channel.
    pub fn drop_privileges(self) -> Result<Channel> {
        self.account.as_ref().map_or_else(drop_capabilities, Account::assume)?;
        std::env::set_current_dir("/")?;
        if !self.role.outlives_daemon() || self.account.is_none() {
            // A change of user clears this, so it comes after.
            prctl::set_pdeathsig(Signal::SIGKILL)?;
            ensure!(getppid() == self.parent, "the root process has ended");
        }
        if self.role == Role::FileReader {
            // For a caller who is root, it is root too. Seccomp cannot see the flags of `openat2`.
            let writing = Ruleset::default().handle_access(AccessFs::from_write(ABI::V3))?;
            writing.create()?.restrict_self().context("cannot give up writing")?;
        }
        seccomp::allow_only(self.role.allowed_calls(self.account.is_none()))?;
        Ok(self.channel)
    }
}
