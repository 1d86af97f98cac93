//! Stands in for the Internet, inside the guest: a DNS server, and web sites under `site.test`.

use std::io::{BufRead as _, BufReader};
use std::net::{IpAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::sync::{Mutex, Once};

use super::Ran;

/// The sites serve the files here.
pub const FILES: &str = "/srv/www";
/// Their certificate, which signs itself.
pub const CERTIFICATE: &str = "/etc/ssl/certs/sites.pem";

static QUESTIONS: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub fn ensure_running() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let socket = UdpSocket::bind("192.0.2.53:53").unwrap();
        std::thread::spawn(move || answer_questions(&socket));
        let prepare = format!(
            "mkdir -p /etc/ssl/certs; mkdir -m 777 {FILES}
             openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -config /dev/null -subj /CN=sites \
                -addext 'subjectAltName=DNS:*.site.test' -keyout /run/sites.key -out {CERTIFICATE}"
        );
        Ran::of(Command::new("sh").args(["-ec", &prepare])).ok();
        let mut sites = Command::new("python3");
        sites.args(["-ISc", include_str!("../scripts/sites.py")]).current_dir(FILES);
        let output = sites.stdout(Stdio::piped()).spawn().unwrap().stdout.unwrap();
        assert_eq!(BufReader::new(output).lines().next().unwrap().unwrap(), "ready");
    });
}

/// The questions that have reached the DNS server and hold `part`, as `TYPE name`.
pub fn questions_with(part: &str) -> Vec<String> {
    let mut found: Vec<String> = QUESTIONS.lock().unwrap().clone();
    found.retain(|question| question.to_lowercase().contains(part));
    found.sort();
    found.dedup();
    found
}

/// The first letters of a name say which addresses it has.
fn addresses(name: &str) -> Vec<IpAddr> {
    let addresses: &[&str] = match name {
        _ if name.starts_with("missing") => &[],
        _ if name.starts_with("local") => &["127.0.0.1", "::1"],
        _ if name.starts_with("six") => &["2001:db8::1"],
        _ if name.starts_with("both") => &["192.0.2.1", "2001:db8::1"],
        _ => &["192.0.2.1"],
    };
    addresses.iter().map(|address| address.parse().unwrap()).collect()
}

fn answer_questions(socket: &UdpSocket) {
    let mut message = [0; 512];
    while let Ok((_, asker)) = socket.recv_from(&mut message) {
        let (mut labels, mut at) = (Vec::new(), 12);
        while let length @ 1.. = usize::from(message[at]) {
            labels.push(String::from_utf8_lossy(&message[at + 1..][..length]).into_owned());
            at += 1 + length;
        }
        let (name, kind) = (labels.join("."), message[at + 2]);
        QUESTIONS.lock().unwrap().push(format!("{kind} {name}"));

        let found = addresses(&name);
        let mut reply = message[..at + 5].to_vec();
        reply[2..12].copy_from_slice(&[
            0x81,
            if found.is_empty() { 0x83 } else { 0x80 },
            0,
            1,
            0,
            0,
            0,
            0,
            0,
            0,
        ]);
        for address in found {
            let data = match (address, kind) {
                (IpAddr::V4(address), 1) => address.octets().to_vec(),
                (IpAddr::V6(address), 28) => address.octets().to_vec(),
                _ => continue,
            };
            reply[7] += 1;
            reply.extend(
                [0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 60, 0, data.len() as u8].into_iter().chain(data),
            );
        }
        socket.send_to(&reply, asker).unwrap();
    }
}
