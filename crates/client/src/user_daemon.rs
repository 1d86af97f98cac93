//! Choosing between the system daemon and the user's own, and starting the latter.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt as _, OpenOptionsExt as _};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use drp_enforcer_landlock::{RuntimeDir, user_state_dir};
use drp_protocol::api::{DEFAULT_SOCKET, refusal_file};

/// Long enough for the last daemon to stop, and for a large log to be opened.
const START_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_micros(500);
/// The daemon's diagnostics are begun anew once they are longer.
const MAX_OUTPUT: u64 = 1 << 20;

/// The system daemon's socket if this host has one, and otherwise the user's.
///
/// A system daemon that is merely stopped still counts. Its sessions run on, and a revocation that went
/// to another daemon would not reach them.
pub fn default_socket() -> PathBuf {
    let system = Path::new(DEFAULT_SOCKET);
    let is_installed = || Path::new("/var/lib/drp").exists();
    let lacks_bpf = || {
        let active = fs::read_to_string("/sys/kernel/security/lsm");
        active.is_ok_and(|active| !active.trim().split(',').any(|name| name == "bpf"))
    };
    // A supervisor leads that path to its own daemon.
    if drp_enforcer_landlock::is_inside_session()
        || system.exists()
        || (is_installed() && !lacks_bpf() && !refusal_file(system).exists())
    {
        return system.to_owned();
    }
    RuntimeDir::of_user().socket()
}

/// Whether a user daemon has run before, and so may know of revocations.
pub fn has_state() -> bool {
    user_state_dir().is_ok_and(|state| state.exists())
}

/// Connects to the user daemon, and starts it first if need be. If several processes do that at once,
/// one daemon serves them all.
pub fn connect() -> Result<UnixStream> {
    let runtime = RuntimeDir::of_user();
    runtime.prepare()?;
    if let Ok(stream) = UnixStream::connect(runtime.socket()) {
        return Ok(stream);
    }
    let (output, before) = open_output()?;
    let program = executable()?;
    let mut command = Command::new(&program);
    command.args(["--user", "--on-demand"]).stdin(Stdio::null()).stdout(Stdio::null());
    command.stderr(File::options().append(true).open(&output)?);
    let mut daemon =
        command.spawn().with_context(|| format!("cannot start {}", program.display()))?;

    let began = Instant::now();
    loop {
        let failure = daemon.try_wait().ok().flatten().filter(|status| !status.success());
        if let Ok(stream) = UnixStream::connect(runtime.socket()) {
            return Ok(stream);
        } else if let Some(status) = failure {
            let said = fs::read(&output)?;
            let said = String::from_utf8_lossy(said.get(before..).unwrap_or_default());
            let cause = said.rsplit_once("drpd: ").map(|(_, cause)| cause.trim().to_owned());
            bail!(
                "the user daemon did not start: {}",
                cause.unwrap_or_else(|| format!("{status}; see {}", output.display()))
            );
        }
        ensure!(
            began.elapsed() < START_TIMEOUT,
            "the user daemon does not answer; see {}",
            output.display()
        );
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Makes the file for the daemon's diagnostics, and returns it with its length.
fn open_output() -> Result<(PathBuf, usize)> {
    let state = user_state_dir()?;
    let path = state.join("drpd.log");
    let open = || {
        DirBuilder::new().recursive(true).mode(0o700).create(&state)?;
        let file = File::options().append(true).create(true).mode(0o600).open(&path)?;
        if file.metadata()?.len() > MAX_OUTPUT {
            file.set_len(0)?;
        }
        file.metadata()
    };
    let found =
        open().with_context(|| format!("cannot write {}; set XDG_STATE_HOME", path.display()))?;
    Ok((path, found.len() as usize))
}

/// The one beside this program, which is of the same release, or else the one on `PATH`.
fn executable() -> Result<PathBuf> {
    let beside = std::env::current_exe().ok().map(|own| own.with_file_name("drpd"));
    let found = beside
        .filter(|path| path.is_file())
        .or_else(|| drp_authoring::programs::locate("drpd".as_ref()));
    found.context(
        "cannot start a user daemon: drpd is not beside this program or on PATH; install it",
    )
}
