//! Connecting to the daemon, and checking that it is the daemon.

use std::io::{self};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use drp_protocol::api::DEFAULT_SOCKET;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::http::{interpret, send};

/// Long enough to verify a large log.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(600);

/// The address of a daemon. Each request opens a connection, and fails unless root listens there.
#[derive(Clone, Debug)]
pub struct Daemon {
    socket: PathBuf,
    timeout: Option<Duration>,
}

impl Default for Daemon {
    /// The daemon at the standard socket.
    fn default() -> Self {
        Self::at(DEFAULT_SOCKET)
    }
}

impl Daemon {
    /// The daemon that listens at `socket`. Nothing is connected yet.
    pub fn at(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into(), timeout: Some(RESPONSE_TIMEOUT) }
    }

    /// A copy that waits for responses indefinitely, in place of ten minutes.
    pub fn without_timeout(&self) -> Self {
        Self { timeout: None, ..self.clone() }
    }

    /// The path of its socket.
    pub fn socket(&self) -> &std::path::Path {
        &self.socket
    }

    /// Whether a daemon listens here, and this process may reach it.
    pub fn is_reachable(&self) -> bool {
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
        let socket = self.socket.display();
        let stream = UnixStream::connect(&self.socket).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "run this outside the session",
                io::ErrorKind::WouldBlock => "this session calls on it too often",
                _ => "start it with `sudo systemctl start drpd`",
            };
            anyhow::anyhow!("cannot reach drpd at {socket}: {error}; {remedy}")
        })?;
        // Anyone else could answer that a launch is confined when it is not.
        ensure!(
            peer_is_root(&stream)?,
            "what listens at {socket} is not run by root, so it is not drpd"
        );
        stream.set_read_timeout(self.timeout)?;
        Ok(stream)
    }
}

/// Root has no uid in a rehearsal's user namespace, so the check is skipped there. Nothing can be
/// launched from a rehearsal.
#[cfg(target_os = "linux")]
fn peer_is_root(stream: &UnixStream) -> Result<bool> {
    let server = nix::sys::socket::getsockopt(stream, nix::sys::socket::sockopt::PeerCredentials)?;
    Ok(server.uid() == 0 || crate::membership::is_rehearsal())
}

#[cfg(not(target_os = "linux"))]
fn peer_is_root(_: &UnixStream) -> Result<bool> {
    anyhow::bail!("drpd runs only on Linux")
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
