//! Finding which host a session's bytes ask for, before the server sees them. One address can
//! serve many sites, and the server picks one by TLS's server name or by HTTP's `Host`.
//!
//! This is a pure state machine. Where it could read a request differently from a server, it refuses.

mod http;
#[cfg(test)]
mod tests;

use drp_protocol::scope::is_host_name;
use rustls::server::Acceptor;

/// The most bytes that are held back for one decision.
const MAX_HELD: usize = 64 << 10;

/// On these, a protocol that is not known is refused. Elsewhere it has no way to name a site.
const WEB_PORTS: [u16; 2] = [80, 443];

const ASKS_FOR_TLS: &[u8] = b"\0\0\0\x08\x04\xd2\x16";

/// The most records that a greeting may be cut into. Each read has them all parsed again.
const MAX_RECORDS: usize = 16;

/// What to do with the bytes that have not been sent yet.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Nothing, until there are more.
    Wait,
    /// Send this many.
    Pass(usize),
    /// Send this many if the session may ask for this host.
    PassFor(String, usize),
    /// End the connection. The words complete "send ... to".
    Refuse(&'static str),
}

/// Follows the bytes that a session sends on one connection.
pub struct Inspector(State);

enum State {
    Start { is_web_port: bool },
    Http(http::Requests),
    Open,
}

impl Inspector {
    /// For a connection to this port.
    pub fn new(port: u16) -> Self {
        Self(State::Start { is_web_port: WEB_PORTS.contains(&port) })
    }

    /// `pending` is not empty. `has_switched` says whether the server's first answer was a 101.
    pub fn next(&mut self, pending: &[u8], has_switched: bool) -> Step {
        let step = match &mut self.0 {
            &mut State::Start { is_web_port } => self.start(pending, is_web_port),
            State::Http(requests) => requests.next(pending, has_switched),
            State::Open => Step::Pass(pending.len()),
        };
        match step {
            Step::Wait if pending.len() > MAX_HELD => Step::Refuse("headers of more than 64 KiB"),
            step => step,
        }
    }

    fn start(&mut self, pending: &[u8], is_web_port: bool) -> Step {
        let step = match pending {
            [0x14..=0x18] | [0x80] | [0x80, _] | [0x80, _, 1] => return Step::Wait,
            // PostgreSQL asks for TLS, or for GSSAPI, before it greets.
            _ if ASKS_FOR_TLS.starts_with(pending) && !is_web_port => return Step::Wait,
            _ if pending.starts_with(ASKS_FOR_TLS) && !is_web_port => return Step::Pass(8),
            [0x16, 3, ..] => client_hello(pending),
            // A server may skip other records, and takes a greeting in the form of SSL 2.
            [0x14..=0x18, 3, ..] | [0x80, _, 1, 3, ..] => Step::Refuse("TLS with no server name"),
            [b'S', b'S', b'H', b'-', b'2', b'.', b'0', b'-', ..]
                if http::is_request(pending) == Some(false) =>
            {
                Step::Pass(pending.len())
            }
            _ => match http::is_request(pending) {
                None => Step::Wait,
                Some(true) => {
                    self.0 = State::Http(http::Requests::default());
                    return self.next(pending, false);
                }
                Some(false) if is_web_port => Step::Refuse("something other than TLS, HTTP or SSH"),
                Some(false) => Step::Pass(pending.len()),
            },
        };
        if matches!(step, Step::Pass(_) | Step::PassFor(..)) {
            self.0 = State::Open;
        }
        step
    }
}

fn client_hello(pending: &[u8]) -> Step {
    let after_record = |rest: &[u8]| match *rest {
        [_, _, _, high, low, ..] => Some(5 + usize::from(u16::from_be_bytes([high, low]))),
        _ => None,
    };
    let enough = (0..MAX_RECORDS).try_fold(pending, |rest, _| rest.get(after_record(rest)?..));
    let (mut acceptor, mut unread) =
        (Acceptor::default(), &pending[..pending.len() - enough.map_or(0, <[u8]>::len)]);
    while !unread.is_empty() {
        match acceptor.read_tls(&mut unread).map(|_| acceptor.accept()) {
            Ok(Ok(None)) => {}
            Ok(Ok(Some(hello))) => {
                let name = hello.client_hello().server_name().and_then(host_name);
                return name.map_or(Step::Refuse("TLS with no server name"), |name| {
                    Step::PassFor(name, pending.len())
                });
            }
            _ => return Step::Refuse("a TLS greeting that cannot be read"),
        }
    }
    if enough.is_some() { Step::Refuse("a TLS greeting in too many pieces") } else { Step::Wait }
}

/// A name as a scope would spell it.
fn host_name(text: &str) -> Option<String> {
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    is_host_name(&name).then_some(name)
}
