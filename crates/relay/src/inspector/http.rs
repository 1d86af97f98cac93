//! Following HTTP/1 requests, so that each one on a connection has its `Host` checked.

use httparse::{EMPTY_HEADER, Request, Status};

use super::{Step, host_name};

const MAX_HEADERS: usize = 256;
const UNCLEAR: Step = Step::Refuse("an HTTP request that can be read in more than one way");

#[derive(Default)]
pub struct Requests {
    expecting: Part,
    count: u64,
    /// Only the first request can, since a later one's answer is not at a known place.
    asked_for_websocket: bool,
}

#[derive(Clone, Copy, Default)]
enum Part {
    #[default]
    Head,
    Body(u64),
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
}

/// Whether a lenient server might take these bytes for a request. `None` if it is too soon to say.
pub fn is_request(start: &[u8]) -> Option<bool> {
    let is_space = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0x0b;
    let line = &start[start.iter().position(|byte| !is_space(byte))?..];
    let is_token = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    let after_method = line.iter().position(|byte| !is_token(byte))?;
    if after_method == 0 || !is_space(&line[after_method]) {
        return Some(false);
    }
    // Git's own protocol begins with its length in four digits, and ends its line with a NUL.
    let is_git = line.get(4..8) == Some(b"git-") && line[..4].iter().all(u8::is_ascii_hexdigit);
    let line = &line[..line.iter().position(|&byte| byte == b'\n' || (byte == 0 && is_git))?];
    let target = line[after_method..].trim_ascii_start();
    let has = |text: &[u8]| target.windows(text.len()).any(|part| part.eq_ignore_ascii_case(text));
    Some(has(b"HTTP/") || (line.starts_with(b"GET") && (target.starts_with(b"/") || has(b"://"))))
}

impl Requests {
    pub fn next(&mut self, pending: &[u8], has_switched: bool) -> Step {
        if self.asked_for_websocket && has_switched {
            return Step::Pass(pending.len());
        }
        let some_of = |left: u64| pending.len().min(left.try_into().unwrap_or(usize::MAX));
        let (length, next) = match self.expecting {
            Part::Head | Part::Body(0) => return self.head(pending),
            Part::Body(left) => (some_of(left), Part::Body(left - some_of(left) as u64)),
            Part::Chunk(left) => match left - some_of(left) as u64 {
                0 => (some_of(left), Part::ChunkEnd),
                rest => (some_of(left), Part::Chunk(rest)),
            },
            Part::ChunkSize | Part::ChunkEnd | Part::Trailers => {
                let Some(end) = pending.iter().position(|&byte| byte == b'\n') else {
                    return Step::Wait;
                };
                match self.after_line(&pending[..=end]) {
                    Some(next) => (end + 1, next),
                    None => return UNCLEAR,
                }
            }
        };
        self.expecting = next;
        Step::Pass(length)
    }

    fn after_line(&self, line: &[u8]) -> Option<Part> {
        let text = line.strip_suffix(b"\r\n").filter(|text| !text.contains(&b'\r'))?;
        match (self.expecting, text) {
            (Part::ChunkEnd, []) => Some(Part::ChunkSize),
            (Part::Trailers, []) => Some(Part::Head),
            // A server that does not expect trailers would take one for its next request.
            (Part::Trailers, _) => {
                let name = &text[..text.iter().position(|&byte| byte == b':')?];
                let is_plain =
                    name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-');
                (is_plain && !name.eq_ignore_ascii_case(b"host")).then_some(Part::Trailers)
            }
            (Part::ChunkSize, [first, ..]) if first.is_ascii_hexdigit() => {
                match httparse::parse_chunk_size(line) {
                    Ok(Status::Complete((_, 0))) => Some(Part::Trailers),
                    Ok(Status::Complete((_, size))) => Some(Part::Chunk(size)),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    fn head(&mut self, pending: &[u8]) -> Step {
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut request = Request::new(&mut headers);
        let length = match request.parse(pending) {
            Ok(Status::Complete(length)) => length,
            Ok(Status::Partial) => return Step::Wait,
            Err(_) if pending.starts_with(b"PRI * ") => return Step::Refuse("HTTP/2 without TLS"),
            Err(_) => return Step::Refuse("an HTTP request that cannot be read"),
        };
        if request.method.is_some_and(|method| method.eq_ignore_ascii_case("CONNECT")) {
            return Step::Refuse("a request for a tunnel");
        }
        let values = |name: &str| -> Vec<&[u8]> {
            let named =
                request.headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
            named.map(|header| header.value.trim_ascii()).collect()
        };
        let Some((authority, host)) = only_host(&values("host")) else {
            return Step::Refuse("an HTTP request that does not name one host");
        };
        let is_plain_target = |target: &str| {
            let absolute =
                target.strip_prefix("http://").and_then(|rest| rest.strip_prefix(authority));
            target == "*" || absolute.unwrap_or(target).starts_with('/')
        };
        let has_bare_line_feed = pending[..length]
            .split_inclusive(|&byte| byte == b'\n')
            .any(|line| !line.ends_with(b"\r\n"));
        if has_bare_line_feed || !request.path.is_some_and(is_plain_target) {
            return UNCLEAR;
        }
        self.expecting = match (&values("content-length")[..], &values("transfer-encoding")[..]) {
            ([], []) => Part::Head,
            ([], [coding])
                if coding.eq_ignore_ascii_case(b"chunked") && request.version == Some(1) =>
            {
                Part::ChunkSize
            }
            ([digits], []) if digits.iter().all(u8::is_ascii_digit) => {
                match String::from_utf8_lossy(digits).parse() {
                    Ok(size) => Part::Body(size),
                    Err(_) => return UNCLEAR,
                }
            }
            _ => return UNCLEAR,
        };
        self.count += 1;
        self.asked_for_websocket = self.count == 1
            && matches!(values("upgrade")[..], [protocol] if protocol.eq_ignore_ascii_case(b"websocket"));
        Step::PassFor(host, length)
    }
}

/// The value of the one `Host` header, and the name in it.
fn only_host<'a>(values: &[&'a [u8]]) -> Option<(&'a str, String)> {
    let [value] = values else { return None };
    let authority = str::from_utf8(value).ok()?;
    let (name, port) = authority.split_once(':').unwrap_or((authority, ""));
    port.bytes().all(|byte| byte.is_ascii_digit()).then_some((authority, host_name(name)?))
}
