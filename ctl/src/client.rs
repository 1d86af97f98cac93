//! The client of the daemon's API. It starts no threads, because a process
//! can be confined only while it has one.

use std::io::{self, BufRead as _, BufReader, Read as _, Write as _};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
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

    pub fn socket(&self) -> &std::path::Path {
        &self.socket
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

    /// A connection that is kept for many requests.
    pub fn keep(&self) -> Kept {
        Kept { daemon: self.clone(), stream: None }
    }

    fn exchange<T: DeserializeOwned>(&self, method: &str, route: &str, body: &[u8]) -> Result<T> {
        interpret(send(&self.connect()?, method, route, body))
    }

    fn connect(&self) -> Result<UnixStream> {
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
            is_roots(&stream)?,
            "what listens at {socket} is not run by root, so it is not drpd"
        );
        stream.set_read_timeout(self.patience)?;
        Ok(stream)
    }
}

pub struct Kept {
    daemon: Daemon,
    stream: Option<UnixStream>,
}

impl Kept {
    pub fn post<T: DeserializeOwned>(&mut self, route: &str, body: impl Serialize) -> Result<T> {
        let body = serde_json::to_vec(&body)?;
        // The daemon may have been restarted since the last.
        let again = self
            .stream
            .take()
            .and_then(|stream| Some((Ok(send(&stream, "POST", route, &body).ok()?), stream)));
        let (reply, stream) = match again {
            Some(answered) => answered,
            None => {
                self.daemon.connect().map(|stream| (send(&stream, "POST", route, &body), stream))?
            }
        };
        self.stream = Some(stream).filter(|_| matches!(reply, Ok((200, _))));
        interpret(reply)
    }
}

/// Returns the status and the body of the answer.
fn send(
    mut stream: &UnixStream,
    method: &str,
    route: &str,
    body: &[u8],
) -> io::Result<(u16, Vec<u8>)> {
    let head = format!(
        "{method} {route} HTTP/1.1\r\nHost: drpd\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    // The daemon may refuse, and hang up, before it has read the whole request.
    let sent = stream.write_all(&[head.as_bytes(), body].concat());
    let (mut reader, mut head) = (BufReader::new(stream), Vec::new());
    while !head.ends_with(b"\r\n\r\n") {
        if reader.read_until(b'\n', &mut head)? == 0 {
            return Err(sent.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()));
        }
    }
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut response = httparse::Response::new(&mut headers);
    response.parse(&head).map_err(io::Error::other)?;
    let length =
        response.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
    let length = length.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok());
    let mut body = Vec::new();
    reader.take(length.unwrap_or(0)).read_to_end(&mut body)?;
    Ok((response.code.unwrap_or(0), body))
}

fn interpret<T: DeserializeOwned>(reply: io::Result<(u16, Vec<u8>)>) -> Result<T> {
    let unreadable = "drpd's answer cannot be read; install drpd and drpctl of the same release";
    match reply.context("drpd did not answer; see `journalctl -u drpd`")? {
        (200, body) => serde_json::from_slice(&body).context(unreadable),
        (_, body) => Err(serde_json::from_slice::<Refused>(&body).context(unreadable)?.into()),
    }
}

/// In a rehearsal's user namespace, root has no number. Nothing can be launched from there.
#[cfg(target_os = "linux")]
fn is_roots(stream: &UnixStream) -> Result<bool> {
    let server = nix::sys::socket::getsockopt(stream, nix::sys::socket::sockopt::PeerCredentials)?;
    Ok(server.uid() == 0 || crate::launch::is_rehearsal())
}

#[cfg(not(target_os = "linux"))]
fn is_roots(_: &UnixStream) -> Result<bool> {
    anyhow::bail!("drpd runs only on Linux")
}
