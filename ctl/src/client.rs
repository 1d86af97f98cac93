//! The client of the daemon's API: one request a connection, and no threads, because a process
//! can be confined only while it has one.

use std::io::{self, Read as _, Write as _};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use drp_protocol::api::LogQuery;
use drp_protocol::log::Record;
use drp_protocol::reason::Refused;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Long enough to verify a large log.
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Daemon {
    socket: PathBuf,
    patience: Option<Duration>,
}

impl Daemon {
    pub fn at(socket: PathBuf) -> Self {
        Self { socket, patience: Some(PATIENCE) }
    }

    /// One that waits for an answer without limit.
    pub fn patient(&self) -> Self {
        Self { patience: None, ..self.clone() }
    }

    /// Whether a daemon listens here, and this process may reach it.
    pub fn is_reachable(&self) -> bool {
        UnixStream::connect(&self.socket).is_ok()
    }

    /// A refusal by the daemon is an error that holds a [`Refused`].
    pub fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.exchange("GET", route, &[])
    }

    pub fn post<T: DeserializeOwned>(&self, route: &str, body: impl Serialize) -> Result<T> {
        self.exchange("POST", route, &serde_json::to_vec(&body)?)
    }

    /// One page of the log.
    pub fn log(&self, query: &LogQuery) -> Result<Vec<Record>> {
        let receipt = query.receipt.iter().map(|receipt| format!("&receipt={receipt}"));
        let session = query.session.iter().map(|session| format!("&session={session}"));
        self.get(&format!(
            "/v1/log?from={}{}",
            query.from,
            receipt.chain(session).collect::<String>()
        ))
    }

    fn exchange<T: DeserializeOwned>(&self, method: &str, route: &str, body: &[u8]) -> Result<T> {
        let reply = self.send(method, route, body)?;
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut response = httparse::Response::new(&mut headers);
        let Ok(httparse::Status::Complete(head)) = response.parse(&reply) else {
            bail!("drpd closed the connection without an answer; see `journalctl -u drpd`");
        };
        let unreadable =
            "drpd's answer cannot be read; install drpd and drpctl of the same release";
        if response.code == Some(200) {
            serde_json::from_slice(&reply[head..]).context(unreadable)
        } else {
            Err(serde_json::from_slice::<Refused>(&reply[head..]).context(unreadable)?.into())
        }
    }

    fn send(&self, method: &str, route: &str, body: &[u8]) -> Result<Vec<u8>> {
        let socket = self.socket.display();
        let mut stream = UnixStream::connect(&self.socket).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "run this outside the session",
                io::ErrorKind::WouldBlock => "this session calls on it too often",
                _ => "start it with `sudo systemctl start drpd`",
            };
            anyhow::anyhow!("cannot reach drpd at {socket}: {error}; {remedy}")
        })?;
        // Anyone else could answer that a launch is confined when it is not.
        ensure!(
            server_uid(&stream)? == 0,
            "what listens at {socket} is not run by root, so it is not drpd"
        );

        let head = format!(
            "{method} {route} HTTP/1.1\r\nHost: drpd\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        let mut reply = Vec::new();
        stream.set_read_timeout(self.patience)?;
        let sent = stream.write_all(&[head.as_bytes(), body].concat());
        let received = stream.read_to_end(&mut reply);
        // The daemon may refuse, and hang up, before it has read the whole request.
        if reply.is_empty() {
            sent.and(received).context("drpd did not answer; see `journalctl -u drpd`")?;
        }
        Ok(reply)
    }
}

#[cfg(target_os = "linux")]
fn server_uid(stream: &UnixStream) -> Result<u32> {
    Ok(nix::sys::socket::getsockopt(stream, nix::sys::socket::sockopt::PeerCredentials)?.uid())
}

#[cfg(not(target_os = "linux"))]
fn server_uid(_: &UnixStream) -> Result<u32> {
    bail!("drpd runs only on Linux")
}
