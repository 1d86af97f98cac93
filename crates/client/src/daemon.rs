//! Connecting to the daemon, and checking that it is the daemon.

use std::io::{self};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::http::{interpret, send};

/// Long enough to verify a large log.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(600);

/// The address of a daemon. Each request opens a connection, and fails unless root listens there or it
/// is this user's own daemon. That one is started when it is needed.
#[derive(Clone, Debug)]
pub struct Daemon {
    socket: PathBuf,
    timeout: Option<Duration>,
}

impl Default for Daemon {
    /// The system daemon if this host has one, and otherwise this user's own.
    fn default() -> Self {
        #[cfg(target_os = "linux")]
        return Self::at(crate::user_daemon::default_socket());
        #[cfg(not(target_os = "linux"))]
        Self::at(drp_protocol::api::DEFAULT_SOCKET)
    }
}

impl Daemon {
    /// The daemon that listens at `socket`. Nothing is connected yet.
    pub fn at(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into(), timeout: Some(RESPONSE_TIMEOUT) }
    }

    /// This user's own daemon, whether or not the host has a system daemon.
    #[cfg(target_os = "linux")]
    pub fn of_user() -> Self {
        Self::at(drp_enforcer_landlock::RuntimeDir::of_user().socket())
    }

    /// A copy that waits for responses indefinitely, in place of ten minutes.
    pub fn without_timeout(&self) -> Self {
        Self { timeout: None, ..self.clone() }
    }

    /// The path of its socket.
    pub fn socket(&self) -> &std::path::Path {
        &self.socket
    }

    /// The path that a receipt must grant, for its session to reach this daemon. A user daemon's sessions
    /// find it at the system daemon's.
    pub fn socket_in_sessions(&self) -> &std::path::Path {
        if self.is_users() { drp_protocol::api::DEFAULT_SOCKET.as_ref() } else { &self.socket }
    }

    /// Whether this is the user's own daemon, which has the landlock enforcer.
    pub fn is_users(&self) -> bool {
        #[cfg(target_os = "linux")]
        return self.socket == drp_enforcer_landlock::RuntimeDir::of_user().socket();
        #[cfg(not(target_os = "linux"))]
        false
    }

    /// Whether this process starts the daemon if it is not running.
    #[cfg(target_os = "linux")]
    fn starts_on_demand(&self) -> bool {
        self.is_users() && !crate::membership::is_inside_session()
    }

    /// Whether a daemon listens here, and this process may reach it. A user daemon that has run before is
    /// started again.
    pub fn is_reachable(&self) -> bool {
        #[cfg(target_os = "linux")]
        if self.starts_on_demand() && crate::user_daemon::has_state() {
            return self.connect().is_ok();
        }
        UnixStream::connect(&self.socket).is_ok()
    }

    /// A refusal by the daemon is an error that holds a `Refused`.
    pub(crate) fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.exchange("GET", route, &[])
    }

    pub(crate) fn post<T: DeserializeOwned>(&self, route: &str, body: impl Serialize) -> Result<T> {
        self.exchange("POST", route, &serde_json::to_vec(&body)?)
    }

    fn exchange<T: DeserializeOwned>(&self, method: &str, route: &str, body: &[u8]) -> Result<T> {
        interpret(send(&self.connect()?, method, route, body))
    }

    pub(crate) fn connect(&self) -> Result<UnixStream> {
        let stream = self.open()?;
        // Anyone else could answer that a launch is confined when it is not.
        ensure!(
            self.is_believed(&stream)?,
            "what listens at {} is not run by root and is not your user daemon, so it is not drpd",
            self.socket.display()
        );
        stream.set_read_timeout(self.timeout)?;
        Ok(stream)
    }

    fn open(&self) -> Result<UnixStream> {
        #[cfg(target_os = "linux")]
        if self.starts_on_demand() {
            return crate::user_daemon::connect();
        }
        let socket = self.socket.display();
        UnixStream::connect(&self.socket).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "run this outside the session",
                io::ErrorKind::WouldBlock => "this session calls on it too often",
                _ => "start it with `sudo systemctl start drpd`",
            };
            anyhow::anyhow!("cannot reach drpd at {socket}: {error}; {remedy}")
        })
    }

    /// Root has no uid in a rehearsal's user namespace, so the check is skipped there. Nothing can be
    /// launched from a rehearsal.
    #[cfg(target_os = "linux")]
    fn is_believed(&self, stream: &UnixStream) -> Result<bool> {
        let server =
            nix::sys::socket::getsockopt(stream, nix::sys::socket::sockopt::PeerCredentials)?;
        let may_be_own = self.is_users() || drp_enforcer_landlock::is_inside_session();
        Ok(server.uid() == 0
            || (may_be_own && server.uid() == nix::unistd::geteuid().as_raw())
            || crate::membership::is_rehearsal())
    }

    #[cfg(not(target_os = "linux"))]
    fn is_believed(&self, _: &UnixStream) -> Result<bool> {
        anyhow::bail!("drpd runs only on Linux")
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::os::unix::net::UnixListener;

    use super::*;

    #[test]
    fn only_a_server_that_root_runs_is_believed() {
        let directory = tempfile::TempDir::new().unwrap();
        let daemon = Daemon::at(directory.path().join("socket"));
        let _listener = UnixListener::bind(daemon.socket()).unwrap();
        match daemon.connect() {
            Ok(_) => assert!(nix::unistd::geteuid().is_root()),
            Err(error) => assert!(error.to_string().contains("is not run by root"), "{error}"),
        }
    }
}
