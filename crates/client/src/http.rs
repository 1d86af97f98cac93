//! HTTP/1.1 over a Unix socket, as far as the daemon speaks it.

use std::io::{self, BufRead as _, BufReader, Read as _, Write as _};
use std::os::unix::net::UnixStream;

use anyhow::{Context as _, Result};
use drp_protocol::reason::Refused;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A connection that is reused for many requests.
#[derive(Default)]
pub struct KeepAlive {
    stream: Option<UnixStream>,
}

impl KeepAlive {
    pub fn post<T: DeserializeOwned>(
        &mut self,
        connect: impl FnOnce() -> Result<UnixStream>,
        route: &str,
        body: impl Serialize,
    ) -> Result<T> {
        let body = serde_json::to_vec(&body)?;
        // The daemon may have been restarted since the last.
        let again = self
            .stream
            .take()
            .and_then(|stream| Some((Ok(send(&stream, "POST", route, &body).ok()?), stream)));
        let (reply, stream) = match again {
            Some(answered) => answered,
            None => connect().map(|stream| (send(&stream, "POST", route, &body), stream))?,
        };
        self.stream = Some(stream).filter(|_| matches!(reply, Ok((200, _))));
        interpret(reply)
    }
}

/// Returns the status and the body of the answer.
pub fn send(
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
