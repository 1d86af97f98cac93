use super::*;

/// What the inspector makes of `bytes`: the hosts that they ask for, and how many are sent, or else why
/// they are refused. It must be the same however they are cut up.
fn judge(port: u16, bytes: &[u8]) -> Result<(Vec<String>, usize), &'static str> {
    let in_pieces = |size: usize| {
        let (mut inspector, mut hosts, mut sent) = (Inspector::new(port), Vec::new(), 0);
        for end in (size..bytes.len()).step_by(size).chain([bytes.len()]) {
            while sent < end {
                sent += match inspector.next(&bytes[sent..end], false) {
                    Step::Wait => break,
                    Step::Pass(length) => length,
                    Step::PassFor(host, length) => {
                        hosts.push(host);
                        length
                    }
                    Step::Refuse(what) => return Err(what),
                };
            }
        }
        Ok((hosts, sent))
    };
    let whole = in_pieces(bytes.len().max(1));
    for size in [1, 7].into_iter().filter(|_| bytes.len() < 1000) {
        assert_eq!(in_pieces(size).ok(), whole.clone().ok(), "{}", bytes.escape_ascii());
    }
    whole
}

#[track_caller]
fn assert_asks_for(port: u16, bytes: &[u8], hosts: &[&str]) {
    let hosts = hosts.iter().map(|&host| host.to_owned()).collect();
    assert_eq!(judge(port, bytes), Ok((hosts, bytes.len())), "{}", bytes.escape_ascii());
}

/// A ClientHello with these server names, in records of at most `record` bytes.
fn hello(names: &[&str], record: usize) -> Vec<u8> {
    let sized = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    let mut extensions = b"\0\x0d\0\x04\0\x02\x04\x03".to_vec();
    for name in names {
        let list = sized(&[&[0], &sized(name.as_bytes())[..]].concat());
        extensions.extend([&[0, 0], &sized(&list)[..]].concat());
    }
    let body = [&[3, 3][..], &[7; 32], b"\0\0\x02\xc0\x2b\x01\0", &sized(&extensions)].concat();
    let message = [&[1, 0], &sized(&body)[..]].concat();
    message.chunks(record).flat_map(|part| [&[0x16, 3, 1], &sized(part)[..]].concat()).collect()
}

#[test]
fn the_server_name_is_found_however_the_greeting_is_cut() {
    for record in [7, 50, 1000] {
        assert_asks_for(8443, &hello(&["Api.Test"], record), &["api.test"]);
    }
}

#[test]
fn the_server_name_is_found_after_postgresql_asks_for_tls() {
    assert_asks_for(
        5432,
        &[ASKS_FOR_TLS, b"\x2f", &hello(&["db.test"], 1000)].concat(),
        &["db.test"],
    );
}

#[test]
fn tls_that_does_not_plainly_name_one_host_is_refused() {
    let after = |first: &[u8]| [first, &hello(&["other.test"], 1000)].concat();
    for bytes in [
        hello(&[], 1000),
        hello(&["api.test"], 1),
        hello(&["192.0.2.1"], 1000),
        hello(&["api.test", "other.test"], 1000),
        after(b"\x15\x03\x01\0\x02\x01\x5a"),
        after(b"\x14\x03\x03\0\x01\x01"),
        b"\x80\x2e\x01\x03\x01\0\x15".to_vec(),
    ] {
        assert!(judge(8443, &bytes).is_err(), "{}", bytes.escape_ascii());
    }
}

#[test]
fn every_request_of_a_connection_is_seen_and_no_body_is_taken_for_one() {
    let decoy = "GET / HTTP/1.1\r\nHost: decoy.test\r\n\r\n";
    let size = decoy.len();
    let requests = format!(
        "POST / HTTP/1.1\r\nHost: a.test:80\r\nContent-Length: {size}\r\n\r\n{decoy}\
         PUT http://b.test/x HTTP/1.1\r\nhOst: b.test\r\nTransfer-Encoding: chunked\r\n\r\n\
         {size:x};x=y\r\n{decoy}\r\n0\r\nSum: 1\r\n\r\n\
         \r\nOPTIONS * HTTP/1.0\r\nHost: C.test.\r\nContent-Length: 0\r\n\r\n\
         get / HTTP/1.1\r\nHost: d.test\r\n\r\n"
    );
    assert_asks_for(8080, requests.as_bytes(), &["a.test", "b.test", "c.test", "d.test"]);
}

#[test]
fn a_request_that_a_server_could_read_otherwise_is_refused() {
    let post = |rest: &str| format!("POST / HTTP/1.1\r\nHost: a.test\r\n{rest}");
    for request in [
        "GET / HTTP/1.0\r\n\r\n".to_owned(),
        "GET /\r\nHost: b.test\r\n\r\n".to_owned(),
        " GET\t/ http/1.1\r\nHost: b.test\r\n\r\n".to_owned(),
        "GET http://b.test/ HTTP/1.1\r\nHost: a.test\r\n\r\n".to_owned(),
        "GET http://a.test@b.test/ HTTP/1.1\r\nHost: a.test\r\n\r\n".to_owned(),
        "GET / HTTP/1.1\r\nHost: a.test:@b.test\r\n\r\n".to_owned(),
        "GET / HTTP/1.1\r\nX: y\nHost: a.test\r\n\r\n".to_owned(),
        "CONNECT b.test:443 HTTP/1.1\r\nHost: a.test\r\n\r\n".to_owned(),
        "0000git-x / HTTP/1.1\r\n\r\n".to_owned(),
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_owned(),
        "SSH-2.0-x / HTTP/1.1\r\n\r\n".to_owned(),
        post("Host: b.test\r\n\r\n"),
        post("Host : b.test\r\n\r\n"),
        post(" b.test\r\n\r\n"),
        post("Content-Length: 1\r\nContent-Length: 50\r\n\r\n"),
        post("Content-Length: +5\r\n\r\n"),
        post("Content-Length: 99999999999999999999\r\n\r\n"),
        post("Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n"),
        post("Transfer-Encoding: gzip, chunked\r\n\r\n"),
        post("Transfer-Encoding: chunked\r\n\r\n1;\nxx\r\n"),
        post("Transfer-Encoding: chunked\r\n\r\n1\r\nxx\r\n"),
        post("Transfer-Encoding: chunked\r\n\r\n0\r\nGET /a:b HTTP/1.1\r\n"),
        post(&format!("X: {}", "y".repeat(MAX_HELD))),
    ] {
        assert!(judge(8080, request.as_bytes()).is_err(), "{request:?}");
    }
}

#[test]
fn only_a_websocket_that_the_server_agreed_to_ends_the_checks() {
    let after_upgrade = |protocol: &str, has_switched: bool| {
        let request = format!("GET / HTTP/1.1\r\nHost: a.test\r\nUpgrade: {protocol}\r\n\r\n");
        let mut inspector = Inspector::new(80);
        assert_eq!(
            inspector.next(request.as_bytes(), false),
            Step::PassFor("a.test".into(), request.len())
        );
        inspector.next(b"\x81\x80mask", has_switched) == Step::Pass(6)
    };
    assert!(after_upgrade("WebSocket", true));
    assert!(!after_upgrade("websocket", false));
    assert!(!after_upgrade("h2c", true));
}

#[test]
fn other_protocols_pass_except_on_the_webs_ports() {
    assert_asks_for(443, b"SSH-2.0-OpenSSH_9.2p1 Debian-2\r\n\0\0", &[]);
    for greeting in [
        &b"\0\0\0\x08\x04\xd2\x16\x2f"[..],
        b"*1\r\n$4\r\nPING\r\n",
        b"{\"id\": 1}",
        b"<?xml version='1.0'?>",
        b"EHLO a.test\r\n",
        b"AMQP\0\0\x09\x01",
        b"\x20\0\0\x01\x85\xae",
        b"003egit-upload-pack /project.git\0host=a.test\0",
    ] {
        assert_asks_for(5000, greeting, &[]);
        assert!(judge(443, greeting).is_err(), "{}", greeting.escape_ascii());
    }
}

#[test]
fn damaged_input_is_judged_the_same_however_it_is_cut() {
    let request =
        b"PUT / HTTP/1.1\r\nHost: a.test\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n";
    let mut rng = fastrand::Rng::with_seed(443);
    for round in 0..2000 {
        let mut bytes = if round % 2 == 0 { hello(&["a.test"], 1000) } else { request.to_vec() };
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        assert!(judge(443, &bytes).ok().is_none_or(|(hosts, sent)| hosts.len() == 1 || sent == 0));
    }
}
