//! Starting a supervisor, and under it the process that is to be confined.
//!
//! The supervisor must be an ancestor of every process of the session, since Yama lets only an ancestor
//! read a process's memory. So it forks the command, and adopts the session's orphans.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use drp_privsep::{Channel, drop_capabilities};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{socket_acceptconn, socket_domain, socket_type};
use rustix::net::{AddressFamily, SocketType};
use rustix::process::{Resource, Rlimit, getpid, getrlimit, set_child_subreaper, setrlimit};
use rustix::stdio::{stderr, stdin, stdout};

use crate::orders::{self, Progress};
use crate::proc::{self, Process};
use crate::runtime_dir::RuntimeDir;
use crate::steering::FileSteering;
pub use crate::supervisor::RenameStandIn;
use crate::supervisor::{self, ApiSocket, Setup};
use crate::sys::notify::Listener;
use crate::sys::process as sys;
use crate::{domain, requirements, tag};

/// Which process [`fork`] has returned in.
pub enum Side {
    /// The one that called it.
    Launcher(Supervised),
    /// The supervisor's child. It is not confined yet.
    Command(Confinement),
}

/// The launcher's hold on the command. The command is killed when this is dropped.
pub struct Supervised {
    command: Process,
    supervisor: Channel,
}

impl Supervised {
    /// The command's process id.
    pub fn pid(&self) -> i32 {
        self.command.pid
    }

    /// Sends the command a signal, unless it has ended.
    pub fn signal(&self, number: i32) {
        let _ = sys::signal_pidfd(self.command.pidfd.as_fd(), number);
    }

    /// Waits until the command stops or ends, and returns its status as `wait` does, or `None` if the
    /// daemon has paused it. If the supervisor is killed, so is the command.
    pub fn next_status(&self) -> Option<i32> {
        match orders::receive(&self.supervisor) {
            Ok((Progress::Changed(status), _)) => Some(status),
            Ok((Progress::Paused, _)) => None,
            _ => {
                self.signal(libc::SIGKILL);
                Some(libc::SIGKILL)
            }
        }
    }
}

impl AsFd for Supervised {
    /// It becomes readable when [`Self::next_status`] has something to say.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.supervisor.as_fd()
    }
}

/// The command's connection to its supervisor.
pub struct Confinement {
    channel: Channel,
    /// The supervisor's process id.
    pub supervisor: i32,
}

impl Confinement {
    /// Confines this process, which the daemon must have enrolled. It must have one thread.
    pub fn apply(self) -> Result<()> {
        let mut waiting = [PollFd::new(&self.channel, PollFlags::IN)];
        let is_enrolled = poll(&mut waiting, Some(&Timespec::default())) == Ok(1);
        ensure!(is_enrolled, "the daemon gave the supervisor no rules, so it is not a user daemon");
        self.channel.receive().context("the supervisor has ended")?;

        // Under the filter, `sendmsg` would wait for the supervisor. So a thread that was started
        // before it sends the listener.
        let (sender, receiver) = mpsc::channel::<OwnedFd>();
        let send = move || anyhow::Ok(orders::send(&self.channel, &(), Some(receiver.recv()?))?);
        let sending = std::thread::Builder::new().spawn(send)?;
        domain::confine()?;
        let listener =
            Listener::install(&supervisor::filter()).map_err(requirements::no_listener)?;
        sender.send(listener.into())?;
        sending.join().map_err(|_| anyhow!("cannot reach the supervisor"))?
    }
}

/// Starts a supervisor, which runs `prepare` and then forks the command's process. This returns twice,
/// and never in the supervisor. The caller must have one thread, and should have every signal blocked.
/// It should have [checked the host](requirements::check), which gives better errors than a failure here.
///
/// The session's connections to `system_socket` go to its user daemon instead.
pub fn fork(
    runtime: &RuntimeDir,
    system_socket: &'static str,
    rename_stand_in: RenameStandIn,
    prepare: impl FnOnce() -> Result<()>,
) -> Result<Side> {
    check_standard_streams()?;
    let (to_supervisor, to_launcher) = Channel::pair()?;
    if sys::fork().context("cannot start a process")?.is_some() {
        drop(to_launcher);
        return match orders::receive(&to_supervisor).context("the supervisor has ended")? {
            (Progress::Forked(pid), Some(pidfd)) => Ok(Side::Launcher(Supervised {
                command: Process { pid, pidfd },
                supervisor: to_supervisor,
            })),
            (Progress::Failed(why), _) => bail!(why),
            _ => bail!("the supervisor cannot be understood"),
        };
    }
    drop(to_supervisor);
    match become_supervisor(runtime, system_socket, &to_launcher, rename_stand_in, prepare) {
        Ok(Some(confinement)) => return Ok(Side::Command(confinement)),
        Ok(None) => {}
        Err(error) => {
            drop(orders::send(&to_launcher, &Progress::Failed(format!("{error:#}")), None))
        }
    }
    sys::exit(0)
}

/// Returns in the command's process at once, and in the supervisor when the session is over.
fn become_supervisor(
    runtime: &RuntimeDir,
    system_socket: &'static str,
    launcher: &Channel,
    rename_stand_in: RenameStandIn,
    prepare: impl FnOnce() -> Result<()>,
) -> Result<Option<Confinement>> {
    let inherited = sys::Inherited::except(launcher.as_fd(), proc::numbers_in("/proc/self/fd")?);
    let reach = || anyhow::Ok(UnixStream::connect(runtime.supervisors_socket())?);
    let daemon = Channel::from(OwnedFd::from(reach().context("cannot reach the user daemon")?));
    let (from_supervisor, reports) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC)?;
    // A user who has many pipes gets the default size.
    let _ = rustix::pipe::fcntl_setpipe_size(&reports, orders::REPORTS_BYTES);
    orders::send(&daemon, &orders::VERSION, Some(from_supervisor))?;
    let api =
        ApiSocket::open(runtime.socket(), system_socket).context("cannot reach the user daemon")?;
    let steering = FileSteering::open(runtime)?;
    let rename_lock = std::fs::File::open(runtime.private())?;

    prepare()?;
    drop_capabilities()?;
    domain::isolate()?;
    set_child_subreaper(Some(getpid()))?;
    let ((to_command, channel), supervisor) = (Channel::pair()?, getpid().as_raw_pid());
    let Some(pid) = sys::fork().context("cannot start a process")? else {
        // Wait until the supervisor has tagged itself, or the daemon would take it for the launcher.
        if channel.receive().is_err() {
            sys::exit(1);
        }
        return Ok(Some(Confinement { channel, supervisor }));
    };
    drop(channel);

    // Only now, since the command must call the daemon from outside any sandbox.
    tag::set(0, tag::SUPERVISOR)?;
    orders::send(&to_command, &(), None)?;
    let command = Process::open(pid)?;
    orders::send(launcher, &Progress::Forked(pid), Some(command.pidfd.try_clone()?))?;
    // Whoever reads the launcher's output must not wait for this process.
    inherited.close()?;
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    let setup =
        Setup { command, to_command, daemon, reports, steering, rename_lock, rename_stand_in, api };
    supervisor::run(setup, launcher).map(|()| None)
}

/// The kernel would let the session send anywhere through a datagram socket, and accept on a listener.
fn check_standard_streams() -> Result<()> {
    for (number, stream) in [stdin(), stdout(), stderr()].into_iter().enumerate() {
        let Ok(kind) = socket_type(stream) else { continue };
        ensure!(
            (kind == SocketType::STREAM || socket_domain(stream) == Ok(AddressFamily::UNIX))
                && kind != SocketType::DGRAM
                && socket_acceptconn(stream) == Ok(false),
            "descriptor {number} is a datagram or listening socket, which the landlock enforcer cannot \
             hold to the scope; redirect it"
        );
    }
    Ok(())
}
