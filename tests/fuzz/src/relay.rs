//! What a session sends to the relay, as a stream and as a DNS message. The first byte chooses the
//! port, and how the stream is cut up.

use drp_protocol::scope::is_host_name;
use drp_relay::inspector::{Inspector, Step};
use drp_relay::question;

pub fn check(input: &[u8]) -> Option<String> {
    let (&choice, bytes) = input.split_first()?;
    if let Some((_, name)) = question::parse(bytes) {
        assert!(!name.contains(char::is_control), "{name:?}");
    }
    let port = if choice % 2 == 0 { 443 } else { 5432 };
    // A session decides how its bytes arrive, and must get no more through by that.
    let whole = through_inspector(port, bytes, bytes.len().max(1));
    let in_pieces = through_inspector(port, bytes, usize::from(choice / 2) + 1);
    assert_eq!(in_pieces, whole, "{}", bytes.escape_ascii());
    None
}

/// The hosts that are asked for, and how many bytes are sent, before the end or a refusal.
fn through_inspector(port: u16, bytes: &[u8], piece: usize) -> (Vec<String>, usize) {
    let (mut inspector, mut hosts, mut sent) = (Inspector::new(port), Vec::new(), 0);
    for end in (piece..bytes.len()).step_by(piece).chain([bytes.len()]) {
        while sent < end {
            let length = match inspector.next(&bytes[sent..end], false) {
                Step::Wait => break,
                Step::Refuse(_) => return (hosts, sent),
                Step::Pass(length) => length,
                Step::PassFor(host, length) => {
                    assert!(is_host_name(&host), "{host:?}");
                    hosts.push(host);
                    length
                }
            };
            assert!((1..=end - sent).contains(&length));
            sent += length;
        }
    }
    (hosts, sent)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let extensions = b"\0\x19\0\x0d\0\x04\0\x02\x04\x03\0\0\0\x0d\0\x0b\0\0\x08api.test";
    let start = b"\x16\x03\x01\0\x48\x01\0\0\x44\x03\x03";
    let hello = [&start[..], &[7; 32], b"\0\0\x02\xc0\x2b\x01\0", extensions].concat();
    assert_eq!(through_inspector(443, &hello, 1).0, ["api.test"]);
    let seeds: [&[u8]; _] = [
        &hello,
        &[b"\0\0\0\x08\x04\xd2\x16\x2f", &hello[..]].concat(),
        b"POST / HTTP/1.1\r\nHost: a.test\r\nContent-Length: 2\r\n\r\nhiGET / HTTP/1.1\r\nHost: b.test\r\n\r\n",
        b"PUT http://a.test:1/ HTTP/1.1\r\nHost: a.test:1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nA: b\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: a.test\r\nUpgrade: websocket\r\n\r\n",
        b"SSH-2.0-client\r\n",
        b"0020git-upload-pack /r\0host=a\0",
        b"\0\x07\x01\0\0\x01\0\0\0\0\0\x01\x03api\x04test\0\0\x01\0\x01\0\0\x29\x04\xd0\0\0\0\0\0\0",
    ];
    seeds.iter().flat_map(|seed| [2, 15].map(|choice| [&[choice], *seed].concat())).collect()
}
