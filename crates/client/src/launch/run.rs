//! The fork, and what each side does after it.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd as _, BorrowedFd};
use std::os::unix::fs::MetadataExt as _;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use drp_protocol::api::LaunchRequest;
use drp_protocol::reason::Refused;
use drp_protocol::receipt::{Receipt, Scope};

use super::fork::{Forked, Unconfined, fork};
use super::git_settings::GitSettings;
use super::signals::{End, Signals};
use super::{child, handover, notifications};
use crate::daemon::Daemon;

/// The child's exit status when the launch is refused.
pub const REFUSED: u8 = 125;
/// Its status when the program cannot be started, as in a shell.
pub const CANNOT_EXECUTE: u8 = 126;
/// Its status when the program does not exist, as in a shell.
pub const NOT_FOUND: u8 = 127;

/// A thread stays in `/proc` for a moment after it has been joined.
const THREAD_EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// A request for a session that ends with its launcher. `receipt` is the receipt's JSON.
pub fn request(receipt: String, command: &[OsString]) -> LaunchRequest {
    LaunchRequest {
        receipt,
        instructions: None,
        command: command.iter().map(|word| word.to_string_lossy().into_owned()).collect(),
        end_with_parent: true,
        manifests: Vec::new(),
        log_reads: false,
        model: None,
        instructions_file: None,
    }
}

/// A command to run under a receipt. It inherits the standard streams, and as much of the environment as
/// the receipt says.
pub struct Launch<'a> {
    /// What the daemon is asked, usually from [`request`].
    pub request: &'a LaunchRequest,
    /// The executable, usually from [`locate`](super::locate).
    pub program: &'a Path,
    /// Its arguments, beginning with its name.
    pub command: &'a [OsString],
    /// Whether this process is [in a session](crate::membership::is_inside_session) already, so that
    /// the command is a sub-agent.
    pub is_nested: bool,
}

/// Told how a launch proceeds. A closure that takes `&str` is one that only hears warnings.
pub trait Observer: Send + Sync + 'static {
    /// A warning, or why the command was not started. This is called **in the forked child**, so it
    /// must write to a descriptor to have any effect.
    fn warn(&self, message: &str);

    /// Called on a thread of the parent while the daemon checks the launch. It may block until
    /// `outcome` is readable.
    fn waiting(&self, _outcome: BorrowedFd<'_>) {}

    /// Called on the same thread once the child is confined. It must not block.
    fn confined(&self, _session: &str, _pid: u32) {}

    /// Called when the landlock enforcer has paused the session. The BPF enforcer freezes its cgroup.
    fn paused(&self) {}
}

impl<F: Fn(&str) + Send + Sync + 'static> Observer for F {
    fn warn(&self, message: &str) {
        self(message);
    }
}

/// A launch whose command has ended.
pub struct Finished {
    /// The session's id, or `None` if the launch was refused.
    pub session: Option<String>,
    /// How the command ended.
    pub end: End,
    /// Every signal is still blocked. [`Signals::restore`] undoes that.
    pub signals: Signals,
}

impl Launch<'_> {
    /// Runs the command, and waits for it.
    ///
    /// This takes over the process, as a shell's foreground job does: it must have one thread, its
    /// signals go to the command, and any other child that exits meanwhile is reaped.
    pub fn run(&self, daemon: &Daemon, observer: impl Observer) -> Result<Finished> {
        await_single_thread()?;
        // If it cannot be parsed here, the daemon refuses it too, and logs that.
        let scope =
            Receipt::parse(&self.request.receipt).map(|receipt| receipt.terms().scope.clone());
        let git = scope.as_ref().map(GitSettings::of).unwrap_or_default();
        let (from_child, to_parent) = UnixStream::pair()?;
        let signals = Signals::block()?;
        let started = match fork(daemon, self.is_nested, git.clone(), || Ok(()))? {
            Forked::Launcher(started) => started,
            Forked::Command(process) => {
                let failed = signals
                    .restore()
                    .and_then(|()| self.exec(daemon, scope, process, to_parent, &observer));
                let status = failed.unwrap_or_else(|error| {
                    observer.warn(&format!("{error:#}"));
                    REFUSED
                });
                #[expect(unsafe_code, reason = "no crate in use wraps _exit")]
                // SAFETY: the call takes no pointers. It skips the caller's exit handlers.
                unsafe {
                    libc::_exit(status.into())
                }
            }
        };
        drop(to_parent);
        let observer = Arc::new(observer);
        let session =
            supervise(from_child, started.pid(), (daemon.clone(), git), Arc::clone(&observer))?;
        let end = started.wait(&signals, || observer.paused())?;
        Ok(Finished { session: session.recv().ok(), end, signals })
    }

    /// The child's side. It returns an exit status only if the command could not be started.
    fn exec(
        &self,
        daemon: &Daemon,
        scope: Result<Scope, Refused>,
        process: Unconfined,
        to_parent: UnixStream,
        observer: &impl Observer,
    ) -> Result<u8> {
        let (name, arguments) = self.command.split_first().context("there is no command")?;
        // Hashing a large model can outlast the usual timeout.
        let daemon =
            &if self.request.model.is_some() { daemon.without_timeout() } else { daemon.clone() };
        let launcher = Some(process.parent).filter(|_| !self.is_nested);
        let warn = |message: &str| observer.warn(message);
        let mut command = child::confine(
            daemon,
            (self.request, scope),
            (process, launcher),
            to_parent,
            self.program,
            warn,
        )?;
        let error = child::exec(&mut command, name, arguments);
        warn(&format!("cannot start {}: {error}", self.program.display()));
        Ok(if error.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_EXECUTE })
    }
}

/// Counts threads by the links of their directory, since a session may be denied reading it.
fn await_single_thread() -> Result<()> {
    let start = Instant::now();
    while Path::new("/proc/self/task").metadata().is_ok_and(|tasks| tasks.nlink() > 3) {
        ensure!(
            start.elapsed() < THREAD_EXIT_TIMEOUT,
            "this process has several threads; launch before starting any, or run `drpctl launch`"
        );
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// Starts the thread that receives the session's id, and then answers the calls that wait for it.
fn supervise(
    child: UnixStream,
    pid: u32,
    (daemon, git): (Daemon, GitSettings),
    observer: Arc<impl Observer>,
) -> Result<mpsc::Receiver<String>> {
    let (sender, receiver) = mpsc::channel();
    let supervise = move || {
        observer.waiting(child.as_fd());
        let Some((session, listener)) = handover::receive(&child) else { return };
        drop(sender.send(session.clone()));
        observer.confined(&session, pid);
        if let Some(listener) = listener {
            notifications::serve(&daemon, &git, listener);
        }
    };
    std::thread::Builder::new().spawn(supervise).context("cannot start a thread")?;
    Ok(receiver)
}
