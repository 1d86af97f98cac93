//! `openssl ts` as a timestamp authority, with a root of its own, served on loopback.

use std::fs;
use std::io::{Read as _, Write as _};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use drp_ledger::timestamp::{Authorities, Request};
use drp_protocol::log::TimestampToken;
use tempfile::TempDir;

const CONFIG: &str = "
[req]
distinguished_name = none
[none]
[root]
basicConstraints = critical,CA:TRUE
keyUsage = critical,keyCertSign
[signer]
extendedKeyUsage = critical,timeStamping
keyUsage = critical,digitalSignature
[tsa]
default_tsa = authority
[authority]
serial = serial
signer_cert = signer.pem
signer_key = signer.key
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha1, sha256, sha384, sha512
ess_cert_id_alg = sha256
clock_precision_digits = 3
";

/// How the server treats a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mood {
    Answers,
    HangsUp,
    /// It keeps the connection, and says nothing.
    Stalls,
    /// It sends its last answer again.
    Replays,
    SendsHtml,
}

pub struct Tsa {
    directory: TempDir,
    mood: Mutex<Mood>,
    /// Also held while `openssl` counts its serial numbers.
    last_answer: Mutex<Vec<u8>>,
}

impl Tsa {
    /// For `openssl req -newkey`.
    pub const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
    pub const P384: &str = "ec -pkeyopt ec_paramgen_curve:P-384";
    pub const RSA: &str = "rsa:2048";

    pub fn new(key: &str) -> Arc<Self> {
        let (mood, last_answer) = (Mutex::new(Mood::Answers), Mutex::default());
        let tsa = Self { directory: TempDir::new().unwrap(), mood, last_answer };
        fs::write(tsa.path("config"), CONFIG).unwrap();
        fs::write(tsa.path("serial"), "01\n").unwrap();
        tsa.certify("root", key, "-extensions root");
        tsa.certify("signer", key, "-extensions signer -CA root.pem -CAkey root.key");
        Arc::new(tsa)
    }

    /// Makes `NAME.pem` and `NAME.key`.
    pub fn certify(&self, name: &str, key: &str, options: &str) {
        let files = format!("-keyout {name}.key -out {name}.pem -subj /CN=Test-{name}");
        self.openssl(&format!(
            "req -config config -x509 -nodes -days 2 -newkey {key} {files} {options}"
        ));
    }

    /// Runs `openssl` in the authority's directory.
    pub fn openssl(&self, arguments: &str) -> Vec<u8> {
        crate::openssl(self.directory.path(), arguments)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn trusted(&self) -> Authorities {
        Authorities::new(&fs::read_to_string(self.path("root.pem")).unwrap()).unwrap()
    }

    /// The response to a request. `options` are further ones for `openssl ts -reply`.
    pub fn reply(&self, request: &[u8], options: &str) -> Vec<u8> {
        let mut last = self.last_answer.lock().unwrap();
        fs::write(self.path("request"), request).unwrap();
        *last =
            self.openssl(format!("ts -reply -config config -queryfile request {options}").trim());
        last.clone()
    }

    pub fn stamp(&self, data: &str) -> TimestampToken {
        let request = Request { data: data.as_bytes(), nonce: 1 };
        request.accept(&self.reply(&request.to_der().unwrap(), ""), &self.trusted()).unwrap().0
    }

    pub fn set_mood(&self, mood: Mood) {
        *self.mood.lock().unwrap() = mood;
    }

    /// Starts a server, and returns the `[timestamps]` table that points a daemon to it.
    pub fn serve(self: &Arc<Self>) -> String {
        let (listener, tsa) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::downgrade(self));
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            let mut stalled = Vec::new();
            for stream in listener.incoming() {
                let Some(tsa) = tsa.upgrade() else { break };
                stalled.extend(tsa.answer(stream.unwrap()));
            }
        });
        format!("[timestamps]\nurl = \"http://{address}/\"\nroots = {:?}\n", self.path("root.pem"))
    }

    /// Returns the connection if it is to be kept waiting.
    fn answer(&self, mut stream: TcpStream) -> Option<TcpStream> {
        let (request, mood) = (read_request(&mut stream)?, *self.mood.lock().unwrap());
        let body = match mood {
            Mood::Answers => self.reply(&request, ""),
            Mood::HangsUp => return None,
            Mood::Stalls => return Some(stream),
            Mood::Replays => self.last_answer.lock().unwrap().clone(),
            Mood::SendsHtml => b"<h1>Please log in</h1>".to_vec(),
        };
        let head = format!(
            "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), &body].concat()).ok().and(None)
    }
}

/// The body of a POST of the type that RFC 3161 asks for.
fn read_request(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let head = crate::service::read_head(stream)?;
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut request = httparse::Request::new(&mut headers);
    request.parse(&head).ok()?;
    let header = |name: &str| {
        let found = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
        str::from_utf8(found.value).ok()
    };
    let mut body = vec![0; header("content-length")?.parse().ok()?];
    stream.read_exact(&mut body).ok()?;
    (request.method? == "POST" && header("content-type")? == "application/timestamp-query")
        .then_some(body)
}
