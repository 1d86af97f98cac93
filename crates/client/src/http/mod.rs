//! HTTP/1.1 over a Unix socket, as far as the daemon speaks it.

use std::io::{self, BufRead as _, BufReader, Read as _, Write as _};
use std::os::fd::AsRawFd as _;
use std::os::unix::net::UnixStream;

use anyhow::{Context as _, Result};
use drp_protocol::reason::Refused;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A connection that is reused for many requests.
#[derive(Default)]
pub struct KeepAlive {
    stream: Option<UnixStream>,
}

impl KeepAlive {
    /// Sends the request at most once, since the daemon may act on one that it never answers.
    /// `connect` is called if there is no connection, or if the kept one is found closed before any
    /// byte of the request has been written.
    pub fn post<T: DeserializeOwned>(
        &mut self,
        connect: impl FnOnce() -> Result<UnixStream>,
        route: &str,
        body: impl Serialize,
    ) -> Result<T> {
        let request = encode("POST", route, &serde_json::to_vec(&body)?);
        // A `write` that fails has written nothing.
        let begin = |mut stream: UnixStream| Some((stream.write(&request).ok()?, stream));
        let (written, stream) = match self.stream.take().filter(is_idle).and_then(begin) {
            Some(begun) => begun,
            None => (0, connect()?),
        };
        let reply = complete(&stream, &request[written..]);
        self.stream = Some(stream).filter(|_| matches!(reply, Ok((200, _))));
        interpret(reply)
    }
}

/// Whether the peer has neither closed the connection nor sent anything unasked.
fn is_idle(stream: &UnixStream) -> bool {
    let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
    recv(stream.as_raw_fd(), &mut [0], flags) == Err(Errno::EAGAIN)
}

/// Returns the status and the body of the response.
pub fn send(
    stream: &UnixStream,
    method: &str,
    route: &str,
    body: &[u8],
) -> io::Result<(u16, Vec<u8>)> {
    complete(stream, &encode(method, route, body))
}

fn encode(method: &str, route: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "{method} {route} HTTP/1.1\r\nHost: drpd\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

/// Writes the rest of a request, and reads the response.
fn complete(mut stream: &UnixStream, unsent: &[u8]) -> io::Result<(u16, Vec<u8>)> {
    // The daemon may refuse, and hang up, before it has read the whole request.
    let sent = stream.write_all(unsent);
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
    let (length, mut body) = (length.unwrap_or(0), Vec::new());
    let received = reader.take(length).read_to_end(&mut body)? as u64;
    if received < length {
        let message = format!("the response ended after {received} of {length} bytes");
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, message));
    }
    Ok((response.code.unwrap_or(0), body))
}

/// The body of a success, or the daemon's refusal as an error.
pub fn interpret<T: DeserializeOwned>(reply: io::Result<(u16, Vec<u8>)>) -> Result<T> {
    let unreadable = "drpd's answer cannot be read; install drpd and drpctl of the same release";
    match reply.context("drpd did not answer; see `journalctl -u drpd`")? {
        (200, body) => serde_json::from_slice(&body).context(unreadable),
        (_, body) => Err(serde_json::from_slice::<Refused>(&body).context(unreadable)?.into()),
    }
}

/// Percent-encodes an id, so that it stays one path segment or query value.
pub fn escape(id: &str) -> String {
    let escape = |byte: u8| match byte.is_ascii_alphanumeric() || b"-_:".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    id.bytes().map(escape).collect()
}

#[cfg(test)]
mod tests;
